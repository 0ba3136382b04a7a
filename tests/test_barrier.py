import numpy as np
import pytest
from barrier_tables import FIXED, VARIABLE, fixed_run, variable_run
from firedrake import *
from helpers import J64, bundled, largest, poisson, smallest, unit_square
from hypothesis import given
from hypothesis import strategies as st
from oracle import agrees
from random_problems import random_problem, square
from scipy.special import logsumexp

import ocp
from ocp.linalg.algebra.vectors import Ranks
from ocp.solvers import Workspace
from ocp.solvers.barrier.function import Barrier, Weights
from ocp.solvers.barrier.minimum import Gaps, smoothed_minimum
from ocp.solvers.driver.levels import Level
from ocp.solvers.globalisation.regularisation import Regularisation


@given(
    st.lists(st.floats(-1e3, 1e3, allow_subnormal=False), min_size=1, max_size=20),
    st.floats(-9, 2, allow_subnormal=False),
)
def test_smoothed_minimum(gaps, exponent):
    gaps, epsilon, weights = np.array(gaps), 10.0**exponent, np.full(len(gaps), 1 / len(gaps))
    value, pi = smoothed_minimum(Ranks(COMM_SELF), gaps, weights, epsilon)
    assert value == pytest.approx(-epsilon * logsumexp(-gaps / epsilon, b=weights), abs=1e-11)
    assert gaps.min() - 1e-11 <= value <= gaps.min() + epsilon * np.log(len(gaps)) + 1e-11
    assert pi.sum() == pytest.approx(1)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "weights", [Weights(0.05, 1, 3.0, 2.0, 2.0), Weights(0.05, 1, 3.0, 2.0, None, 1.5, 0.1)]
)
def test_taylor_remainders_of_the_barrier(weights):
    level = Level.of(poisson(unit_square(8), bounds=lambda y, u: ocp.Bounds(y, -0.2, 0.3)))
    model, layout, ranks = level.model, level.model.layout, level.model.ranks
    model.refresh()
    work = Workspace(model, level.system(ocp.SmoothedBarrier()), 1e-9, 0)
    rng = np.random.default_rng(COMM_WORLD.rank)
    z, d = (
        layout.join(*(0.1 * rng.random(n) for n in (layout.states, layout.controls))) for _ in "zd"
    )
    gaps = Gaps(model, z)
    here = Barrier(work, gaps, weights, model.linearise(z))
    here.factor(Regularisation(work))
    slope, bend = ranks.dot(here.gradient(), d), here.scale * work.system.curvature(d)
    t = np.array([0.005, 0.0025, 0.00125])
    change = (
        np.array([Barrier(work, gaps, weights, model.linearise(z + s * d)).value() for s in t])
        - here.value()
    )
    for remainder, order in ((change - t * slope, 2), (change - t * slope - t**2 * bend / 2, 3)):
        assert np.log2(remainder[:-1] / remainder[1:]) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("epsilon", [1e-2, 1e-3, 1e-4, 1e-5])
def test_coarse_versions_of_the_published_tables(epsilon):
    for run, table in ((fixed_run, FIXED), (variable_run, VARIABLE)):
        (steps, margin), result = (
            table["state_obstacle"][epsilon],
            run("state_obstacle", unit_square(64), epsilon),
        )
        assert result.iterations <= steps + 3
        assert result.history[-1]["margin"] == pytest.approx(margin, rel=0.1)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "options", [{}, {"nested": False}, {"version": "A"}, {"case": "II"}], ids=str
)
def test_defaults_are_accurate_feasible_and_quick(options):
    result = ocp.solve(bundled("state_obstacle", 64), ocp.SmoothedBarrier(**options))
    assert result.objective == pytest.approx(J64["state_obstacle"], rel=1e-4)
    assert smallest(result.state) > -0.01 and result.iterations <= 45


