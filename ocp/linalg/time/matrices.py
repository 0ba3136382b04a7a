"""Matrices over all steps. Entry ``i`` of step ``k`` has the number ``i · steps + k``.

A block that is the same in all steps is kept once. The large matrix is formed only if its entries
are needed, as for a factorisation.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..algebra.matrices import CSR, Diagonal, Factor, Matrix, Sparse
from ..algebra.vectors import Array, Ranks
from .rows import Rows
from .scheme import differences

Product = Callable[[Matrix, Array], Array]


def _transposed_product(matrix: Matrix, x: Array) -> Array:
    return matrix.mult_transpose(x)


def is_repeated(blocks: Sequence[Matrix]) -> bool:
    return all(block is blocks[0] for block in blocks)


def _magnitudes(blocks: Sequence[Matrix]) -> list[Matrix]:
    found = {block: abs(block) for block in dict.fromkeys(blocks)}
    return [found[block] for block in blocks]


def _rows_of(csr: CSR, rows: Array) -> tuple[Array, Array, Array]:
    """The number of entries in each of these rows, and their columns and values."""
    pointers, columns, values = csr
    counts = pointers[rows + 1] - pointers[rows]
    if np.array_equal(rows, np.arange(pointers.size - 1)):
        return counts, columns, values
    own = np.repeat(pointers[rows + 1] - counts.cumsum(), counts) + np.arange(counts.sum())
    return counts, columns[own], values[own]


def stepwise(blocks: Sequence[Matrix], weights: Array) -> Matrix:
    """The matrix that applies ``weights[k] · blocks[k]`` in step ``k``."""
    ranks = blocks[0].ranks
    (rows, columns) = blocks[0].shape
    steps = len(blocks)
    if all(block.is_zero for block in blocks):
        return Matrix(ranks, (rows * steps, columns * steps))
    if is_repeated(blocks):
        block = blocks[0]
        return (
            Repeated(block, weights)
            if isinstance(block, Sparse)
            else RepeatedDiagonal(block, weights)
        )
    if not any(isinstance(block, Sparse) for block in blocks):
        return Diagonal(ranks, (np.column_stack([b.diagonal() for b in blocks]) * weights).ravel())
    stored = [b if isinstance(b, Sparse) else Sparse(ranks, b.petsc()) for b in blocks]
    return Stepwise(stored, weights)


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
        super().__init__(block.ranks, block.shape[0] * weights.size)
        self.block = block
        self.weights = weights

    @property
    def values(self) -> Array:
        return np.outer(self.block.diagonal(), self.weights).ravel()

    def add_product(self, x: Array, image: Array, transpose: bool = False) -> None:
        factors = np.ascontiguousarray(self.block.diagonal()), self.weights
        sizes = (factor.size for factor in factors)
        self.ranks.native("history_scale", *sizes, *factors, np.ascontiguousarray(x, float), image)

    def __abs__(self) -> Matrix:
        return RepeatedDiagonal(abs(self.block), np.abs(self.weights))


class Stepwise(_Accumulating, Sparse):
    """``weights[k] · blocks[k]`` in step ``k``."""

    def __init__(self, blocks: Sequence[Sparse], weights: Array) -> None:
        rows, columns = blocks[0].shape
        super().__init__(blocks[0].ranks, (rows * weights.size, columns * weights.size))
        self.blocks = blocks
        self.weights = weights

    @cached_property
    def mat(self) -> PETSc.Mat:
        return self.rows(np.arange(self.shape[0])).petsc()

    def add_product(self, x: Array, image: Array, transpose: bool = False) -> None:
        handles = np.array([block.mat.handle for block in self.blocks])
        arrays = self.weights, np.ascontiguousarray(x, float), image
        self.ranks.native("stepwise_product", handles.size, handles, transpose, *arrays)

    def diagonal(self) -> Array:
        return (np.column_stack([block.diagonal() for block in self.blocks]) * self.weights).ravel()

    def uncoupled(self) -> list[tuple[slice, Sparse]]:
        return [(slice(k, None, self.weights.size), block) for k, block in enumerate(self.blocks)]

    def rows(self, rows: Array) -> Matrix:
        steps = self.weights.size
        order = np.argsort(rows % steps, kind="stable")
        ends = np.cumsum(np.bincount(rows % steps, minlength=steps))
        parts = []
        for k, nodes in enumerate(np.split(rows[order] // steps, ends[:-1])):
            counts, columns, values = _rows_of(self.blocks[k].csr(), nodes)
            parts.append((counts, columns * steps + k, self.weights[k] * values))
        counts, columns, values = map(np.concatenate, zip(*parts, strict=True))
        shape = rows.size, int(self.ranks.sum(self.shape[1]))
        by_step = scipy.sparse.csr_array((values, columns, np.append(0, counts.cumsum())), shape)
        whole = by_step[np.argsort(order)]
        csr = whole.indptr, whole.indices, whole.data
        return Sparse.from_csr(self.ranks, (rows.size, self.shape[1]), csr)

    def restricted(self, rows: Array, columns: Array) -> Matrix:
        return self.rows(rows).restricted(np.arange(rows.size), columns)

    def transposed(self) -> Matrix:
        found = {block: block.transposed() for block in dict.fromkeys(self.blocks)}
        return stepwise([found[block] for block in self.blocks], self.weights)

    def scaled(self, left: Factor = None, right: Factor = None) -> Matrix:
        if right is None and isinstance(left, float):
            return stepwise(self.blocks, left * self.weights)
        return super().scaled(left, right)

    def simplified(self) -> Matrix:
        return self

    @cached_property
    def is_nonnegative(self) -> bool:
        return all(b.is_nonnegative for b in self.blocks) and self.weights.min() >= 0

    def __abs__(self) -> Matrix:
        if self.is_nonnegative:
            return self
        return stepwise(_magnitudes(self.blocks), np.abs(self.weights))

    def __add__(self, other: Matrix) -> Matrix:
        """Steps in which ``other`` has no weight, as a final cost has, keep their block."""
        if not isinstance(other, Stepwise):
            return super().__add__(other)
        terms = zip(self.blocks, self.weights, other.blocks, other.weights, strict=True)
        blocks = [a.scaled(v) + b.scaled(w) if w else a for a, v, b, w in terms]
        return stepwise(blocks, np.where(other.weights, 1.0, self.weights))


class Repeated(Stepwise):
    """``block ⊗ diag(weights)``, which one pass over the block applies to all steps."""

    def __init__(self, block: Sparse, weights: Array) -> None:
        super().__init__([block] * weights.size, weights)
        self.block = block

    @cached_property
    def _rows(self) -> Rows:
        return Rows(self.block)

    def add_product(self, x: Array, image: Array, transpose: bool = False) -> None:
        if transpose:
            return self.T.add_product(x, image)
        self._rows.add_product(x.reshape(-1, self.weights.size), image, self.weights)

    def diagonal(self) -> Array:
        return np.outer(self.block.diagonal(), self.weights).ravel()

    def rows(self, rows: Array) -> Matrix:
        nodes, steps = np.divmod(rows, self.weights.size)
        pointers, columns, values = self.block.rows(nodes).csr()
        steps = steps.repeat(np.diff(pointers))
        csr = pointers, columns * self.weights.size + steps, values * self.weights[steps]
        return Sparse.from_csr(self.ranks, (rows.size, self.shape[1]), csr)

    def transposed(self) -> Matrix:
        return stepwise([self.block.T] * self.weights.size, self.weights)


Coupling = tuple[Sequence[Matrix], Array]  # a block for each column, and the bands of a stencil


class Evolution(_Accumulating, Sparse):
    """The linearised equation ``weights[k] (K[k] y_k + M[k] (rate of y)_k)`` of all columns.

    ``further`` terms are like that of ``M``, but their stencils reach only earlier columns.
    """

    def __init__(
        self,
        K: Sequence[Matrix],
        M: Sequence[Matrix],
        weights: Array,
        bands: Array,
        further: Sequence[Coupling] = (),
    ) -> None:
        self.K = K
        self.M = M
        self.weights = weights
        self.bands = bands
        self.further = further
        self._couplings = [(M, bands), *further]
        self._stiffness = stepwise(K, weights)
        self.mass = stepwise(M, weights)
        self._terms = [(self.mass, bands), *((stepwise(N, weights), own) for N, own in further)]
        super().__init__(self.mass.ranks, self.mass.shape)

    def block(self, k: int) -> Matrix:
        """The matrix that column ``k`` inverts, without its weight."""
        return self.K[k] + self.M[k].scaled(self.bands[0, k])

    @cached_property
    def representatives(self) -> list[int]:
        """For each column, the first one with the same ``block``."""
        first: dict[tuple[Matrix, Matrix, float], int] = {}
        keys = zip(self.K, self.M, self.bands[0], strict=True)
        return [first.setdefault(key, k) for k, key in enumerate(keys)]

    def earlier(self, k: int, y: Array, product: Product = operator.matmul) -> Array:
        """What the columns ``y[j]`` before ``k`` add to its rows, without the weight."""
        total = np.zeros(y[k].shape)
        for blocks, bands in self._couplings:
            if lags := [lag for lag in range(1, len(bands)) if bands[lag, k]]:
                total += product(blocks[k], sum(bands[lag, k] * y[k - lag] for lag in lags))
        return total

    def pass_back(self, k: int, p: Array, product: Product = _transposed_product) -> None:
        """``earlier`` transposed: take what ``p[k]`` adds to them off the columns before ``k``."""
        for blocks, bands in self._couplings:
            if lags := [lag for lag in range(1, len(bands)) if bands[lag, k]]:
                image = product(blocks[k], p[k])
                for lag in lags:
                    p[k - lag] -= bands[lag, k] * image

    @cached_property
    def mat(self) -> PETSc.Mat:
        total = self._stiffness
        for matrix, bands in self._terms:
            total += matrix @ difference_matrix(self.ranks, self.K[0].shape[0], bands)
        return total.petsc()

    def add_product(self, x: Array, image: Array, transpose: bool = False) -> None:
        self._stiffness.add_product(x, image, transpose)
        for matrix, bands in self._terms:
            if transpose:
                image += differences(self.ranks, bands, matrix.mult_transpose(x), transpose)
            else:
                matrix.add_product(differences(self.ranks, bands, x), image)

    def diagonal(self) -> Array:
        return self._stiffness.diagonal() + differences(
            self.ranks, self.bands[:1], self.mass.diagonal()
        )

    def restricted(self, rows: Array, columns: Array) -> Matrix:
        total = self._stiffness.rows(rows)
        for matrix, bands in self._terms:
            pointers, numbers, values = matrix.rows(rows).csr()
            steps = numbers % self.weights.size
            for lag, band in enumerate(bands):  # which is zero where it would reach before t = 0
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
        (M, bands), *further = ((_magnitudes(N), np.abs(own)) for N, own in self._couplings)
        return Evolution(_magnitudes(self.K), M, self.weights, bands, further)
