"""Impedance tomography: a conductivity on a coarse mesh, from the voltages of several drives.

Each drive sends a current of another pattern through the boundary of a disc. Only differences of
voltage can be measured, so a number in the state holds the boundary's mean at zero.
"""

import numpy as np
from firedrake import *

import ocp


def mesh(n=16):
    """It has about n cells along a diameter."""
    return UnitDiskMesh(max(round(np.log2(n / 2)), 1))


def problem(mesh, drives=6, cells=10, alpha=1e-5):
    """The control is the conductivity's logarithm, on a grid of ``cells``² squares."""
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    grid = RectangleMesh(cells, cells, 1.01, 1.01, originX=-1.01, originY=-1.01)
    m = Function(FunctionSpace(grid, "CG", 1), name="log σ")
    x1, x2 = SpatialCoordinate(mesh)
    waves, phase, measured = Constant(1.0), Constant(0.0), Function(V)
    current = cos(waves * atan2(x2, x1) - phase)
    patterns = [(1 + k // 2, pi / 2 * (k % 2)) for k in range(drives)]

    def flow(log_conductivity, voltage, v):
        conduction = exp(log_conductivity) * inner(grad(voltage), grad(v)) * dx(mesh, degree=2)
        return conduction - current * v * ds(mesh, degree=4)

    # Synthetic measurements, of a body with a lump that conducts well.
    lump, voltage, records = exp(-12 * ((x1 - 0.4) ** 2 + (x2 - 0.3) ** 2)), Function(V), []
    constants = VectorSpaceBasis(constant=True, comm=mesh.comm)
    for pattern in patterns:
        waves.assign(pattern[0])
        phase.assign(pattern[1])
        solve(
            flow(lump, voltage, TestFunction(V)) == 0,
            voltage,
            nullspace=constants,
            transpose_nullspace=constants,
            solver_parameters={"snes_type": "ksponly", "ksp_rtol": 1e-10, "pc_type": "gamg"},
        )
        records.append(
            Function(V).assign(voltage - assemble(voltage * ds) / assemble(1 * ds(mesh)))
        )

    state = Function(V * R, name="voltage")
    (y, leak), (v, mean) = split(state), TestFunctions(state.function_space())
    return ocp.Problem(
        state=state,
        control=m,
        pde=flow(interpolate(m, V), y, v) + (leak * v + y * mean) * ds,
        cost=(y - measured) ** 2 * ds
        + Constant(alpha) * (inner(grad(m), grad(m)) + m**2) * dx(grid),
        cases=ocp.Cases(
            {waves: [p[0] for p in patterns], phase: [p[1] for p in patterns], measured: records}
        ),
    )
