"""Functions of integrals, cases, other meshes and more of time, against plain Firedrake loops."""

import dataclasses

import numpy as np
import pytest
import random_declarations
import scipy.optimize
from firedrake import *
from helpers import largest, smallest, with_two_ranks
from twice import Example, confirmed

import ocp
from ocp.checks import check

LINE = MeshHierarchy(UnitIntervalMesh(4), 1)[-1]
V, R = FunctionSpace(LINE, "CG", 1), FunctionSpace(LINE, "R", 0)
v, (x,) = TestFunction(V), SpatialCoordinate(LINE)
UNEQUAL = [0, 0.2, 0.3, 0.7, 1.0]


def same(y, t):
    return y


def stationary(**changes):
    y, u, load = Function(V, name="y"), Function(V, name="u"), Constant(1.0)
    example = Example(
        y,
        [u],
        lambda y, t, rate: (y.dx(0) * v.dx(0) + (y - u - load * x) * v) * dx,
        lambda y, t, rates: ((y - x) ** 2 + 0.1 * u**2) * dx,
        [DirichletBC(V, 0, 1)],
    )
    example = dataclasses.replace(example, **changes)
    example.load = load
    return example


def evolving(stored=same, **changes):
    example = stationary(**{"t": Constant(0.0), "times": UNEQUAL, "initial": x} | changes)
    pde = example.pde
    example.pde = lambda y, t, rate: rate(stored) * v * dx + pde(y, t, rate) - t * v * dx
    return example


def ratio(in_time=False):
    example = evolving() if in_time else stationary()
    (u,) = example.controls
    example.outer = (
        lambda flux, size, area: (flux / (area + size) - 1) ** 2,
        lambda y: [y * ds(2), (y**2 + u**2) * dx, 1 * ds(2, domain=LINE)],
    )
    return example


def nonlinear_boundary(in_time=False):
    example = evolving() if in_time else stationary()
    (u,), omega, cost = example.controls, Function(R).assign(0.5), example.cost
    example.controls, example.steady = [u, omega], [omega] * in_time
    example.cost = lambda y, t, rates: cost(y, t, rates) + (omega - 1) ** 2 * dx
    example.bcs = [DirichletBC(V, sin(omega * (example.t if in_time else 1) + u) / 4, 1)]
    return example


def cases(in_time=False):
    example = evolving(scheme="BDF2") if in_time else stationary()
    example.cases = {example.load: [[1, 2, 0, 3] if in_time else 1, Constant(-2), 5]}
    example.weights = [0.5, 0.2, 1.3]
    return example


def nonlinear_cases():
    example, start = evolving(lambda y, t: y + y**3), Function(V)
    example.cases = {start: [Function(V).interpolate(k * x) for k in (1, 2)]}
    example.initial = start
    return example


def control_rate():
    example = evolving()
    cost = example.cost
    example.cost = lambda y, t, rates: cost(y, t, rates) + 0.01 * rates[0] ** 2 * dx
    return example


def measured_twice():
    example = evolving(scheme="midpoint")
    example.instants = {0.3: (example.y - 1) ** 2 * dx, 1.0: (example.y - 2) ** 2 * dx}
    return example


def real_time():
    example = evolving(t=Function(R))
    example.data = {example.load: [Constant(k) for k in range(4)]}
    return example


def with_mean_value(in_time=False):
    """A pure Neumann problem; in time, the Real field is a lumped store."""
    W, u = V * R, Function(V)
    q, mu = TestFunctions(W)

    def pde(w, t, rate):
        form = (w[0].dx(0) * q.dx(0) + (w[1] - u) * q + (w[0] + w[0] ** 3 - 1) * mu) * dx
        return form - rate(lambda w, t: w[1]) * mu * dx if in_time else form

    time = {"t": Constant(0.0), "times": UNEQUAL, "scheme": "midpoint", "unaveraged": (0,)}
    return Example(
        Function(W),
        [u],
        pde,
        lambda w, t, rates: ((w[0] - x) ** 2 + (w[1] - 1) ** 2 + 0.1 * u**2) * dx,
        **time if in_time else {},
    )


def unrelated_mesh():
    mesh = IntervalMesh(3, -0.1, 1.1)
    u = Function(FunctionSpace(mesh, "CG", 1), name="u")
    k = exp(interpolate(u, V))
    return Example(
        Function(V),
        [u],
        lambda y, t, rate: (k * y.dx(0) * v.dx(0) - v) * dx(LINE, degree=2),
        lambda y, t, rates: (y - x) ** 2 * dx + 0.01 * (u**2 + u.dx(0) ** 2) * dx(mesh),
        [DirichletBC(V, 0, 1)],
    )


