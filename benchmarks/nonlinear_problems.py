"""Nonlinear problems on small meshes, each with several starts for its controls.

A builder returns the problem and its starts. The state always starts at zero.
"""
# ruff: noqa: F403, F405

from functools import cache

import numpy as np
from firedrake import *

import ocp

PROBLEMS = {}
C = Constant  # so that problems which differ in their numbers share kernels


def case(kind):
    def register(build):
        PROBLEMS[build.__name__] = kind, build
        return build

    return register


@cache
def square(n):
    return UnitSquareMesh(n, n)


def fields(control=("CG", 1), n=16):
    V = FunctionSpace(square(n), "CG", 1)
    u = Function(FunctionSpace(square(n), *control), name="u")
    return Function(V, name="y"), u, TestFunction(V), SpatialCoordinate(square(n))


def scalars(count):
    return [Function(FunctionSpace(square(16), "R", 0), name=f"a{k}") for k in range(count)]


def zero_on(y, where="on_boundary"):
    return DirichletBC(y.function_space(), 0, where)


def bump(x, a, b, width):
    return exp(-((x[0] - C(a)) ** 2 + (x[1] - C(b)) ** 2) / C(width) ** 2)


def wave(x, a=5.0, b=4.0):
    return sin(C(a) * x[0]) * cos(C(b) * x[1])


def squared(gradient):
    return inner(gradient, gradient)


def measured(pde, y, bcs, truth, noise=0.01):
    """The state of the true controls, with noise."""
    for control, value in truth.items():
        control.assign(value) if np.isscalar(value) else control.interpolate(value)
    solve(pde == 0, y, bcs, solver_parameters={"snes_linesearch_type": "bt", "snes_max_it": 100})
    data = y.copy(deepcopy=True)
    values = data.dat.data
    values += noise * np.abs(values).max() * np.random.default_rng(0).standard_normal(values.shape)
    return data


def _heat_sink(power, control=("CG", 1), smoothing=1e-4, cap=None):
    y, a, v, _ = fields(control)
    pde = (C(1e-3) + a**power) * inner(grad(y), grad(v)) * dx(degree=3) - v * dx
    cost = y * dx + (C(smoothing) * squared(grad(a)) * dx if smoothing else 0)
    constraints = [ocp.Bounds(a, 0, 1), ocp.IntegralBounds(a * dx, upper=0.35)]
    constraints += [ocp.Bounds(y, upper=cap)] if cap else []
    return ocp.Problem(y, a, pde, cost, zero_on(y, 1), constraints), [0.35, 0.1, 0.9]


@case("design")
def heat_sink():
    return _heat_sink(3)


@case("design")
def heat_sink_with_cap():
    return _heat_sink(3, smoothing=1e-3, cap=3.6)


@case("design")
def sheet_thickness():
    return _heat_sink(1, ("DG", 0), 0)


@case("design")
def filtered_heat_sink():
    V = FunctionSpace(square(12), "CG", 1)
    s, a = Function(V * V), Function(FunctionSpace(square(12), "DG", 0))
    (y, smooth), (v, w) = split(s), TestFunctions(V * V)
    pde = ((1e-2 + smooth**3) * inner(grad(y), grad(v)) - v) * dx(degree=3)
    pde += (0.04**2 * inner(grad(smooth), grad(w)) + (smooth - a) * w) * dx
    constraints = [ocp.Bounds(a, 0, 1), ocp.IntegralBounds(a * dx, upper=0.4)]
    bc = DirichletBC((V * V).sub(0), 0, (1, 3))
    return ocp.Problem(s, a, pde, y * dx, bc, constraints), [0.4, 0.15, 1.0]


@case("design")
def cantilever():
    mesh = RectangleMesh(20, 10, 2, 1)
    V, x = VectorFunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    y, a, v = Function(V), Function(FunctionSpace(mesh, "CG", 1)), TestFunction(V)
    load = as_vector([0, -conditional(abs(x[1] - 0.5) < 0.11, 1.0, 0.0)])
    energy = 2 * inner(sym(grad(y)), sym(grad(v))) + 1.5 * div(y) * div(v)
    pde = (1e-3 + a**3) * energy * dx - dot(load, v) * ds(2)
    cost = dot(load, y) * ds(2) + 2e-3 * squared(grad(a)) * dx
    constraints = [ocp.Bounds(a, 0, 1), ocp.IntegralBounds(a * dx, upper=1.0)]
    return ocp.Problem(y, a, pde, cost, zero_on(y, 1), constraints), [0.5, 0.2, 1.0]


