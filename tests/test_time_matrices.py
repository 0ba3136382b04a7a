"""Matrices and vectors over all steps, against those that NumPy stacks."""

import weakref
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from test_newton_system import RANKS, distributed, share

from ocp.linalg.algebra.matrices import Sparse
from ocp.linalg.algebra.memo import Memo
from ocp.linalg.algebra.projection import projected_gauss_seidel
from ocp.linalg.algebra.vectors import compact
from ocp.linalg.time.cylinder import Cylinder
from ocp.linalg.time.matrices import Evolution, stepwise
from ocp.linalg.time.scheme import Scheme


@pytest.mark.mpi
@settings(max_examples=15)
@given(
    seed=st.integers(0, 10**6),
    steps=st.integers(1, 19),
    order=st.sampled_from([1, 2]),
    lumped=st.booleans(),
    changing=st.booleans(),
)
def test_the_operator_of_all_steps_is_the_stacked_matrix(seed, steps, order, lumped, changing):
    rng, own, scheme = (
        np.random.default_rng(seed),
        share(5),
        Scheme(np.full(steps, 1 / steps), order),
    )
    K, M = rng.normal(size=(2, 5, 5)) * (rng.random((2, 5, 5)) < 0.6) + 9 * np.eye(5)
    M, growth = M * np.eye(5) if lumped else M, 1 + changing * np.arange(steps)
    rate = sum(np.eye(steps, k=-j) * band[:, None] for j, band in enumerate(scheme.bands))
    whole = np.kron(K, np.diag(scheme.weights * growth))
    whole += np.kron(M, scheme.weights[:, None] * rate)
    blocks = {g: distributed(sp.csr_array(g * K), own) for g in np.unique(growth)}
    masses = [distributed(sp.csr_array(M), own)] * steps
    A = Evolution([blocks[g] for g in growth], masses, scheme.weights, scheme.bands)

    x, mine = rng.normal(size=5 * steps), np.isin(np.arange(5), own).repeat(steps)
    assert A @ x[mine] == pytest.approx((whole @ x)[mine])
    assert A.mult_transpose(x[mine]) == pytest.approx((whole.T @ x)[mine])
    band = (rng.random(x.size) < 0.5) | (np.arange(x.size) == 0)
    rows = np.flatnonzero(band[mine])
    expected = (whole @ (x * band))[mine & band]
    assert A.restricted(rows, rows) @ x[mine & band] == pytest.approx(expected)


@pytest.mark.mpi
@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), steps=st.integers(1, 9), changing=st.booleans())
def test_running_and_final_blocks_add_up_to_the_stacked_matrix(seed, steps, changing):
    rng, own, final = np.random.default_rng(seed), share(5), np.eye(steps)[-1]
    last, *dense = rng.normal(size=(4, 5, 5)) * (rng.random((4, 5, 5)) < 0.6) + np.eye(5, k=1)
    dense += [np.eye(5), np.zeros((5, 5))]
    chosen, weights = changing * rng.integers(5, size=steps), 1 + rng.random(steps)
    whole = np.kron(last, np.diag(final))
    whole += sum(np.kron(dense[n], np.diag(weights * (chosen == n))) for n in range(5))
    blocks = [distributed(block, own) for block in dense]
    matrix = stepwise([blocks[n] for n in chosen], weights)
    matrix += stepwise([distributed(last, own)] * steps, final)

    x, mine = rng.normal(size=5 * steps), np.isin(np.arange(5), own).repeat(steps)
    for ours, theirs in [
        (matrix, whole),
        (matrix.T, whole.T),
        (abs(matrix), abs(whole)),
        (Sparse(RANKS, matrix.petsc()), whole),
    ]:
        assert ours @ x[mine] == pytest.approx((theirs @ x)[mine])
        assert ours.mult_transpose(x[mine]) == pytest.approx((theirs.T @ x)[mine])
        assert ours.diagonal() == pytest.approx(theirs.diagonal()[mine])
        assert ours.is_nonnegative == (theirs.min() >= 0)


@pytest.mark.mpi
def test_sharpening_step_by_step_nears_the_consistent_projection():
    own, steps = share(40), 3
    mass = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(40, 40))
    L = stepwise([distributed(mass, own)] * steps, np.array([1.0, 1e-3, 5.0]))
    wanted = np.sin(np.outer(own, [0.2, 0.3, 0.5])).ravel()
    lumped, none = L @ np.ones(wanted.size), np.zeros(wanted.size)
    box = SimpleNamespace(lower=compact(none - 0.7), upper=compact(none + 0.4), l1=compact(none))

    def step(u):
        return np.clip(u - L @ (u - wanted) / lumped, -0.7, 0.4)

    exact = u = step(wanted)
    for _ in range(100):
        exact = step(exact)
    rough = step(u)
    sharp = projected_gauss_seidel(
        L, box, u, L @ (u - wanted), rough, (rough > -0.7) & (rough < 0.4)
    )
    assert RANKS.norm(sharp - exact) < 0.1 * RANKS.norm(rough - exact)


@given(seed=st.integers(0, 10**6), steps=st.integers(1, 9), nodes=st.integers(0, 4))
def test_weights_that_steps_share_give_the_same_product(seed, steps, nodes):
    rng, cylinder = (
        np.random.default_rng(seed),
        SimpleNamespace(scheme=Scheme(np.full(steps, 1 / steps), 1)),
    )
    weights = rng.normal(size=(nodes, 2))[:, rng.integers(2, size=steps)].ravel()
    x = rng.normal(size=weights.size)
    assert Cylinder.functional(cylinder, weights)(x) == pytest.approx(weights @ x)


@given(st.lists(st.sampled_from([0.0, 1.0, np.inf, np.nan]), max_size=3))
def test_equal_entries_take_no_memory(entries):
    kept = compact(np.array(entries))
    assert np.array_equal(kept, entries, equal_nan=True)
    if entries and all(entry == entries[0] for entry in entries):
        assert kept.strides == (0,)


def test_a_memo_lets_go_of_an_outdated_matrix():
    own, memo = share(3), Memo()
    matrix = distributed(np.ones((3, 3)), own)
    assert memo("size", matrix, lambda: 1) == memo("size", matrix, lambda: 2) == 1
    alive = weakref.ref(matrix)
    del matrix
    assert alive() is None and memo("size", distributed(np.ones((3, 3)), own), lambda: 3) == 3