def submesh(facets):
    mesh = UnitSquareMesh(4, 2)
    left = Function(FunctionSpace(mesh, "DG", 0))
    left.interpolate(conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, 0))
    mesh = RelabeledMesh(mesh, [left], [7])
    part = Submesh(mesh, 1, 2) if facets else Submesh(mesh, 2, 7)
    there = Measure("dx", part, intersect_measures=(Measure("ds" if facets else "dx", mesh),))
    W, u = FunctionSpace(mesh, "CG", 1), Function(FunctionSpace(part, "CG", 1), name="u")
    q = TestFunction(W)
    return Example(
        Function(W),
        [u],
        lambda y, t, rate: (inner(grad(y), grad(q)) + y * q) * dx(mesh) - u * q * there,
        lambda y, t, rates: (y - 1) ** 2 * dx(mesh) + 0.1 * u**2 * dx(part),
    )


EXAMPLES = {
    "Functional": ratio,
    "Functional in time": lambda: ratio(True),
    "nonlinear boundary value": nonlinear_boundary,
    "nonlinear boundary value in time": lambda: nonlinear_boundary(True),
    "cases": cases,
    "cases in time": lambda: cases(True),
    "nonlinear cases": nonlinear_cases,
    "Euler": evolving,
    "stored quantity": lambda: evolving(lambda y, t: (1 + t) * y + y**3, scheme="BDF2"),
    "control's rate": control_rate,
    "midpoint and at": measured_twice,
    "Real time": real_time,
    "Real state": with_mean_value,
    "Real state in time": lambda: with_mean_value(True),
    "unrelated mesh": unrelated_mesh,
    "Submesh of cells": lambda: submesh(False),
    "Submesh of facets": lambda: submesh(True),
}


@pytest.mark.mpi
@pytest.mark.parametrize("name", EXAMPLES)
def test_a_plain_loop_confirms_cost_and_differences(name):
    example = EXAMPLES[name]()
    confirmed(example)
    lines, passed = check(example.problem(), None)
    assert passed, lines


@pytest.mark.parametrize("seed", [5, 25])
def test_drawn_combinations(seed):
    assert random_declarations.examine(random_declarations.draw(seed)).converged


@pytest.mark.mpi
def test_a_rank_may_own_nothing():
    mesh = UnitIntervalMesh(1)
    W, t = FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0), Constant(0.0)
    u, load = Function(FunctionSpace(UnitIntervalMesh(1), "CG", 1)), Constant(0.0)
    omega, (q, mu) = Function(FunctionSpace(mesh, "R", 0)), TestFunctions(W)
    source = interpolate(u, FunctionSpace(mesh, "CG", 1)) + load

    def pde(w, t, rate):
        stored = rate(lambda w, t: w[0] + w[0] ** 3)
        return ((stored - source) * q + w[0].dx(0) * q.dx(0) + (w[1] - w[0]) * mu) * dx(mesh)

    example = Example(
        Function(W),
        [u, omega],
        pde,
        lambda w, t, rates: (u**2 + rates[0] ** 2) * dx + ((w[1] - 1) ** 2 + omega**2) * dx,
        [DirichletBC(W.sub(0), sin(omega * t), 1)],
        outer=(lambda mean: mean**2, lambda w: [w[0] * dx]),
        cases={load: [0, 1]},
        t=t,
        times=[0, 0.3, 1],
        steady=[omega],
    )
    confirmed(example, constraints=[ocp.Bounds(u, upper=0.1), ocp.Bounds(ocp.Dt(u), 0)])


@pytest.mark.parametrize("name", ["Functional in time", "cases in time", "stored quantity"])
def test_sweeps_through_the_columns_give_the_same_minimum(name):
    confirmed(EXAMPLES[name](), ocp.SemismoothNewton(solver_parameters={"ksp_type": "cg"}))


METHODS = [ocp.SemismoothNewton(), ocp.InteriorPoint(), ocp.MoreauYosida()]


@pytest.mark.parametrize("solver", with_two_ranks(METHODS, METHODS[0]), ids=type)
def test_a_bounded_function_of_integrals_holds_in_each_case(solver):
    """The state is affine in one parameter, so the optimum is where the tightest case allows."""
    y, a, load = Function(V), Function(R), Constant(0.0)
    square = ocp.IntegralBounds(ocp.Functional(lambda mean: mean**2, y * dx), upper=4)
    problem = ocp.Problem(
        y,
        a,
        (y.dx(0) * v.dx(0) + (y - a - load) * v) * dx,
        (a - 5) ** 2 * dx,
        constraints=[square, ocp.IntegralBounds(a * dx, upper=3)],
        cases=ocp.Cases({load: [0, 1, 0.5]}),
    )
    result = ocp.solve(problem, solver)
    assert [largest(state) for state in result.state] == pytest.approx([1, 2, 1.5])
    assert result.multiplier(square) == pytest.approx([0, 2, 0], abs=1e-6)
    assert result.multiplier(1) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("solver", [ocp.MoreauYosida(), ocp.SmoothedBarrier()], ids=type)
