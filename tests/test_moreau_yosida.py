import numpy as np
import pytest
from firedrake import *
from helpers import (
    J64,
    bundled,
    largest,
    own_rows,
    poisson,
    routes,
    smallest,
    steps_for,
    unit_square,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import agrees
from random_problems import random_problem, square

import ocp

PUBLISHED = ocp.MoreauYosida(nested=False, gammas=[10.0**k for k in range(9)])
FLAT = ocp.MoreauYosida(nested=False)


@pytest.mark.parametrize("n", [32, 64, 128])
def test_step_counts(n):
    result = ocp.solve(bundled("state_and_control", n), PUBLISHED)
    assert np.all(np.array(steps_for(result, "gamma")) <= 1 + np.array([4, 3, 5, 6, 6, 6, 5, 5, 5]))
    assert n == 32 or routes(result) == {"geometric multigrid"}
    assert max(row["krylov"] for row in result.history) <= 25
    assert ocp.solve(bundled("state_and_control", n), FLAT).iterations < 45
    assert max(steps_for(ocp.solve(bundled("gradient_bound", n), PUBLISHED), "gamma")) <= 10


def test_dirichlet_control_has_flat_counts_when_nested():
    assert all(ocp.solve(bundled("dirichlet", n)).iterations <= 5 for n in (64, 128))


@pytest.mark.mpi
def test_violation_is_measured_independently():
    y = ocp.solve(bundled("state_obstacle", 64)).state
    assert -0.01 - smallest(y) < 1e-6 * (largest(y) - smallest(y))
    y = ocp.solve(bundled("gradient_bound", 32)).state
    slope = Function(FunctionSpace(y.function_space().mesh(), "DG", 0)).interpolate(
        sqrt(dot(grad(y), grad(y)))
    )
    assert 0.1 <= largest(slope) < 0.1 * (1 + 1e-6)


@pytest.mark.mpi
def test_dirac_multiplier():
    errors = []
    for n in (16, 32, 64):
        problem = bundled("state_dirac", n)
        result, x = ocp.solve(problem), SpatialCoordinate(problem.mesh)
        multiplier = result.multiplier(problem.constraints[0])
        errors.append((abs(result.objective - 6.25 / pi), abs(assemble(multiplier * dx) + 1)))
        assert assemble(abs(multiplier) * sqrt(dot(x, x)) * ocp.lumped(dx)) < 1 / n
    assert np.all(np.array(errors[1:]) < 0.4 * np.array(errors[:-1])) and max(errors[-1]) < 5e-3


@pytest.mark.mpi
@pytest.mark.parametrize("option", ["shift", "lifting"])
def test_options_reach_the_same_optimum(option):
    result = ocp.solve(
        bundled("state_obstacle", 64), ocp.MoreauYosida(nested=False, **{option: True})
    )
    assert result.objective == pytest.approx(J64["state_obstacle"], rel=1e-6)
    assert {"gamma", "violation", "violated", "active", "control_residual"} <= set(
        own_rows(result)[-1]
    )


def test_the_shift_reaches_feasibility_at_a_moderate_gamma():
    plain, shifted = (
        ocp.solve(bundled("state_dirac", 16), ocp.MoreauYosida(gammas=[1e5] * 12, shift=shift))
        for shift in (False, True)
    )
    assert shifted.residuals["violation"] < 1e-7 < 1e-4 < plain.residuals["violation"]


@settings(max_examples=30)
@given(
    seed=st.integers(0, 10**6),
    control=st.sampled_from(["lumped", "consistent", "DG0"]),
    kinds=st.sets(st.sampled_from(["control", "state", "gradient", "integral", "L1"]), min_size=2),
    shift=st.booleans(),
)
def test_random_problems_agree_with_clarabel(seed, control, kinds, shift):
    problem = random_problem(seed, square(12), control, sorted(kinds))
    agrees(problem, ocp.MoreauYosida(shift=shift), 1e-6, control=None)


@pytest.mark.mpi
@pytest.mark.parametrize("nested", [True, False])
def test_gamma_is_capped_where_the_active_sets_meet(nested):
    capped, plain = (
        ocp.solve(bundled("state_and_control", 64), ocp.MoreauYosida(shift=shift, nested=nested))
        for shift in (None, False)
    )
    assert capped.history[-1]["gamma"] < 0.1 * plain.history[-1]["gamma"]
    for result in (capped, plain):
        assert result.objective == pytest.approx(J64["state_and_control"], rel=1e-6)
        assert result.residuals["violation"] <= 5e-7


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), kinds=st.sets(st.sampled_from(["integral", "L1"])))
def test_random_nested_problems_with_both_bounds_agree_with_clarabel(seed, kinds):
    problem = random_problem(seed, square(8, 1), "lumped", ["control", "state", *sorted(kinds)])
    agrees(problem, None, 1e-6, control=None)


