"""The algebra of distributed matrices, against NumPy's on the whole ones."""

import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from test_newton_system import RANKS, share

from ocp.linalg.algebra.matrices import Diagonal, Sparse, Symmetric
from ocp.linalg.reduced.controls import conjugate_gradients

pytestmark = pytest.mark.mpi
seeds, owners = st.integers(0, 10**6), st.sampled_from([None, 0, 1])


def drawn(rng, *shape):
    return rng.normal(size=shape) * (rng.random(shape) < 0.5)


def sparse(whole, rows, columns):
    own = sp.csr_array(whole)[rows]
    return Sparse.from_csr(RANKS, (rows.size, columns.size), (own.indptr, own.indices, own.data))


@settings(max_examples=25)
@given(seed=seeds, owner=owners, m=st.integers(1, 9), n=st.integers(1, 9))
def test_one_pass_gives_the_products_with_a_matrix_and_its_transpose(seed, owner, m, n):
    rng, rows, columns = np.random.default_rng(seed), share(m, owner), share(n)
    whole, (left, xt), (right, x) = drawn(rng, m, n), drawn(rng, 2, m), drawn(rng, 2, n)
    A = sparse(whole, rows, columns)
    for ours, theirs in [
        (A, whole),
        (A.weighted(-2.0), -2 * whole),
        (A.weighted(left[rows], right[columns]), left[:, None] * whole * right),
    ]:
        image, image_t = np.ones(rows.size), np.ones(columns.size)
        ours.add_products(x[columns], image, xt[rows], image_t)
        assert image == pytest.approx((1 + theirs @ x)[rows])
        assert image_t == pytest.approx((1 + xt @ theirs)[columns])
    with pytest.raises(ValueError, match="do not fit"):
        A.add_products(np.append(x[columns], 0), image, xt[rows], image_t)


@settings(max_examples=25)
@given(seed=seeds, owner=owners, stored=st.booleans())
def test_a_shift_reaches_the_diagonal_whether_that_is_stored_or_not(seed, owner, stored):
    rng, own = np.random.default_rng(seed), share(7, owner)
    half, (shift, x) = drawn(rng, 7, 7) + 9 * stored * np.eye(7), drawn(rng, 2, 7)
    core = Symmetric(RANKS, sparse(half + half.T, own, own).mat)
    shifted = core + Diagonal(RANKS, shift[own])
    for ours in (shifted, Sparse(RANKS, shifted.petsc())):
        ours.add_product(x[own], image := np.zeros(own.size), transpose=True)
        assert image == pytest.approx(((half + half.T) @ x + shift * x)[own])
    assert core.T @ x[own] == pytest.approx(((half + half.T) @ x)[own])


def test_magnitudes_are_shared_but_not_kept():
    own = share(4)
    A = sparse(np.eye(4) - 2, own, own)
    held = abs(A)
    assert abs(A) is held and held @ np.ones(own.size) == pytest.approx(7)
    gone = weakref.ref(held)
    del held
    assert gone() is None and abs(A) @ np.ones(own.size) == pytest.approx(7)


def test_only_the_caller_limits_conjugate_gradients():
    own = share(1500)
    line = sparse(sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(1500, 1500)), own, own)
    exact = (own + 1) * (1500 - own) / 2
    assert conjugate_gradients(line, np.copy, 1e-10, np.ones(own.size)) == pytest.approx(exact)
    assert RANKS.max(conjugate_gradients(line, np.copy, 1e-10, np.ones(own.size), 5)) < 1e4
