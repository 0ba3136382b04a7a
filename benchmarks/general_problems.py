"""Problems outside the scalar elliptic classes. A seed fixes the data of each."""

import numpy as np
from firedrake import *  # noqa: F403
from ocp.problems.channel import STATE_PARAMETERS

import ocp

# ruff: noqa: F405
STEPS = 32
PATCHES = {"overlap_type": (DistributedMeshOverlapType.VERTEX, 1)}
STOKES = STATE_PARAMETERS | {"ksp_rtol": 1e-8, "mg_transfer_mat_type": "aij"}
EDDY = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-8,
    "mg_transfer_mat_type": "aij",
    "pc_type": "mg",
    "mg_levels": {
        "ksp_type": "chebyshev",
        "pc_type": "python",
        "pc_python_type": "firedrake.ASMStarPC",
        "pc_star_backend": "tinyasm",
    },
}


def unit_mesh(n, dimension):
    """The finest of a hierarchy whose coarsest mesh has three to five cells along a side."""
    levels = 0
    while n % 2 == 0 and n > 5:
        n //= 2
        levels += 1
    base = (UnitSquareMesh if dimension == 2 else UnitCubeMesh)(
        *[n] * dimension, distribution_parameters=PATCHES
    )
    return MeshHierarchy(base, levels, distribution_parameters=PATCHES)[-1]


def field(space, rng):
    """A sum of four plane waves in each component, of about unit size."""
    x = SpatialCoordinate(space.mesh())

    def waves():
        numbers, phases = rng.uniform(-6, 6, (4, len(x))), rng.uniform(0, 2 * np.pi, 4)
        terms = zip(numbers, phases, strict=True)
        return sum(sin(dot(Constant(k), x) + Constant(phase)) for k, phase in terms) / 2

    shape = space.value_shape
    return Function(space).interpolate(
        as_vector([waves() for _ in range(*shape)]) if shape else waves()
    )


def channel(n, rng, dimension=3, viscosity=1.0, inertia=False, unsteady=False):
    mesh, t = unit_mesh(n, dimension), Constant(0.0)
    V = VectorFunctionSpace(mesh, "CG", 2)
    W = V * FunctionSpace(mesh, "CG", 1)
    w, u, x = Function(W), Function(V), SpatialCoordinate(mesh)
    (y, p), (v, q) = split(w), TestFunctions(W)
    profile = np.prod([4 * x[i] * (1 - x[i]) for i in range(1, dimension)])
    inflow = as_vector([profile] + [0] * (dimension - 1))
    target = inflow + 0.5 * field(V, rng)
    pde = Constant(viscosity) * inner(grad(y), grad(v)) - p * div(v) - q * div(y) - inner(u, v)
    if inertia:
        pde += inner(grad(y) * y, v)
    arguments = {"state_parameters": STOKES}
    if unsteady:
        pde += inner(split(ocp.Dt(w))[0], v)
        arguments = {"time": ocp.Time(t, 1.0, STEPS), "initial": as_vector([*inflow, 0])}
    alpha, limit = (1e-2, 1.0) if inertia else (1e-5, 20.0)
    return ocp.Problem(
        w,
        u,
        pde * dx,
        0.5 * (inner(y - target, y - target) + Constant(alpha) * inner(u, u)) * dx(degree=4),
        [DirichletBC(W.sub(0), inflow, 1), DirichletBC(W.sub(0), 0, range(3, 2 * dimension + 1))],
        ocp.Bounds(u, -limit, limit),
        **arguments,
    )


def eddy_currents(n, rng):
    mesh = unit_mesh(n, 3)
    V, U = FunctionSpace(mesh, "N1curl", 1), VectorFunctionSpace(mesh, "CG", 1)
    y, u, v, target = Function(V), Function(U), TestFunction(V), field(U, rng)
    return ocp.Problem(
        y,
        u,
        (inner(curl(y), curl(v)) + inner(y - u, v)) * dx,
        0.5 * (inner(y - target, y - target) + Constant(1e-3) * inner(u, u)) * dx,
        DirichletBC(V, 0, "on_boundary"),
        ocp.Bounds(u, -5, 5),
        state_parameters=EDDY,
    )


def scalars(n):
    V = FunctionSpace(unit_mesh(n, 2), "CG", 1)
    return V, Function(V), Function(V), TestFunction(V), Constant(0.0)


