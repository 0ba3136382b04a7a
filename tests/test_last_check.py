"""The check of each result against plain Firedrake: it catches faults, and only those."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from firedrake import *
from helpers import bundled, poisson, unit_square, with_two_ranks

import ocp
from ocp.checks import check
from ocp.linalg.algebra.matrices import Matrix
from ocp.solvers import Solver


def guarded(**changes):
    """A problem with something of each kind for the check to look at."""
    return poisson(
        unit_square(8),
        bounds=lambda y, u: [
            ocp.Bounds(u, upper=8),
            ocp.Bounds(y, lower=-0.3),
            ocp.Bounds(y + Constant(1e-3) * u, upper=0.1),
        ],
        **{
            "bcs": lambda y, u, v: DirichletBC(
                y.function_space(), Constant(1e-3) * u, "on_boundary"
            )
        }
        | changes,
    )


def corrupt(piece, factor=1.001):
    """Spoil a value that is kept between solves."""
    matrix = piece()
    assert isinstance(matrix, Matrix)
    piece.value = [matrix.scaled(np.full(matrix.shape[0], factor))]


CORRUPTIONS = {
    "A": (lambda model: model.pde.A, "residual of pde"),
    "B": (lambda model: model.pde.B, "residual of pde"),
    "Lyy": (lambda model: model._hessian[0], "the cost is"),
    "Luu": (lambda model: model._hessian[2], "the cost is"),
    "lift": (lambda model: model._dirichlet.lift, "misses its boundary values by .* at x ="),
    "G": (lambda model: model.constraints[1]._Gy, r"Bounds\(.*\) is violated by .* at x ="),
}


@pytest.mark.parametrize("name", with_two_ranks(CORRUPTIONS, "A", "G"))
def test_a_corrupt_block_is_caught_and_dropped(name):
    problem, (piece, message) = guarded(), CORRUPTIONS[name]
    right = ocp.solve(problem)
    corrupt(piece(problem._cache["level"].model), 0.99)
    report, passed = check(problem, None)
    assert not passed and "FAILED" in str(report.values())
    with pytest.raises(ocp.ConvergenceError, match=f"does not confirm.*{message}") as caught:
        ocp.solve(problem)
    assert not caught.value.result.converged
    assert np.array_equal(problem.control.dat.data_ro, right.control.dat.data_ro)
    assert ocp.solve(problem).objective == pytest.approx(right.objective, rel=1e-6)


def test_data_that_changes_during_the_solve_is_caught():
    diffusion = Constant(1)
    problem = poisson(
        unit_square(8),
        pde=lambda y, u, v: diffusion * inner(grad(y), grad(v)) * dx - u * v * ocp.lumped(dx),
    )
    with pytest.raises(ocp.ConvergenceError, match="residual of pde"):
        ocp.solve(problem, monitor=lambda row: diffusion.assign(1.0001))


@dataclass(frozen=True, kw_only=True)
class Careless(Solver):
    """Says that it handles everything, and calls any control optimal."""

    handles = ("control bounds", "state bounds", "NormBound", "IntegralBounds")
    solves: bool = True

    def steps(self, work, z):
        z = work.model.with_control(z, np.full(work.layout.controls, 10.0))
        point = work.equilibrate(z)
        step = work.step(point if self.solves else work.model.linearise(z))
        step.residuals = dict.fromkeys(step.residuals, 0.0)
        yield step
        return step


@pytest.mark.parametrize(
    "message, bounds",
    [
        (r"Bounds\(u\) is violated by 1 at x", lambda y, u: ocp.Bounds(u, upper=9)),
        (r"Bounds\(y\) is violated", lambda y, u: ocp.Bounds(y, upper=0.5)),
        (r"NormBound\(.*\) is violated", lambda y, u: ocp.NormBound(grad(y), 1)),
        ("IntegralBounds is violated by 0.01", lambda y, u: ocp.IntegralBounds(u * dx, 10.01)),
        ("residual of pde", lambda y, u: []),
    ],
)
def test_a_careless_method_is_caught(message, bounds):
    with pytest.raises(ocp.ConvergenceError, match=message):
        ocp.solve(poisson(unit_square(8), bounds=bounds), Careless(solves="pde" not in message))


@dataclass(frozen=True, kw_only=True)
class Content(Careless):
    """Returns a feasible point, perhaps with no adjoint or with a multiplier that is not due."""

    adjoint: bool = True
    multiplier: float = 0.0

    def steps(self, work, z):
        model = work.model
        multipliers = {c: np.full(c.weights.shape, self.multiplier) for c in model.constraints}
        z = work.equilibrate(model.with_control(z, np.ones(work.layout.controls))).z
        z[work.layout.p] *= self.adjoint
        step = work.step(model.linearise(z))
        step.residuals = dict.fromkeys(step.residuals, 0.0)
        step.multipliers = multipliers
        yield step
        return step


@cache
def heated(in_time):
    """A nonlinear problem, so that no wrong derivative can show in a value."""
    V, dl = FunctionSpace(unit_square(4), "CG", 1), ocp.lumped(dx)
    y, u, v = Function(V, name="y"), Function(V, name="u"), TestFunction(V)
    pde = inner(grad(y), grad(v)) * dx + (y**3 - u) * v * dl
    return ocp.Problem(
        y,
        u,
        pde + ocp.Dt(y) * v * dl if in_time else pde,
        ((y - 1) ** 2 + 1e-2 * u**2) * dl,
        DirichletBC(V, 0, "on_boundary"),
        [ocp.Bounds(u, 0, 3), ocp.Bounds(y, upper=2)],
        time=ocp.Time(Constant(0), 1.0, 3, order=2) if in_time else None,
    )


@pytest.mark.parametrize("in_time", with_two_ranks([False, True], True))
def test_a_feasible_point_that_is_not_optimal_is_caught(in_time):
    problem = heated(in_time)
    problem.control.assign(-1)  # so that the start promises nothing
    for options, message in (
        ({}, "solution: the projected gradient has"),
        ({"adjoint": False}, "the adjoint equation has"),
        ({"multiplier": 1.0}, r"Bounds\(y\) has a multiplier where it is inactive, worth"),
        ({"multiplier": -1.0}, "worth inf"),
    ):
        with pytest.raises(ocp.ConvergenceError, match=message):
            ocp.solve(problem, Content(**options))


@pytest.mark.parametrize("in_time", with_two_ranks([False, True], False))
@pytest.mark.parametrize("block, message", [("cost", "adjoint equation"), ("B", "gradient")])
def test_a_wrong_derivative_is_caught(in_time, block, message):
    problem = heated(in_time)
    right = ocp.solve(problem)
    model = problem._cache["level"].model
    if block == "cost":
        gradient = model._cost.gradient
        model._cost.gradient = lambda: 1.002 * gradient()
    else:
        compute = model.pde.B.compute
        model.pde.B.compute = lambda: (B := compute()).scaled(np.full(B.shape[0], 1.002))
        model.pde.B.value = []
    with pytest.raises(ocp.ConvergenceError, match=f"solution: the solver's {message} differs"):
        ocp.solve(problem)
    assert ocp.solve(problem).objective == pytest.approx(right.objective)


@pytest.mark.parametrize("in_time", [False, True])
def test_a_bound_that_the_solver_takes_too_tight_is_caught(in_time):
    problem = heated(in_time)
    ocp.solve(problem)
    box = problem._cache["level"].model.box
    box.refresh = lambda: None
    box.upper = 0.9 * box.upper
    box._intervals = dict.fromkeys(box._intervals, (box.lower, box.upper))
    with pytest.raises(ocp.ConvergenceError, match=r"multiplier where it is inactive by 0\.3 at"):
        ocp.solve(problem)


def scaled(state, equation, cost, target=1.0, offset=0.0, lower=None):
    V, dl = FunctionSpace(unit_square(8), "CG", 1), ocp.lumped(dx)
    y, u, v = Function(V).assign(3 * state), Function(V).assign(3), TestFunction(V)
    state, equation, cost, goal = map(Constant, (state, equation, cost, offset + target * state))
    return ocp.Problem(
        y,
        u,
        equation * (inner(grad(y), grad(v)) / state * dx - u * v * dl),
        cost * (((y - goal) / state) ** 2 + 1e-3 * u**2) * dl,
        DirichletBC(V, offset, "on_boundary"),
        ocp.Bounds(u, lower, 20),
    )


@pytest.mark.parametrize("solver", [ocp.SemismoothNewton, ocp.InteriorPoint])
def test_right_results_pass_in_any_units(solver):
    reference = ocp.solve(scaled(1, 1, 1)).objective
    for units in np.ndindex(2, 2, 2):
        state, equation, cost = 1e-6 * 1e12 ** np.array(units)
        result = ocp.solve(scaled(state, equation, cost), solver())
        assert result.objective / cost == pytest.approx(reference, rel=1e-7)
    assert ocp.solve(scaled(1, 1, 1, offset=1e5), solver()).objective == pytest.approx(
        reference, rel=1e-6
    )
    assert ocp.solve(scaled(1, 1, 1, target=0), solver()).objective < 1e-20  # all vanishes
    for options in ({"rtol": 0.3}, {"rtol": 0, "atol": 1e-2}, {"rtol": 1e-13}):
        assert ocp.solve(scaled(1, 1, 1), solver(**options)).converged


def test_a_state_that_a_bound_makes_vanish_passes():
    assert ocp.solve(scaled(1, 1, 1, target=-1, lower=0)).objective == pytest.approx(1)


@pytest.mark.parametrize(
    "solver", [ocp.MoreauYosida(gammas=[1.0]), ocp.SmoothedBarrier(epsilon=1e-2)], ids=type
)
def test_a_violation_that_was_asked_for_passes(solver):
    problem = bundled("state_obstacle", 8)
    assert ocp.solve(problem, solver).residuals["violation"] > 1e-3