def test_a_state_bound_holds_in_each_case(solver):
    example = cases()
    result = confirmed(example, solver, [ocp.Bounds(example.y, upper=0.8)])
    tops = [largest(state) for state in result.state]
    assert max(tops[:2]) < 0.7 and tops[2] == pytest.approx(0.8, abs=1e-4)
    assert largest(result.multiplier(0, "upper")[2]) > 1e3 * largest(result.multiplier(0)[1])


def test_cases_may_be_cofunctions():
    example, load = cases(), Cofunction(V.dual())
    expected = ocp.solve(example.problem()).objective
    example.load.assign(0)
    plain = example.problem()
    loads = ocp.Cases(
        {load: [assemble(Constant(k) * x * v * dx) for k in (1, -2, 5)]}, example.weights
    )
    problem = ocp.Problem(
        plain.state, plain.control, plain.pde - load, plain.cost, plain.bcs, cases=loads
    )
    assert ocp.solve(problem).objective == pytest.approx(expected, rel=1e-10)


def test_a_concave_function_of_an_integral_leaves_its_saddle():
    y, u = Function(V), Function(V)
    cost = u**2 * dx - 3 * ocp.Functional(lambda mean: mean**2, y * dx)
    pde = (y.dx(0) * v.dx(0) + (y - u) * v) * dx
    result = ocp.solve(ocp.Problem(y, u, pde, cost, constraints=ocp.Bounds(u, -1, 1)))
    assert result.objective == pytest.approx(-2)


def test_cases_share_a_matrix_and_its_factors():
    problem = cases(True).problem()
    ocp.solve(problem)
    A = problem._cache["level"].model.blocks().A
    assert len(set(map(id, A.K))) == 1 and A.representatives == [0, 1, 2, 3] * 3


@pytest.mark.mpi
def test_a_limit_on_the_rate_and_one_at_a_time():
    """With insulated ends the state is the sum of τ u, which SciPy can optimise."""
    y, u, t, tau = Function(V), Function(R), Constant(0.0), np.diff(UNEQUAL)
    result = ocp.solve(
        ocp.Problem(
            y,
            u,
            ((ocp.Dt(y) - u) * v + y.dx(0) * v.dx(0)) * dx,
            (y - 3 * t**2) ** 2 * dx,
            constraints=[
                ocp.Bounds(ocp.Dt(u), -1, 3),
                ocp.IntegralBounds(ocp.at(0.3, y * dx), upper=0.1),
            ],
            time=ocp.Time(t, times=UNEQUAL),
        )
    )
    best = scipy.optimize.minimize(
        lambda u: tau @ (np.cumsum(tau * u) - 3 * np.cumsum(tau) ** 2) ** 2,
        np.zeros(4),
        method="SLSQP",
        constraints=[
            scipy.optimize.LinearConstraint(np.diff(np.eye(4), axis=0) / tau[1:, None], -1, 3),
            scipy.optimize.LinearConstraint([*tau[:2], 0, 0], ub=0.1),
        ],
        tol=1e-14,
    )
    assert [float(value) for value in result.control] == pytest.approx(best.x, abs=1e-6)
    assert result.multiplier(1) > 0 and largest(result.multiplier(0)[2]) > 0


@pytest.mark.parametrize("rule, order", [({}, 1), ({"order": 2}, 2), ({"scheme": "midpoint"}, 2)])
def test_order_on_graded_steps(rule, order):
    """The ODE y′ = u with the cost ∫ y² + u² has the optimum y = cosh(1 − t) / cosh 1."""
    y, u, t, errors = Function(V), Function(V), Constant(0.0), []
    pde = ((ocp.Dt(y) - u) * v + y.dx(0) * v.dx(0)) * dx
    for steps in (32, 64):
        s = np.linspace(0, 1, steps + 1)
        time = ocp.Time(t, times=s * (1 + s) / 2, **rule)
        result = ocp.solve(ocp.Problem(y, u, pde, (y**2 + u**2) * dx, time=time, initial=1))
        inside = largest(result.control.at(0.375)) + sinh(0.625) / cosh(1)
        errors.append([result.objective - tanh(1), largest(result.state[-1]) - 1 / cosh(1), inside])
    assert np.log2(np.divide(*errors)) == pytest.approx(order, abs=0.2)


