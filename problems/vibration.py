"""A plucked string, brought to rest by a force whose rate of change is limited.

The midpoint rule conserves the string's energy, so all that it loses is the control's work.
"""

from firedrake import *

import ocp


def mesh(n=32):
    return UnitIntervalMesh(n)


def problem(mesh, steps=80, rate=8.0, alpha=1e-3):
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    state, force = Function(V * V, name="displacement and speed"), Function(R, name="force")
    (y, speed), (p, q) = split(state), TestFunctions(V * V)
    t, (x,) = Constant(0.0), SpatialCoordinate(mesh)
    actuator = exp(-50 * (x - 0.3) ** 2)
    return ocp.Problem(
        state=state,
        control=force,
        pde=(ocp.Dt(y) - speed) * p * dx
        + (ocp.Dt(speed) - force * actuator) * q * dx
        + y.dx(0) * q.dx(0) * dx,
        cost=(y.dx(0) ** 2 + speed**2 + Constant(alpha) * force**2) * dx,
        bcs=[DirichletBC(part, 0, "on_boundary") for part in state.function_space()],
        constraints=ocp.Bounds(ocp.Dt(force), -rate, rate),
        time=ocp.Time(t, 4.0, steps, scheme="midpoint"),
        initial=as_vector([0.3 * sin(pi * x) + 0.05 * sin(2 * pi * x), 0]),
    )
