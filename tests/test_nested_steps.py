"""From a coarser mesh's solution, few Newton steps remain, and they reach the same optimum."""

import numpy as np
import pytest
import scipy.sparse as sp
from class_problems import both, source, state
from helpers import bundled, unit_square
from hypothesis import given, settings
from hypothesis import strategies as st
from test_newton_system import distributed, laplacian, owned, share

import ocp
from ocp.linalg.algebra.blocks import Blocks, Structure
from ocp.linalg.algebra.matrices import Matrix
from ocp.linalg.algebra.vectors import Layout
from ocp.linalg.kkt import settling


@pytest.mark.mpi
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), gamma=st.sampled_from([1e2, 1e6]), consistent=st.booleans())
def test_settling_solves_the_bounded_problem_in_its_band(seed, gamma, consistent):
    """One changed node in a small grid, where the band is all of it."""
    rng, A, own = np.random.default_rng(seed), laplacian(4), share(16)
    M = (sp.eye_array(16) + consistent * abs(A) / 8) / 4
    blocks = [distributed(block, own) for block in (A, -M, M, M)]
    ranks, none = blocks[0].ranks, np.zeros(own.size, bool)
    zero, residual = Matrix(ranks, blocks[0].shape), rng.normal(size=48)
    structure = Structure(ranks, Layout(own.size, own.size), none, zero, none, elliptic=True)
    bounds = settling.NodalBounds(*np.outer([-0.3, 0.3, gamma, gamma, -50, 50], ~none))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(settling, "LARGEST_BAND", 1), patch.setattr(settling, "SETTLED", 1e-9)
        patch.setattr(settling, "MOST_SWEEPS", 5000)
        band = settling.Settling(structure, Blocks(*blocks[:3], zero, blocks[3]))
        step = band.step(owned(residual, own), bounds, own == 5)
    y, u, p = np.hstack(ranks.comm.allgather(step.reshape(3, -1)))
    ry, ru, rp = residual.reshape(3, -1)
    assert np.abs(rp + A @ y - M @ u).max() < 1e-6
    assert np.abs(ry + M @ y + A @ p + gamma * (y - np.clip(y, -0.3, 0.3))).max() < 1e-5
    assert np.abs(u - np.clip(u - (ru + M @ u - M @ p), -50, 50)).max() < 1e-6


@pytest.mark.parametrize("make", [pytest.param(state, marks=pytest.mark.mpi), both])
def test_settling_the_edges_saves_newton_steps(make, monkeypatch):
    settled = ocp.solve(make(unit_square(128)))
    monkeypatch.setattr(settling.Settling, "suits", lambda *_: False)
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


def test_a_cheap_dirichlet_control_keeps_its_start():
    nested, flat = (
        ocp.solve(bundled("dirichlet", 64, alpha=1e-4), ocp.MoreauYosida(nested=n))
        for n in (True, False)
    )
    assert nested.iterations <= 4 and nested.objective == pytest.approx(flat.objective, rel=1e-6)
