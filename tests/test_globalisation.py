"""Nonconvex problems, poor starts, and what counts as a minimum."""

import numpy as np
import pytest
from firedrake import *
from helpers import DIRECT, bundled, forward_cost, largest, poisson, smallest, unit_square
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import Program
from random_problems import smooth, square
from scipy.optimize import brentq

import ocp

METHODS = [ocp.SemismoothNewton(), ocp.InteriorPoint(), ocp.MoreauYosida()]
dl = ocp.lumped(dx)


def rod(law, lower=None, upper=None, cap=None):
    """−law(k) y″ = 2 has y = x(1 − x)/law(k), which P2 holds exactly. The data have law = 1/4."""
    mesh = UnitIntervalMesh(4)
    V, (x,) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    y, v, k = Function(V), TestFunction(V), Function(FunctionSpace(mesh, "R", 0))
    pde, cost = (law(k) * y.dx(0) * v.dx(0) - 2 * v) * dx, (y - 4 * x * (1 - x)) ** 2 * dx
    bounds = [ocp.Bounds(k, lower, upper)] if cap is None else [ocp.Bounds(y, upper=cap)]
    return ocp.Problem(y, k, pde, cost, DirichletBC(V, 0, "on_boundary"), bounds)


@pytest.mark.parametrize("solver", METHODS, ids=type)
@pytest.mark.parametrize("start", [1e-4, 3.0, 1e4])
def test_one_parameter_between_wide_bounds(solver, start):
    problem = rod(lambda k: k, 1e-6, 1e6)
    problem.control.assign(start)
    assert float(ocp.solve(problem, solver).control) == pytest.approx(0.25, rel=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize("solver", [*METHODS, ocp.SmoothedBarrier()], ids=type)
def test_a_step_to_where_a_form_is_undefined_is_shortened(solver):
    problem = rod(sqrt, cap=2.0 if isinstance(solver, ocp.SmoothedBarrier) else None)
    problem.control.assign(9)
    result = ocp.solve(problem, solver)
    assert float(result.control) == pytest.approx(1 / 16, rel=1e-4)
    assert min(row["step"] for row in result.history) < 1


@pytest.mark.parametrize("solver", [*METHODS, ocp.SmoothedBarrier()], ids=type)
def test_a_start_on_a_maximum_is_left(solver):
    problem = rod(
        lambda k: 1 / (1 + k**2), cap=2.0 if isinstance(solver, ocp.SmoothedBarrier) else None
    )
    assert abs(float(ocp.solve(problem, solver).control)) == pytest.approx(3**0.5, rel=1e-4)


def wells(mesh, data):
    """A potential with many wells, in a control that is bounded and has a budget."""
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    pde = inner(grad(y), grad(v)) * dx + (y**3 + (2 + sin(3 * u)) * y - 30) * v * dl
    cost = ((y - data) ** 2 + 1e-2 * (cos(5 * u) + 0.1 * (u - data) ** 2)) * dl
    constraints = [ocp.Bounds(u, -4, 4), ocp.IntegralBounds(u * dl, upper=3.0)]
    return ocp.Problem(y, u, pde, cost, DirichletBC(V, 0, 1), constraints)


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), levels=st.integers(0, 1), solver=st.sampled_from(METHODS))
def test_no_result_costs_more_than_a_feasible_start(seed, levels, solver):
    """The second start is a local minimum, slightly disturbed, so that little is left to gain."""
    mesh, rng = square(6 >> levels, levels), np.random.default_rng(seed)
    V = FunctionSpace(mesh, "CG", 1)
    data, start = smooth(V, rng), smooth(V, rng)
    for disturbance in (0.0, 1e-2):
        problem = wells(mesh, data)
        noise = disturbance * rng.standard_normal(V.dim())
        problem.control.dat.data[:] = np.clip(start.dat.data_ro + noise, -3, 3)
        before = forward_cost(problem)
        problem.state.assign(0)
        result = ocp.solve(problem, solver)
        assert forward_cost(problem) == pytest.approx(result.objective, rel=1e-6)
        assert result.objective <= before * (1 + 1e-6)
        start = result.control


@pytest.mark.mpi
def test_a_coarse_mesh_that_finds_a_worse_minimum_is_overruled():
    """Only the fine mesh can hold this start, whose nodes lie in alternate wells."""
    mesh = square(3, 1)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    data = Function(V).interpolate(2 - cos(6 * pi * x[0]))
    problem = wells(mesh, data)
    problem.control.assign(data)
    best = ocp.solve(problem, ocp.SemismoothNewton(nested=False))
    again = wells(mesh, data)
    again.control.assign(best.control)
    result = ocp.solve(again)
    assert result.history[0]["level"] == 0 and result.objective <= best.objective * (1 + 1e-9)


@pytest.mark.mpi
def test_a_diffusion_that_vanishes_at_the_zero_state():
    def problem():
        def pde(y, u, v):
            return inner(grad(y), grad(y)) * inner(grad(y), grad(v)) * dx - (20 + u) * v * dl

        return poisson(UnitIntervalMesh(11), 1e-2, pde=pde)

    cold, warm = problem(), problem()
    (x,) = SpatialCoordinate(warm.mesh)
    warm.state.interpolate(x * (1 - x) * (3 + x))
    solve(warm.pde == 0, warm.state, warm.bcs, solver_parameters={"snes_linesearch_type": "bt"})
    assert ocp.solve(cold).objective == pytest.approx(ocp.solve(warm).objective, rel=1e-8)


