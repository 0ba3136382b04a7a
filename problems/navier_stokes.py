"""Calming a driven cavity in steady Navier–Stokes flow."""

from firedrake import *

import ocp


def mesh(n=16):
    return UnitSquareMesh(n, n)


def problem(mesh, alpha=1e-2, reynolds=100.0):
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    state, u = Function(W, name="flow"), Function(VectorFunctionSpace(mesh, "DG", 0), name="u")
    (y, p), (v, q) = split(state), TestFunctions(W)
    x1, _ = SpatialCoordinate(mesh)
    momentum = (
        inner(grad(y), grad(v)) / Constant(reynolds) + inner(dot(grad(y), y), v) - inner(u, v)
    )
    constants = VectorSpaceBasis(constant=True, comm=mesh.comm)
    return ocp.Problem(
        state=state,
        control=u,
        pde=(momentum - p * div(v) - q * div(y)) * dx,
        cost=0.5 * inner(y, y) * dx + 0.5 * Constant(alpha) * inner(u, u) * dx,
        bcs=[
            DirichletBC(W.sub(0), 0, (1, 2, 3)),
            DirichletBC(W.sub(0), as_vector([4 * x1 * (1 - x1), 0]), 4),
        ],
        constraints=[ocp.Bounds(u.sub(0), -0.5, 0.5)],
        nullspace=MixedVectorSpaceBasis(W, [W.sub(0), constants]),
    )
