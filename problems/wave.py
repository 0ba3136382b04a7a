"""A wave speed, recovered from what one side of the domain records of a pulse."""

from firedrake import *

import ocp


def mesh(n=16):
    return UnitSquareMesh(n, n)


def problem(mesh, steps=32, alpha=1e-6):
    """The wave equation is a first-order system in the displacement y and its rate p."""
    V, t, end = FunctionSpace(mesh, "CG", 1), Constant(0.0), 1.0
    state, c = Function(V * V, name="wave"), Function(V, name="speed").assign(1.0)
    (y, p), (v, q) = split(state), TestFunctions(state.function_space())
    x1, x2 = SpatialCoordinate(mesh)

    def bump(a, b, width):
        return exp(-((x1 - a) ** 2 + (x2 - b) ** 2) / width**2)

    def wave(rate, speed):
        return ((rate[0] - p) * q + rate[1] * v + speed**2 * inner(grad(y), grad(v))) * dx

    pulse = Function(state.function_space())
    pulse.sub(0).interpolate(bump(0.5, 0.15, 0.15))

    # The records come from a simulation with a fast inclusion.
    true, old = Function(V).interpolate(1 + 0.3 * bump(0.5, 0.6, 0.2)), pulse.copy(deepcopy=True)
    step = wave((state - old) * Constant(steps / end), true)
    solver, records = NonlinearVariationalSolver(NonlinearVariationalProblem(step, state)), []
    for _ in range(steps):
        solver.solve()
        records.append(Function(V).assign(old.assign(state).sub(0)))

    record, roughness = Function(V), inner(grad(c), grad(c)) + (c - 1) ** 2
    return ocp.Problem(
        state=state.assign(0),
        control=c,
        pde=wave(ocp.Dt(state), c),
        cost=0.5 * (y - record) ** 2 * ds(4) + 0.5 * Constant(alpha) * roughness * dx,
        time=ocp.Time(t, end, steps, data={record: records}),
        initial=pulse,
        steady=c,
    )