@case("design")
def pipe_bend():
    mesh = square(10)
    Q, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    W = VectorFunctionSpace(mesh, "CG", 2) * Q
    s, a = Function(W), Function(Q)
    (y, p), (v, w) = split(s), TestFunctions(W)
    drag = 1e4 * (1 - a) / (1 + 10 * a)
    pde = (drag * dot(y, v) + inner(grad(y), grad(v)) - p * div(v) - w * div(y)) * dx(degree=4)
    inflow = as_vector([max_value(1 - (5 * (x[1] - 0.7)) ** 2, 0), 0])
    bcs = [DirichletBC(W.sub(0), inflow, 1), DirichletBC(W.sub(0), 0, (2, 4))]
    cost = (drag * dot(y, y) + squared(grad(y))) * dx(degree=4)
    constraints = [ocp.Bounds(a, 0, 1), ocp.IntegralBounds(a * dx, upper=0.25)]
    return ocp.Problem(s, a, pde, cost, bcs, constraints), [0.25, 0.05, 1.0]


@case("design")
def lightest_membrane():
    y, a, v, x = fields()
    pde = a * inner(grad(y), grad(v)) * dx - (1 + 5 * bump(x, 0.7, 0.3, 0.15)) * v * dx
    cost = (a + 1e-4 * squared(grad(a))) * dx
    constraints = [ocp.Bounds(a, 0.05, 10), ocp.Bounds(y, upper=0.05)]
    return ocp.Problem(y, a, pde, cost, zero_on(y), constraints), [5.0, 1.0, 0.1]


def _conductivity(law, truth, regulariser, constraints=lambda y, u: [], points=False):
    y, u, v, x = fields()
    pde = law(u) * inner(grad(y), grad(v)) * dx(degree=2) - 10 * v * dx
    data = measured(pde, y, zero_on(y), {u: truth(x)})
    misfit = (y - data) ** 2 * dx
    if points:
        sensors = VertexOnlyMesh(square(16), np.random.default_rng(1).uniform(0.1, 0.9, (30, 2)))
        P = FunctionSpace(sensors, "DG", 0)
        misfit = (interpolate(y, P) - Function(P).interpolate(data)) ** 2 / 30 * dx(sensors)
    return ocp.Problem(y, u, pde, misfit + regulariser(u), zero_on(y), constraints(y, u))


def _h1(u):
    return C(1e-6) * squared(grad(u)) * dx


def _lump(x):
    return 1 + 2 * bump(x, 0.35, 0.6, 0.2)


@case("coefficient")
def log_conductivity():
    return _conductivity(exp, lambda x: ln(_lump(x)), _h1), [0.0, 3.0, -3.0]


@case("coefficient")
def conductivity_from_points():
    return _conductivity(exp, lambda x: ln(_lump(x)), _h1, points=True), [0.0, 2.0, -2.0]


@case("coefficient")
def bounded_conductivity():
    def l2(u):
        return C(1e-5) * (u - 1) ** 2 * dx

    problem = _conductivity(lambda u: u, _lump, l2, lambda y, u: ocp.Bounds(u, 0.5, 2.5))
    return problem, [1.0, 0.5, 2.5]


@case("coefficient")
def conductivity_with_cap():
    def constraints(y, u):
        return [ocp.Bounds(u, 0.1, 100), ocp.Bounds(y, upper=0.5)]

    return _conductivity(lambda u: u, _lump, _h1, constraints), [1.0, 30.0, 0.2]


@case("total variation")
def blocky_conductivity():
    def block(x):
        return conditional(max_value(abs(x[0] - 0.4), abs(x[1] - 0.55)) < 0.2, 1.0, 0.0)

    def variation(u):
        return C(2e-5) * sqrt(squared(grad(u)) + C(1e-2)) * dx

    return _conductivity(exp, block, variation), [0.0, 2.0, -1.0]


def _blocky_source(constraints):
    y, u, v, x = fields()
    pde = (inner(grad(y), grad(v)) - u * v) * dx
    data = measured(pde, y, zero_on(y), {u: conditional(x[0] + x[1] < 0.8, 10.0, 0.0)})
    cost = ((y - data) ** 2 + C(2e-6) * sqrt(squared(grad(u)) + C(1e-1))) * dx
    return ocp.Problem(y, u, pde, cost, zero_on(y), constraints(y, u)), [0.0, 5.0, 30 * wave(x)]


@case("total variation")
def blocky_source():
    return _blocky_source(lambda y, u: [])


@case("total variation")
def blocky_source_with_cap():
    return _blocky_source(lambda y, u: [ocp.Bounds(u, lower=0), ocp.Bounds(y, upper=0.2)])


