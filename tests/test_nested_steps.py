"""From a coarser mesh's solution, few Newton steps remain, and they reach the same optimum."""

import numpy as np
import pytest
import scipy.sparse as sp
from class_problems import CASES, both, clashing, smooth_bounded, source, state, unit_mesh, waves
from firedrake import Constant, grad
from helpers import bundled, own_rows, unit_square
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import agrees
from test_newton_system import distributed, laplacian, owned, share

import ocp
from ocp.linalg.algebra.blocks import Blocks, Structure
from ocp.linalg.algebra.matrices import Matrix
from ocp.linalg.algebra.vectors import Layout
from ocp.linalg.kkt import band_relaxation
from ocp.solvers.descent import relaxation


@pytest.mark.mpi
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), gamma=st.sampled_from([1e2, 1e6]), consistent=st.booleans())
def test_band_relaxation_solves_the_bounded_problem_in_its_band(seed, gamma, consistent):
    """One changed node in a small grid, where the band is all of it."""
    rng, A, own = np.random.default_rng(seed), laplacian(4), share(16)
    M = (sp.eye_array(16) + consistent * abs(A) / 8) / 4
    blocks = [distributed(block, own) for block in (A, -M, M, M)]
    ranks, none = blocks[0].ranks, np.zeros(own.size, bool)
    zero, residual = Matrix(ranks, blocks[0].shape), rng.normal(size=48)
    structure = Structure(ranks, Layout(own.size, own.size), none, zero, none, elliptic=True)
    bounds = band_relaxation.NodalBounds(*np.outer([-0.3, 0.3, gamma, gamma, -50, 50], ~none))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(band_relaxation, "LARGEST_BAND", 1)
        patch.setattr(band_relaxation, "REDUCTION", 1e-9)
        patch.setattr(band_relaxation, "MOST_SWEEPS", 5000)
        sweeps = band_relaxation.BandRelaxation(structure, Blocks(*blocks[:3], zero, blocks[3]))
        step = sweeps.step(sweeps.band(owned(residual, own), bounds, own == 5))
    y, u, p = np.hstack(ranks.comm.allgather(step.reshape(3, -1)))
    ry, ru, rp = residual.reshape(3, -1)
    assert np.abs(rp + A @ y - M @ u).max() < 1e-6
    assert np.abs(ry + M @ y + A @ p + gamma * (y - np.clip(y, -0.3, 0.3))).max() < 1e-5
    assert np.abs(u - np.clip(u - (ru + M @ u - M @ p), -50, 50)).max() < 1e-6


@pytest.mark.parametrize("make", [pytest.param(state, marks=pytest.mark.mpi), both])
def test_relaxing_the_edges_saves_newton_steps(make, monkeypatch):
    settled = ocp.solve(make(unit_square(128)))
    monkeypatch.setattr(band_relaxation.BandRelaxation, "suits", lambda *_: False)
    plain = ocp.solve(make(unit_square(128)))
    assert settled.objective == pytest.approx(plain.objective, rel=1e-7)
    assert settled.iterations <= min(6, 0.7 * plain.iterations)


@pytest.mark.mpi
def test_a_bang_bang_control_needs_no_descent_when_nested():
    make = source(lambda y, u: ocp.Bounds(u, -2, 2), alpha=0)
    nested, flat = (
        ocp.solve(make(unit_square(64)), ocp.SemismoothNewton(nested=n)) for n in (True, False)
    )
    assert nested.iterations <= 8 and nested.objective == pytest.approx(flat.objective, rel=1e-9)


def test_proximal_steps_are_not_given_up_while_their_term_falls():
    result = ocp.solve(CASES["bang-0"].problem(unit_mesh(2, 128)))
    assert {row["method"] for row in own_rows(result)} == {"SemismoothNewton"}


def test_a_cheap_dirichlet_control_keeps_its_start():
    nested, flat = (
        ocp.solve(bundled("dirichlet", 64, alpha=1e-4), ocp.MoreauYosida(nested=n))
        for n in (True, False)
    )
    assert nested.iterations <= 4 and nested.objective == pytest.approx(flat.objective, rel=1e-6)


@pytest.mark.mpi
def test_the_bounds_of_an_h1_control_settle_in_few_steps():
    coarse, fine = (ocp.solve(smooth_bounded(unit_square(n))) for n in (32, 128))
    assert fine.iterations <= 4 and not any("relaxation" in row for row in fine.history)
    assert coarse.objective == pytest.approx(fine.objective, rel=2e-3)


def test_a_bounded_h1_control_agrees_with_clarabel():
    agrees(smooth_bounded(unit_square(16)))


def descent_steps(result):
    return sum("relaxation" in row for row in own_rows(result))


@pytest.mark.mpi
def test_clipped_steps_shorten_the_descent(monkeypatch):
    """Bounds on state and control that are active in the same place, where active sets cycle."""
    clipped = ocp.solve(clashing(unit_mesh(3, 16)))
    monkeypatch.setattr(relaxation.Relaxation, "clipped", lambda self, d, straight, scale: straight)
    straight = ocp.solve(clashing(unit_mesh(3, 16)))
    assert clipped.objective == pytest.approx(straight.objective, rel=1e-6)
    assert 0 < descent_steps(clipped) <= 0.7 * descent_steps(straight)


@pytest.mark.parametrize("sparse", [pytest.param(False, marks=pytest.mark.mpi), True])
def test_the_descent_finishes_a_norm_bound_from_the_last_solution(sparse):
    def make(upper):
        plain = source(lambda y, u: ocp.NormBound(grad(y), upper), shape=waves)(unit_square(32))
        y, u, limits = plain.state, plain.control, list(plain.constraints)
        cost = plain.cost + ocp.L1(u, 1e-3) if sparse else plain.cost
        limits += [ocp.Bounds(u, -60, 60)] * sparse
        return ocp.Problem(y, u, plain.pde, cost, plain.bcs, limits)

    problem = make(upper := Constant(1.0))
    first = ocp.solve(problem)
    assert descent_steps(first) and ("relaxation" in first.history[-1] or sparse)
    for value in (1.02, 0.5):
        upper.assign(value)
        again = ocp.solve(problem)
        assert again.objective == pytest.approx(ocp.solve(make(value)).objective, rel=2e-6)
        assert value < 1 or descent_steps(again) < descent_steps(first)