def test_the_midpoint_rule_conserves_a_waves_energy():
    w, shape, t = Function(V * V), Function(V), Constant(0.0)
    (y, speed), (p, q) = split(w), TestFunctions(w.function_space())
    problem = ocp.Problem(
        w,
        shape,
        ((ocp.Dt(y) - speed) * p + ocp.Dt(speed) * q + y.dx(0) * q.dx(0)) * dx,
        ((y - x) ** 2 + 0.1 * shape**2) * dx,
        time=ocp.Time(t, times=UNEQUAL, scheme="midpoint"),
        initial=as_vector([shape, 0]),
        steady=shape,
    )
    energies = [assemble((w[0].dx(0) ** 2 + w[1] ** 2) * dx) for w in ocp.solve(problem).state]
    assert energies[0] > 0.01 and energies == pytest.approx([energies[0]] * 5, rel=1e-10)


@pytest.mark.mpi
def test_bounds_on_another_mesh():
    example = unrelated_mesh()
    (u,) = example.controls
    (s,) = SpatialCoordinate(u.function_space().mesh())
    result = confirmed(example, None, [ocp.Bounds(u, -0.4 - s / 100), ocp.NormBound(grad(u), 0.1)])
    assert smallest(result.control[0]) == pytest.approx(-0.41, abs=0.011)


@pytest.mark.parametrize("name", ["nonlinear cases", "Functional in time", "Real state in time"])
def test_nested_iteration(name):
    example = EXAMPLES[name]()
    example.times = np.linspace(0, 1, 17) ** 2
    nested = confirmed(example)
    assert len(nested.history) > nested.iterations


y, u, t, c = Function(V, name="y"), Function(V, name="u"), Constant(0.0), Constant(1.0)
REFUSED = {
    "no step ends at t = 0.4; the nearest one ends at t = 0.5": lambda: {
        "cost": ocp.at(0.4, y**2 * dx)
    },
    "at needs time": lambda: {"cost": ocp.at(1, y * dx), "time": None, "pde": (y - u) * v * dx},
    "must be a form or a Functional": lambda: {"cost": ocp.at(1, ocp.at(1, y * dx))},
    "start with 0": lambda: {"time": ocp.Time(t, times=[0.1, 1])},
    "either times, or end": lambda: {"time": ocp.Time(t, 1, times=[0, 1])},
    "scheme must be": lambda: {"time": ocp.Time(t, 1, 2, scheme="Crank-Nicolson")},
    "must take 2 UFL scalars": lambda: {"cost": ocp.Functional(lambda a: a, y * dx, u * dx)},
    "does not vary in space": lambda: {"cost": ocp.Functional(lambda a: a * x, y * dx)},
    "must be a plain form": lambda: {"cost": ocp.Functional(abs, ocp.at(1, y * dx))},
    "of the same length": lambda: {"cases": ocp.Cases({c: [1, 2], Constant(0): [1]})},
    "2 positive numbers": lambda: {"cases": ocp.Cases({c: [1, 2]}, [1, 0])},
    "not the state or a control": lambda: {"cases": ocp.Cases({u: [Function(V)]})},
    "one value for each of the 4 steps": lambda: {"cases": ocp.Cases({c: [[1, 2]]})},
    "a control that is not steady": lambda: {"cost": ocp.Dt(u) ** 2 * dx, "steady": u},
    "not linear in a control": lambda: {"cost": ocp.Dt(u**2) ** 2 * dx},
    "data that change in time": lambda: {
        "pde": (ocp.Dt(c * y) - u) * v * dx,
        "time": ocp.Time(t, 1, 2, data={c: [1, 2]}),
    },
    "only linearly": lambda: {"cost": interpolate(u**2, V) * dx},
    "cannot hold their derivatives": lambda: {"bcs": DirichletBC(V, u.dx(0) ** 2, 1)},
    "data lists the state": lambda: {"time": ocp.Time(t, 1, 1, data={Function(V): [y]})},
    "a mesh that differs": lambda: {
        "time": ocp.Time(t, 1, 1, data={LINE.coordinates: [LINE.coordinates.copy(deepcopy=True)]})
    },
}


@pytest.mark.parametrize("words", REFUSED)
def test_refusal(words):
    parts = {"pde": (ocp.Dt(y) - u) * v * dx, "cost": y**2 * dx, "time": ocp.Time(t, 1.0, 4)}
    with pytest.raises(ocp.ProblemError, match=words):
        ocp.Problem(y, u, **parts | REFUSED[words]())