def _fit(pde, y, bcs, truth, bounds, noise=0.01, others=()):
    cost = (y - measured(pde, y, bcs, truth, noise)) ** 2 * dx
    constraints = [ocp.Bounds(a, *sides) for a, sides in zip(truth, bounds, strict=True)]
    return ocp.Problem(y, list(truth), pde, cost, bcs, [*constraints, *others])


@case("parameters")
def diffusivity():
    (y, _, v, _), (k,) = fields(), scalars(1)
    pde = (k * inner(grad(y), grad(v)) + y * v - v) * dx
    return _fit(pde, y, zero_on(y), {k: 0.03}, [(1e-6, 1e6)], 0), [1.0, 1e3, 1e-5]


@case("parameters")
def arrhenius():
    (y, _, v, _), (a, e) = fields(), scalars(2)
    pde = (inner(grad(y), grad(v)) + (a * y * exp(-e / (1 + y**2)) - 30) * v) * dx(degree=2)
    problem = _fit(pde, y, zero_on(y), {a: 60.0, e: 3.0}, [(1e-2, 1e4), (0, 20)])
    return problem, [(1.0, 1.0), (1e3, 0.1), (10.0, 10.0)]


@case("parameters")
def source_position():
    (y, _, v, x), (a, b, power, width) = fields(), scalars(4)
    source = power * exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / width**2)
    pde = inner(grad(y), grad(v)) * dx - source * v * dx(degree=4)
    truth = {a: 0.3, b: 0.65, power: 40.0, width: 0.12}
    problem = _fit(pde, y, zero_on(y), truth, [(0, 1), (0, 1), (0, 1e3), (0.03, 1)])
    return problem, [(0.5, 0.5, 1.0, 0.3), (0.8, 0.2, 100.0, 0.1), (0.1, 0.9, 5.0, 0.8)]


@case("parameters")
def temperature_dependent_conductivity():
    (y, _, v, _), (a, b) = fields(), scalars(2)
    pde = (a * exp(b * y) * inner(grad(y), grad(v)) - 10 * v) * dx(degree=2)
    problem = _fit(pde, y, zero_on(y), {a: 0.4, b: 1.5}, [(1e-3, 1e3), (0, 10)], 0)
    return problem, [(1.0, 0.0), (50.0, 5.0), (0.01, 8.0)]


@case("parameters")
def wind_with_cap():
    (y, _, v, x), (k, a, b) = fields(), scalars(3)
    transport = k * inner(grad(y), grad(v)) + (a * y.dx(0) + b * y.dx(1) + y) * v
    pde = transport * dx - 10 * bump(x, 0.3, 0.3, 0.15) * v * dx(degree=2)
    bounds, cap = [(0.02, 100), (-10, 10), (-10, 10)], [ocp.Bounds(y, upper=0.55)]
    problem = _fit(pde, y, zero_on(y), {k: 0.1, a: 1.0, b: 0.5}, bounds, others=cap)
    return problem, [(1.0, 0.0, 0.0), (10.0, -5.0, 5.0), (0.05, 3.0, 3.0)]


def _power_law(exponent, floor, constraints):
    y, u, v, x = fields()
    flux = (squared(grad(y)) + C(floor)) ** (C(exponent) / 2 - 1) * grad(y)
    cost = ((y - 0.5 * wave(x)) ** 2 + C(1e-4) * u**2) * dx(degree=2)
    pde = (inner(flux, grad(v)) - (1 + u) * v) * dx(degree=2)
    return ocp.Problem(y, u, pde, cost, zero_on(y), constraints(y, u)), [0.0, 8.0, -8 * wave(x)]


@case("degenerate diffusion")
def shear_thickening():
    return _power_law(4, 1e-4, lambda y, u: ocp.Bounds(u, -10, 10))


@case("degenerate diffusion")
def shear_thinning_with_cap():
    return _power_law(1.4, 1e-3, lambda y, u: [ocp.Bounds(u, -10, 10), ocp.Bounds(y, upper=0.2)])


@case("degenerate diffusion")
def porous_medium():
    y, u, v, x = fields()
    pde = ((1e-3 + y**2) * inner(grad(y), grad(v)) + y * v) * dx(degree=2) - u * v * ds(1)
    cost = (y - (1 - x[0]) * (1 + x[1])) ** 2 * dx + 1e-3 * u**2 * ds(1)
    constraints = [ocp.Bounds(u, 0, 5), ocp.Bounds(y, upper=1.3)]
    return ocp.Problem(y, u, pde, cost, constraints=constraints), [0.0, 1.0, 5.0]


@case("degenerate diffusion")
def soap_film():
    y, u, v, x = fields()
    pde = inner(grad(y), grad(v)) / sqrt(1 + squared(grad(y))) * dx
    cost = (y - wave(x, 3, 3)) ** 2 * dx(degree=2) + 1e-2 * u**2 * ds
    bc = DirichletBC(y.function_space(), u, "on_boundary")
    return ocp.Problem(y, u, pde, cost, bc, ocp.Bounds(u, -0.7, 0.7)), [0.0, 0.7, -wave(x, 3, 3)]