@pytest.mark.mpi
@pytest.mark.parametrize(
    "name, n", [("state_obstacle", 64), ("semilinear", 64), ("state_dirac", 16), ("elasticity", 4)]
)
def test_tight_tolerance_agrees_with_the_penalty(name, n):
    def problem():
        whole = bundled(name, n)
        return ocp.Problem(
            whole.state, whole.control, whole.pde, whole.cost, whole.bcs, whole.constraints[-1]
        )

    result, reference = ocp.solve(problem(), ocp.SmoothedBarrier(rtol=5e-7)), ocp.solve(problem())
    assert result.objective == pytest.approx(reference.objective, rel=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_random_two_sided_bounds_agree_with_clarabel(seed):
    problem = random_problem(seed, square(12), ["lumped", "consistent", "DG0"][seed % 3], ["state"])
    agrees(problem, ocp.SmoothedBarrier(), 1e-4, control=None)


@pytest.mark.parametrize("kind", ["neumann", "dirichlet"])
def test_boundary_control_from_an_infeasible_start(kind):
    whole = bundled(kind, 16)
    y = whole.state
    bounds = ocp.Bounds(y, 0.1, 0.4, ds(2)) if kind == "neumann" else ocp.Bounds(y, 1.0, 3.5)
    problem = ocp.Problem(y, whole.control, whole.pde, whole.cost, whole.bcs, bounds)
    result = agrees(problem, ocp.SmoothedBarrier(), 1e-4, control=None)
    assert result.history[0]["kind"] == "start" and result.history[-1]["margin"] > 0


def test_a_bound_that_touches_the_dirichlet_data():
    result, reference = (
        ocp.solve(poisson(unit_square(16), bounds=lambda y, u: ocp.Bounds(y, upper=0)), solver)
        for solver in (ocp.SmoothedBarrier(), ocp.MoreauYosida())
    )
    assert result.objective == pytest.approx(reference.objective, rel=1e-4)
    assert largest(result.state) <= 0


@pytest.mark.mpi
@pytest.mark.parametrize("epsilon", [1e-4, 1e-9])
def test_fixed_epsilon_with_estimated_weights(epsilon):
    result = ocp.solve(bundled("state_obstacle", 16), ocp.SmoothedBarrier(epsilon=epsilon))
    assert 1 < (-0.01 - smallest(result.state)) / epsilon < np.log(16**2)


@pytest.mark.parametrize("options", [{"epsilon": 1e-2}, {"final_epsilon": 1e-3}], ids=str)
def test_short_steps_keep_the_decrement_below_theta(options):
    result = ocp.solve(
        bundled("state_obstacle", 8), ocp.SmoothedBarrier(short_steps=True, **options)
    )
    taken = [row for row in result.history if row["step"]]
    assert len(taken) > 50 and all(row["step"] == 1 and row["decrement"] <= 0.25 for row in taken)
    if "epsilon" in options:
        long = ocp.solve(bundled("state_obstacle", 8), ocp.SmoothedBarrier(**options))
        assert result.objective == pytest.approx(long.objective, rel=1e-4)


@pytest.mark.parametrize("solver", [ocp.MoreauYosida(), ocp.SmoothedBarrier()], ids=type)
def test_a_bound_that_alone_moves_the_optimum_from_zero(solver):
    problem = poisson(
        unit_square(8),
        bounds=lambda y, u: ocp.Bounds(y, lower=0.1, where=ds(1)),
        cost=lambda y, u, v: (y**2 + u**2) * dx,
        pde=lambda y, u, v: (inner(grad(y), grad(v)) + y * v - u * v) * dx,
        bcs=lambda y, u, v: None,
    )
    agrees(problem, solver, 1e-4, control=None)


def test_infeasible_bounds_end_the_search_for_a_start():
    x, y = SpatialCoordinate(unit_square(8))
    problem = poisson(
        unit_square(8),
        bounds=lambda state, u: ocp.Bounds(
            state, 1 - 40 * ((x - 0.25) ** 2 + (y - 0.75) ** 2), 1.05
        ),
    )
    a = Function(FunctionSpace(problem.mesh, "R", 0))
    pde, cost = (replace(form, {problem.control: a}) for form in (problem.pde, problem.cost))
    with pytest.raises(ocp.ConvergenceError, match="looks infeasible"):
        ocp.solve(
            ocp.Problem(problem.state, a, pde, cost, problem.bcs, problem.constraints),
            ocp.SmoothedBarrier(),
        )