def test_a_warm_start_that_has_become_infeasible_says_so():
    mesh, floor = unit_square(32), Constant(0.01)
    x, y = SpatialCoordinate(mesh)
    bump = floor * (1 - 40 * ((x - 0.25) ** 2 + (y - 0.75) ** 2))
    problem = poisson(mesh, bounds=lambda y, u: [ocp.Bounds(u, -1, 1), ocp.Bounds(y, lower=bump)])
    ocp.solve(problem)
    floor.assign(1)
    with pytest.raises(ocp.ConvergenceError, match="looks infeasible") as caught:
        ocp.solve(problem)
    assert caught.value.result.iterations < 100


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["state", "gradient", "boundary flux", "integral", "ball"])
def test_multiplier_is_the_derivative_of_the_optimal_cost(kind):
    mesh, bound, dl = unit_square(16), Constant(0.2), ocp.lumped(dx)
    make, measure = {
        "state": (lambda y, u: ocp.Bounds(y, upper=bound), dl),
        "gradient": (lambda y, u: ocp.NormBound(grad(y), 5 * bound), dx),
        "boundary flux": (
            lambda y, u: ocp.NormBound(dot(grad(y), FacetNormal(mesh)), 5 * bound, ds(3)),
            ds(3),
        ),
        "integral": (lambda y, u: ocp.IntegralBounds(50 * y * dx + u * dx, upper=bound), None),
        "ball": (lambda y, u: ocp.IntegralBounds(u**2 * dl, upper=bound), None),
    }[kind]
    problem = poisson(mesh, bounds=make)
    bound.assign(-3.0 if kind == "integral" else 0.2)
    result = ocp.solve(problem, ocp.MoreauYosida(rtol=1e-9))
    multiplier = result.multiplier(problem.constraints[0])
    mass = multiplier if measure is None else assemble(multiplier * measure)
    bound.assign(float(bound) + 1e-4)
    slope = (result.objective - ocp.solve(problem, ocp.MoreauYosida(rtol=1e-9)).objective) / 1e-4
    assert mass > 0 and slope == pytest.approx(
        mass * (5 if "NormBound" in repr(problem) else 1), rel=3e-3
    )


@pytest.mark.mpi
@pytest.mark.parametrize(
    "solver", [ocp.MoreauYosida(), ocp.MoreauYosida(shift=True)], ids=["path", "shift"]
)
def test_infeasible_constraints_say_so_and_where(solver):
    mesh = unit_square(16)
    x, y = SpatialCoordinate(mesh)
    floor = 1 - 40 * ((x - 0.25) ** 2 + (y - 0.75) ** 2)
    problem = poisson(mesh, bounds=lambda y, u: [ocp.Bounds(u, -1, 1), ocp.Bounds(y, lower=floor)])
    with pytest.raises(
        ocp.ConvergenceError, match=r"infeasible: Bounds\(y\).*\(0.25, 0.75\)"
    ) as caught:
        ocp.solve(problem, solver)
    assert caught.value.result.iterations < 60 and norm(problem.control) == 0