@pytest.mark.parametrize("solver", METHODS[:2], ids=type)
def test_a_start_whose_equation_has_no_solution(solver):
    def problem():
        def pde(y, u, v):
            return inner(grad(y), grad(v)) * dx - (20 * exp(y) + u) * v * dl

        return poisson(unit_square(8), pde=pde)

    far, near = problem(), problem()
    near.control.assign(-20)
    with pytest.raises(ConvergenceError):
        solve(far.pde == 0, far.state, far.bcs, solver_parameters=DIRECT)
    far.state.assign(0)
    assert ocp.solve(far, solver).objective == pytest.approx(ocp.solve(near).objective, rel=1e-8)


@pytest.mark.mpi
@pytest.mark.parametrize("solver", METHODS[:2], ids=type)
def test_minimisers_that_are_not_unique(solver):
    """Only the product counts. Its best value leaves a cost, or for the second target none."""
    mesh = UnitIntervalMesh(4)
    V, R, (x,) = FunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "R", 0), SpatialCoordinate(mesh)
    y, v, a, b, tilt = Function(V), TestFunction(V), Function(R), Function(R), Constant(0)
    pde = (y.dx(0) * v.dx(0) - 2 * a * b * v) * dx
    cost = (y - 3 * x * (1 - x) - tilt * (x - 0.5)) ** 2 * dx
    for value in (1.0, 0.0):
        tilt.assign(value), a.assign(0.1), b.assign(-2)
        problem = ocp.Problem(y, [a, b], pde, cost, DirichletBC(V, 0, "on_boundary"))
        assert ocp.solve(problem, solver).objective == pytest.approx(value / 12, abs=1e-13)
        assert float(a) * float(b) == pytest.approx(3, rel=1e-6)


@pytest.mark.parametrize("solver", METHODS[:2], ids=type)
def test_zero_curvature_is_not_negative(solver):
    """With a consistent mass, the boundary's controls add nothing that the others cannot do."""
    problem = poisson(
        unit_square(8),
        pde=lambda y, u, v: (inner(grad(y), grad(v)) - u * v) * dx,
        cost=lambda y, u, v: (y - 1) ** 2 * dx,
    )
    result, V = ocp.solve(problem, solver), problem.state.function_space()
    nearest = project(Constant(1), V, bcs=problem.bcs, solver_parameters=DIRECT)
    assert result.objective == pytest.approx(assemble((nearest - 1) ** 2 * dx), rel=1e-8)


@pytest.mark.parametrize("alpha", [1e-4, 1e-7])
def test_a_quadratic_budget_with_both_kinds_of_bound(alpha):
    """The budget's multiplier acts as more control cost, which Clarabel can be given."""

    def problem(alpha, *more):
        def bounds(y, u):
            budget = [ocp.IntegralBounds(u**2 * dl, upper=limit) for limit in more]
            return [ocp.Bounds(u, -6, 4), ocp.Bounds(y, -0.03, 0.02), *budget]

        return poisson(unit_square(12), alpha, bounds)

    def spent(price):
        cost, (_, control) = Program(priced := problem(alpha + 2 * price)).solve()
        priced.control.dat.data[:] = control
        return assemble(priced.control**2 * dl), cost

    price = brentq(lambda price: spent(price)[0] - 2.0, 1e-5, 1.0, rtol=1e-5)
    result = ocp.solve(problem(alpha, 2.0))
    assert result.objective == pytest.approx(spent(price)[1] - 2.0 * price, rel=1e-6)
    assert result.multiplier(2) == pytest.approx(price, rel=1e-3) and result.iterations <= 45


@pytest.mark.mpi
def test_a_design_beats_its_start_and_keeps_its_volume():
    problem = bundled("topology", 8)
    before, result = forward_cost(problem), ocp.solve(problem)
    assert result.objective < 0.5 * before and 0 <= smallest(result.control) < 0.01
    assert largest(result.control) == pytest.approx(1, abs=1e-6)
    assert assemble(result.control * dx) == pytest.approx(0.35, rel=1e-8)


def test_material_parameters_are_recovered():
    result = ocp.solve(bundled("material_fit", 8))
    assert [float(a) for a in result.control] == pytest.approx([15, 4e-3, 40], rel=1e-5)


def test_an_inversion_fits_its_data_to_the_noise():
    result = ocp.solve(bundled("inversion", 16))
    x1, x2 = SpatialCoordinate(result.state.function_space().mesh())
    truth = 1.2 * exp(-25 * ((x1 - 0.3) ** 2 + (x2 - 0.6) ** 2))
    assert 10 < result.objective < 60  # about half the number of sensors
    assert assemble((result.control - truth) ** 2 * dx(degree=4)) < 0.25 * assemble(
        truth**2 * dx(degree=4)
    )


def test_a_state_that_overflows_gives_way_to_zero():
    """A steep exponential overflows at the given state, and at a random one too."""

    def pde(y, u, v):
        return inner(grad(y), grad(v)) * dx + (sinh(1000 * y) - u) * v * ocp.lumped(dx)

    problem = poisson(unit_square(4), pde=pde)
    expected = ocp.solve(problem).objective
    problem.state.assign(1)
    problem.control.assign(0)
    assert ocp.solve(problem).objective == pytest.approx(expected, rel=1e-8)
