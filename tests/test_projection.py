"""The active sets that a consistent mass matrix predicts."""

from types import SimpleNamespace

import numpy as np
import pytest
from firedrake import *
from helpers import own_rows, unit_square
from hypothesis import given, settings
from hypothesis import strategies as st
from speed import build

import ocp
from ocp.linalg.algebra.matrices import Sparse
from ocp.linalg.algebra.projection import projected_gauss_seidel
from ocp.linalg.algebra.vectors import Ranks
from ocp.solvers.active_set import prediction

pytestmark = pytest.mark.mpi


@settings(max_examples=15)
@given(
    wave=st.floats(2, 6),
    height=st.floats(0.1, 0.8),
    alpha=st.sampled_from([1e-6, 1.0]),
    sparsity=st.sampled_from([0, 0.2]),
)
def test_sharpening_nears_the_consistent_projection(wave, height, alpha, sparsity):
    mesh = unit_square(32)
    V, ranks, (x, y) = (
        FunctionSpace(mesh, "CG", 1),
        Ranks(mesh.comm),
        mesh.coordinates.dat.data_ro.T,
    )
    L = Sparse(ranks, assemble(TrialFunction(V) * TestFunction(V) * dx).petscmat).weighted(alpha)
    lumped, wanted = L @ np.ones(x.size), 1.5 * np.sin(wave * x + y)
    box = SimpleNamespace(lower=0 * x - np.inf, upper=0 * x + height, l1=sparsity * lumped)

    def step(u):
        v = u - L @ (u - wanted) / lumped
        return np.minimum(np.sign(v) * np.maximum(np.abs(v) - sparsity, 0), height)

    exact = u = step(wanted)
    for _ in range(100):  # each step shrinks the error by at least a quarter
        exact = step(exact)
    rough = step(u)
    free = (rough < height) & (rough != 0)
    sharp = projected_gauss_seidel(L, box, u, L @ (u - wanted), rough, free)
    assert not ranks.any(sharp > height)
    assert ranks.norm(sharp - exact) < 0.1 * ranks.norm(rough - exact)


def test_sharpening_converges_sooner_to_the_optimum(monkeypatch):
    sharp = ocp.solve(build("consistent", unit_square(128)))
    monkeypatch.setattr(
        prediction, "projected_gauss_seidel", lambda L, box, u, gradient, v, free: v
    )
    plain = ocp.solve(build("consistent", unit_square(128)))
    assert sharp.objective == pytest.approx(plain.objective, rel=1e-9)
    sooner, later = (own_rows(result)[1]["control_residual"] for result in (sharp, plain))
    assert sooner < 0.01 * later
