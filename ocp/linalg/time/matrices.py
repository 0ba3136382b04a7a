"""Matrices over all steps. Entry ``i`` of step ``k`` has the number ``i · steps + k``.

A block that is the same in all steps is kept once. The large matrix is formed only if its entries
are needed, as for a factorisation.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..algebra.matrices import Diagonal, Matrix, Sparse, petsc_matrix
from ..algebra.vectors import Array, Ranks
from .rows import Rows
from .scheme import differences


def is_repeated(blocks: Sequence[Matrix]) -> bool:
    return all(block is blocks[0] for block in blocks)


def stepwise(blocks: Sequence[Matrix], weights: Array) -> Matrix:
    """The matrix that applies ``weights[k] · blocks[k]`` in step ``k``."""
    ranks, (rows, columns), steps = blocks[0].ranks, blocks[0].shape, len(blocks)
    if all(block.is_zero for block in blocks):
        return Matrix(ranks, (rows * steps, columns * steps))
    if is_repeated(blocks):
        return (Repeated if isinstance(blocks[0], Sparse) else RepeatedDiagonal)(blocks[0], weights)
    if not any(isinstance(block, Sparse) for block in blocks):
        return Diagonal(ranks, (np.column_stack([b.diagonal() for b in blocks]) * weights).ravel())
    return Sparse(ranks, _formed(blocks, weights))


def _formed(blocks: Sequence[Matrix], weights: Array) -> PETSc.Mat:
    ranks, (rows, columns), steps = blocks[0].ranks, blocks[0].shape, len(blocks)
    shape, parts = (rows, int(ranks.sum(columns)) * steps), []
    for k, (block, weight) in enumerate(zip(blocks, weights, strict=True)):
        if not k or block is not blocks[k - 1]:
            pointers, numbers, values = block.csr()
        csr = weight * values, numbers * steps + k, pointers
        parts.append(scipy.sparse.csr_array(csr if weight else shape, shape))
    order = np.arange(rows * steps).reshape(steps, rows).T.ravel()
    whole = scipy.sparse.vstack(parts, "csr")[order]
    sizes = rows * steps, columns * steps
    return petsc_matrix(ranks, sizes, (whole.indptr, whole.indices, whole.data))


def difference_matrix(ranks: Ranks, entries: int, bands: Array) -> Sparse:
    """``differences`` as a matrix."""
    steps = bands.shape[1]
    lags = range(min(len(bands), steps))
    one = scipy.sparse.diags_array([bands[j, j:] for j in lags], offsets=[-j for j in lags])
    own = scipy.sparse.kron(scipy.sparse.eye_array(entries), one.tocsr(), "csr")
    own.eliminate_zeros()
    first = ranks.offsets(entries * steps)[ranks.comm.rank]
    return Sparse.from_csr(ranks, own.shape, (own.indptr, own.indices + first, own.data))


class _Accumulating(Matrix):
    """A matrix whose products all come from ``add_product``."""

    def mult(self, x: Array) -> Array:
        self.add_product(x, image := np.zeros(self.shape[0]))
        return image

    def mult_transpose(self, x: Array) -> Array:
        self.add_product(x, image := np.zeros(self.shape[1]), transpose=True)
        return image


class RepeatedDiagonal(_Accumulating, Diagonal):
    """``block ⊗ diag(weights)`` for a diagonal block."""

    def __init__(self, block: Matrix, weights: Array) -> None:
        Matrix.__init__(self, block.ranks, (block.shape[0] * weights.size,) * 2)
        self.block, self.weights = block, weights

    @property
    def values(self) -> Array:  # type: ignore[override]
        return np.outer(self.block.diagonal(), self.weights).ravel()

    def add_product(self, x: Array, image: Array, transpose: bool = False) -> None:
        factors = np.ascontiguousarray(self.block.diagonal()), self.weights
        sizes = (factor.size for factor in factors)
        self.ranks.native("history_scale", *sizes, *factors, np.ascontiguousarray(x, float), image)

    def __abs__(self) -> Matrix:
        return RepeatedDiagonal(abs(self.block), np.abs(self.weights))


class Repeated(_Accumulating, Sparse):
    """``block ⊗ diag(weights)``."""

    def __init__(self, block: Matrix, weights: Array) -> None:
        rows, columns = block.shape
        Matrix.__init__(self, block.ranks, (rows * weights.size, columns * weights.size))
        self.block, self.weights = block, weights

    @cached_property
    def mat(self) -> PETSc.Mat:  # type: ignore[override]
        return _formed([self.block] * self.weights.size, self.weights)

    @cached_property
    def _rows(self) -> Rows:
        return Rows(self.block)

    def add_product(self, x: Array, image: Array, transpose: bool = False) -> None:
        if transpose:
            return self.T.add_product(x, image)
        self._rows.add_product(x.reshape(-1, self.weights.size), image, self.weights)

    def diagonal(self) -> Array:
        return np.outer(self.block.diagonal(), self.weights).ravel()

    def uncoupled(self) -> list[tuple[slice, Sparse]]:
        assert isinstance(self.block, Sparse)
        steps = self.weights.size
        return [(slice(k, None, steps), self.block) for k in range(steps)]

    def rows(self, rows: Array) -> Matrix:
        nodes, steps = np.divmod(rows, self.weights.size)
        pointers, columns, values = self.block.rows(nodes).csr()
        steps = steps.repeat(np.diff(pointers))
        csr = pointers, columns * self.weights.size + steps, values * self.weights[steps]
        return Sparse.from_csr(self.ranks, (rows.size, self.shape[1]), csr)

    def restricted(self, rows: Array, columns: Array) -> Matrix:
        return self.rows(rows).restricted(np.arange(rows.size), columns)

    def transposed(self) -> Matrix:
        return Repeated(self.block.T, self.weights)

    def simplified(self) -> Matrix:
        return self

    @cached_property
    def is_nonnegative(self) -> bool:
        return self.block.is_nonnegative and self.weights.min() >= 0

    def __abs__(self) -> Matrix:
        return self if self.is_nonnegative else Repeated(abs(self.block), np.abs(self.weights))


class Evolution(_Accumulating, Sparse):
    """The linearised equation ``weights[k] (K[k] y_k + M[k] (rate of y)_k)`` of all steps."""

    def __init__(
        self, K: Sequence[Matrix], M: Sequence[Matrix], weights: Array, bands: Array
    ) -> None:
        self.K, self.M, self.weights, self.bands = K, M, weights, bands
        self._stiffness, self.mass = stepwise(K, weights), stepwise(M, weights)
        Matrix.__init__(self, self.mass.ranks, self.mass.shape)

    def block(self, k: int) -> Matrix:
        """The matrix that step ``k`` inverts, without its weight."""
        return self.K[k] + self.M[k].scaled(self.bands[0, k])

    @cached_property
    def mat(self) -> PETSc.Mat:  # type: ignore[override]
        rates = difference_matrix(self.ranks, self.K[0].shape[0], self.bands)
        return (self._stiffness + self.mass @ rates).petsc()

    def add_product(self, x: Array, image: Array, transpose: bool = False) -> None:
        self._stiffness.add_product(x, image, transpose)
        if transpose:
            image += differences(self.ranks, self.bands, self.mass.mult_transpose(x), transpose)
        else:
            self.mass.add_product(differences(self.ranks, self.bands, x), image)

    def diagonal(self) -> Array:
        return self._stiffness.diagonal() + differences(
            self.ranks, self.bands[:1], self.mass.diagonal()
        )

    def restricted(self, rows: Array, columns: Array) -> Matrix:
        total, (pointers, numbers, values) = self._stiffness.rows(rows), self.mass.rows(rows).csr()
        steps = numbers % self.weights.size
        for lag, band in enumerate(self.bands):  # which is zero where it would reach before t = 0
            csr = pointers, numbers - np.minimum(steps, lag), values * band[steps]
            total += Sparse.from_csr(self.ranks, total.shape, csr)
        return total.restricted(np.arange(rows.size), columns)

    def simplified(self) -> Matrix:
        return self

    @cached_property
    def is_nonnegative(self) -> bool:
        return False

    def __abs__(self) -> Matrix:
        """The magnitudes of the terms, which bound those of the entries."""
        K, M = (
            [abs(blocks[0])] * len(blocks) if is_repeated(blocks) else list(map(abs, blocks))
            for blocks in (self.K, self.M)
        )
        return Evolution(K, M, self.weights, np.abs(self.bands))
