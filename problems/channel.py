"""Stokes flow through a 3D channel, stirred by a bounded force, with its own forward solver."""

from firedrake import *

import ocp


class PressureMass(AuxiliaryOperatorPC):
    """For unit viscosity, the pressure's mass matrix stands for the Schur complement."""

    def form(self, pc, test, trial):
        return -test * trial * dx, None


STATE_PARAMETERS = {
    "mat_type": "nest",
    "ksp_type": "fgmres",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "mg"},
    "fieldsplit_1": {
        "ksp_type": "preonly",
        "pc_type": "python",
        "pc_python_type": f"{__name__}.PressureMass",
        "aux_pc_type": "sor",
    },
}


def mesh(n=6):
    levels = 0
    while n % 2 == 0 and n > 3:
        n //= 2
        levels += 1
    return MeshHierarchy(UnitCubeMesh(n, n, n), levels)[-1]


def problem(mesh, alpha=1e-4, limit=30.0):
    """The flow along the first axis should also swirl about it."""
    U = VectorFunctionSpace(mesh, "CG", 1)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    state, u = Function(W, name="flow"), Function(U, name="force")
    (y, p), (v, q) = split(state), TestFunctions(W)
    _, x2, x3 = SpatialCoordinate(mesh)
    profile = 16 * x2 * (1 - x2) * x3 * (1 - x3)
    misfit = y - profile * as_vector([1, 2 - 4 * x3, 4 * x2 - 2])
    return ocp.Problem(
        state=state,
        control=u,
        pde=(inner(grad(y), grad(v)) - p * div(v) - q * div(y) - inner(u, v)) * dx,
        cost=0.5 * (inner(misfit, misfit) + Constant(alpha) * inner(u, u)) * dx(degree=4),
        bcs=[
            DirichletBC(W.sub(0), as_vector([profile, 0, 0]), 1),
            DirichletBC(W.sub(0), 0, (3, 4, 5, 6)),
        ],
        constraints=ocp.Bounds(u, -limit, limit),
        state_parameters=STATE_PARAMETERS,
    )