def observed(equation, state, initial, rng, part=lambda state: state):
    """``part`` of each state of ``equation(rate)``, with 1% of noise."""
    old, states = Function(state.function_space()).assign(initial), []
    solver = NonlinearVariationalSolver(
        NonlinearVariationalProblem(equation((state - old) * Constant(STEPS)), state)
    )
    state.assign(old)
    for _ in range(STEPS):
        solver.solve()
        states.append(part(old.assign(state)).copy(deepcopy=True))
    state.assign(0)
    size = max(np.abs(values.dat.data_ro).max() for values in states)
    for values in states:
        values.dat.data[:] += 0.01 * size * rng.standard_normal(values.dat.data_ro.shape)
    return states


def initial_state(n, rng):
    V, y, u, v, t = scalars(n)
    x, d = SpatialCoordinate(V.mesh()), Function(V)
    wind = as_vector([sin(pi * x[0]) * cos(pi * x[1]), -cos(pi * x[0]) * sin(pi * x[1])])
    true = Function(V).interpolate(min_value(max_value(field(V, rng), 0), 1))

    def equation(rate):
        return ((rate + dot(wind, grad(y))) * v + 0.01 * inner(grad(y), grad(v))) * dx(degree=3)

    return ocp.Problem(
        y,
        u,
        equation(ocp.Dt(y)),
        0.5 * ((y - d) ** 2 + Constant(1e-4) * u**2) * dx,
        constraints=ocp.Bounds(u, 0, 1),
        time=ocp.Time(t, 1.0, STEPS, data={d: observed(equation, y, true, rng)}),
        initial=u,
        steady=u,
    )


def diffusivity(n, rng):
    V, y, u, v, t = scalars(n)
    d, start = Function(V), Function(V).interpolate(0.5 + 0.25 * field(V, rng))

    def equation(rate, m):
        return ((rate - y * (1 - y)) * v + 0.02 * exp(m) * inner(grad(y), grad(v))) * dx(degree=3)

    true = field(V, rng)
    data = observed(lambda rate: equation(rate, true), y, start, rng)
    return ocp.Problem(
        y,
        u,
        equation(ocp.Dt(y), u),
        0.5 * ((y - d) ** 2 + Constant(1e-6) * (inner(grad(u), grad(u)) + u**2)) * dx,
        time=ocp.Time(t, 1.0, STEPS, data={d: data}),
        initial=start,
        steady=u,
    )


def wave_speed(n, rng):
    V, d, c, _, t = scalars(n)
    w, x = Function(V * V), SpatialCoordinate(V.mesh())
    (y, p), (v, q) = split(w), TestFunctions(w.function_space())
    start = Function(w.function_space())
    start.sub(0).interpolate(exp(-50 * ((x[0] - 0.5) ** 2 + (x[1] - 0.2) ** 2)))

    def equation(rate, speed):
        return ((rate[0] - p) * q + rate[1] * v + speed**2 * inner(grad(y), grad(v))) * dx

    true = 1.5 + 0.2 * field(V, rng)
    data = observed(lambda rate: equation(rate, true), w, start, rng, lambda w: w.sub(0))
    data = [Function(V).assign(values) for values in data]
    return ocp.Problem(
        w,
        c.assign(1.5),
        equation(ocp.Dt(w), c),
        0.5 * (y - d) ** 2 * ds(4)
        + 0.5 * Constant(1e-6) * (inner(grad(c), grad(c)) + (c - 1.5) ** 2) * dx,
        time=ocp.Time(t, 1.0, STEPS, data={d: data}),
        initial=start,
        steady=c,
    )


def robin_cooling(n, rng):
    V, y, u, v, t = scalars(n)
    heating = 2 + 0.5 * field(V, rng)
    return ocp.Problem(
        y,
        u,
        ((ocp.Dt(y) - heating) * v + inner(grad(y), grad(v))) * dx + 10 * (y - u) * v * ds(1),
        0.5 * (y - 1) ** 2 * dx + 0.5 * Constant(1e-2) * u**2 * ds(1),
        constraints=[ocp.Bounds(u, -0.5, 0.5), ocp.Bounds(y, upper=0.8)],
        time=ocp.Time(t, 1.0, STEPS),
    )


ROWS = {  # the problem, and its mesh size
    "stokes": (channel, 16),
    "eddy": (eddy_currents, 24),
    "unsteady_stokes": (lambda n, rng: channel(n, rng, 2, unsteady=True), 32),
    "navier_stokes": (lambda n, rng: channel(n, rng, 2, 1 / 50, True, True), 32),
    "initial_state": (initial_state, 128),
    "diffusivity": (diffusivity, 32),
    "wave_speed": (wave_speed, 32),
    "robin_cooling": (robin_cooling, 32),
}
