"""Which algorithm runs, and what the history says of it."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from class_problems import clashing
from firedrake import *
from helpers import bundled, own_rows, poisson, with_two_ranks
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import agrees
from random_problems import random_problem, square

import ocp
from ocp.linalg.algebra.vectors import Ranks
from ocp.linalg.newton import damped_newton
from ocp.solvers.safeguard.controller import TRANSITIONS

PUBLISHED = {
    ocp.SemismoothNewton: "control_bound",
    ocp.InteriorPoint: "control_bound",
    ocp.MoreauYosida: "state_obstacle",
    ocp.SmoothedBarrier: "state_obstacle",
}


def methods(result):
    return [row["method"] for row in own_rows(result)]


@pytest.mark.parametrize("method", with_two_ranks(list(PUBLISHED), ocp.MoreauYosida))
def test_the_published_algorithm_runs_alone(method):
    alone, guarded = (
        ocp.solve(bundled(PUBLISHED[method], 16), method(safeguard=s)) for s in (False, True)
    )
    assert set(methods(alone)) == {method.__name__}
    assert alone.objective == pytest.approx(guarded.objective, rel=method.rtol + 1e-8)


def test_the_ulbrichs_algorithm_can_run_on_a_control_in_the_operator():
    guarded = ocp.solve(bundled("coefficient", 8), ocp.InteriorPoint())
    assert set(methods(guarded)) == {"Descent"} and "operator" in guarded.history[0]["note"]
    alone = ocp.solve(bundled("coefficient", 8), ocp.InteriorPoint(safeguard=False))
    assert set(methods(alone)) == {"InteriorPoint"}
    assert alone.objective == pytest.approx(guarded.objective, rel=1e-7)


def test_without_the_safeguard_a_failure_raises():
    def outside():
        problem = bundled("state_obstacle", 8)
        problem.control.assign(-10)
        return problem

    assert methods(ocp.solve(outside(), ocp.SmoothedBarrier()))[0] == "Descent"
    with pytest.raises(ocp.ConvergenceError, match=r"not strictly inside.*safeguard"):
        ocp.solve(outside(), ocp.SmoothedBarrier(safeguard=False))


@pytest.mark.mpi
def test_each_change_has_a_note():
    history = ocp.solve(clashing(square(8, 1))).history
    assert {row["method"] for row in history} == {"MoreauYosida", "Descent"}
    for before, row in pairwise(history):
        changed = any(before[key] != row[key] for key in ("method", "level", "linear_solver"))
        assert row["note"] or not changed


def test_a_coarse_mesh_that_fails_leaves_a_note():
    """The control acts only at nodes that the coarse mesh does not have."""
    mesh = square(2, 1)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    reach = Function(V).interpolate(conditional(abs(sin(2 * pi * x[0])) > 0.5, 1, 0))
    problem = poisson(
        mesh,
        bounds=lambda y, u: ocp.IntegralBounds(y * dx, lower=0.5),
        pde=lambda y, u, v: inner(grad(y), grad(v)) * dx - reach * u * v * ocp.lumped(dx),
    )
    assert "coarser mesh failed" in own_rows(ocp.solve(problem))[0]["note"]


@settings(max_examples=12)
@given(
    seed=st.integers(0, 10**6),
    kinds=st.sets(st.sampled_from(["control", "state", "gradient", "integral", "L1"])),
)
def test_the_descent_agrees_with_clarabel(seed, kinds):
    problem = random_problem(seed, square(12), "lumped", sorted(kinds))
    assert set(methods(agrees(problem, ocp.Descent(), 2e-6, control=None))) == {"Descent"}


def test_the_manual_has_each_transition():
    page = (Path(__file__).parent.parent / "docs/mathematics.md").read_text()
    listed = re.findall(r"^\|.*\| `([A-Z]+)`[^|]*\|$", page, re.MULTILINE)
    assert listed == [row.following.name for row in TRANSITIONS]


class Arctangent:
    """Full Newton steps diverge from any start that is more than 1.4 from the root."""

    ranks, root = Ranks(COMM_SELF), np.array([1.0, -2.0])

    def residual(self, x):
        return np.arctan(x - self.root)

    def norm(self, residual):
        return np.abs(residual).sum()

    def linearised(self, x):
        return lambda _, residual: -residual * (1 + (x - self.root) ** 2)


@given(st.integers(-100, 100), st.integers(-100, 100))
def test_damped_newton_converges_from_afar(a, b):
    assert damped_newton(Arctangent(), np.array([a, b]) / 3) == pytest.approx(
        Arctangent.root, rel=1e-9
    )