def _potential(constraints):
    y, u, v, x = fields()
    pde = (inner(grad(y), grad(v)) + (u * y - 10) * v) * dx
    cost = ((y - 0.5 - 0.4 * wave(x)) ** 2 + C(1e-6) * u**2) * dx(degree=2)
    return ocp.Problem(y, u, pde, cost, zero_on(y), constraints(y, u)), [0.0, 100.0, -10.0]


@case("bilinear")
def potential():
    return _potential(lambda y, u: ocp.Bounds(u, -15, 200))


@case("bilinear")
def potential_with_cap():
    return _potential(lambda y, u: [ocp.Bounds(u, -15, 200), ocp.Bounds(y, upper=0.6)])


@case("bilinear")
def stirring():
    y, _, v, x = fields(n=12)
    u = Function(VectorFunctionSpace(square(12), "CG", 1))
    pde = (0.2 * inner(grad(y), grad(v)) + (dot(u, grad(y)) - 3) * v) * dx
    cost = ((y - bump(x, 0.7, 0.7, 0.3)) ** 2 + 1e-3 * (dot(u, u) + squared(grad(u)))) * dx(
        degree=2
    )
    budget = ocp.IntegralBounds(dot(u, u) * dx, upper=1.0)
    return ocp.Problem(y, u, pde, cost, zero_on(y), budget), [0.0, 2.0, -0.5]


@case("boundary")
def film_coefficient():
    y, u, v, x = fields()
    pde = (inner(grad(y), grad(v)) - 5 * v) * dx + u * y * v * ds
    cost = (y - 0.6 - x[0]) ** 2 * dx + 1e-5 * u**2 * ds
    constraints = [ocp.Bounds(u, 0.01, 50), ocp.Bounds(y, upper=1.3)]
    return ocp.Problem(y, u, pde, cost, constraints=constraints), [1.0, 50.0, 0.02]


@case("boundary")
def radiation():
    y, u, v, x = fields()
    pde = (inner(grad(y), grad(v)) + 0.1 * y * v) * dx + (y**3 * abs(y) - u**4) * v * ds(degree=3)
    cost = (y - 1.5 - wave(x)) ** 2 * dx(degree=2) + 1e-3 * u**2 * ds
    constraints = [ocp.Bounds(u, 0.1, 3), ocp.Bounds(y, upper=1.8)]
    return ocp.Problem(y, u, pde, cost, constraints=constraints), [1.0, 3.0, 0.2]


@case("boundary")
def burgers():
    y, u, v, x = fields()
    pde = (0.05 * inner(grad(y), grad(v)) + y * y.dx(0) * v) * dx
    cost = (y - x[1] * (1.5 - x[0])) ** 2 * dx + 1e-3 * u**2 * ds(1)
    bcs = [DirichletBC(y.function_space(), u, 1), zero_on(y, 2)]
    constraints = [ocp.Bounds(u, -2, 2), ocp.Bounds(y, upper=0.9)]
    return ocp.Problem(y, u, pde, cost, bcs, constraints), [0.0, 1.5, -1.0]


@case("semilinear")
def allen_cahn():
    y, u, v, x = fields()
    pde = (0.01 * inner(grad(y), grad(v)) + (y**3 - y - u) * v) * dx(degree=4)
    cost = ((y - tanh(8 * wave(x))) ** 2 + 1e-1 * u**2) * dx(degree=2)
    return ocp.Problem(y, u, pde, cost, constraints=ocp.Bounds(u, -0.5, 0.5)), [0.0, 0.5, -wave(x)]


@case("semilinear")
def ignition_on_a_budget():
    y, u, v, x = fields()
    pde = (inner(grad(y), grad(v)) - (3 * exp(y) + u) * v) * dx(degree=2)
    cost = ((y - 3 * sin(pi * x[0]) * sin(pi * x[1])) ** 2 + 1e-4 * u**2) * dx(degree=2)
    constraints = [ocp.IntegralBounds(u**2 * dx, upper=40.0), ocp.Bounds(y, upper=2.5)]
    return ocp.Problem(y, u, pde, cost, zero_on(y), constraints), [0.0, -5.0, 30.0]


def start(problem, values):
    """Zero the state, and give the controls one of their starts."""
    problem.state.assign(0)
    values = values if isinstance(values, tuple) else (values,)
    for control, value in zip(problem.controls, values, strict=True):
        control.assign(value) if np.isscalar(value) else control.interpolate(value)
