"""A small algebra of distributed matrices that keeps zero and diagonal structure.

Block formulas are written once. With lumped masses they run as NumPy arithmetic, and
otherwise as PETSc products. A matrix never changes, so its identity can key a cache.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cached_property
from typing import overload
from weakref import ref

import numpy as np
from petsc4py import PETSc

from .vectors import Array, Ranks

CSR = tuple[Array, Array, Array]
Factor = Array | float | None  # the diagonal of a scaling; None stands for one

UNKNOWN_PATTERN = PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN
ROUNDING = 1e-14  # entries this small, beside the largest, count as zeros
ACCUMULATED = 1e-11  # the rounding that assembly and Galerkin products may leave


def petsc_matrix(ranks: Ranks, shape: tuple[int, int], csr: CSR) -> PETSc.Mat:
    """An AIJ matrix from its owned rows, which have global column numbers."""
    pointers, columns, values = csr
    return PETSc.Mat().createAIJ(
        ((shape[0], None), (shape[1], None)),
        csr=(np.asarray(pointers, PETSc.IntType), np.asarray(columns, PETSc.IntType), values),
        comm=ranks.comm,
    )


class Matrix:
    """The zero matrix, and the base of the others. ``shape`` counts owned rows and columns."""

    __array_ufunc__ = None

    def __init__(self, ranks: Ranks, shape: tuple[int, int]) -> None:
        self.ranks = ranks
        self.shape = shape

    @property
    def is_zero(self) -> bool:
        return type(self) is Matrix

    @property
    def is_nonnegative(self) -> bool:
        """Whether no entry is negative."""
        return self.ranks.min(self.diagonal()) >= 0

    def mult(self, x: Array) -> Array:
        return np.zeros(self.shape[0])

    def mult_transpose(self, x: Array) -> Array:
        return np.zeros(self.shape[1])

    def add_product(self, x: Array, image: Array, transpose: bool = False) -> None:
        """Add the product with ``x`` to ``image``, which spares a long vector where it can."""
        if not self.is_zero:
            image += self.mult_transpose(x) if transpose else self.mult(x)

    def add_products(self, x: Array, image: Array, xt: Array, image_t: Array) -> None:
        """``add_product`` with ``x``, and transposed with ``xt``."""
        self.add_product(x, image)
        self.add_product(xt, image_t, transpose=True)

    def diagonal(self) -> Array:
        return np.zeros(self.shape[0])

    def csr(self) -> CSR:
        return np.zeros(self.shape[0] + 1, int), np.zeros(0, int), np.zeros(0)

    def petsc(self) -> PETSc.Mat:
        return petsc_matrix(self.ranks, self.shape, self.csr())

    def scaled(self, left: Factor = None, right: Factor = None) -> Matrix:
        """``diag(left) · self · diag(right)``."""
        return self

    def weighted(self, left: Factor = None, right: Factor = None) -> Matrix:
        """``scaled``, for a result that is mostly applied to vectors."""
        return self.scaled(left, right)

    def rows(self, rows: Array) -> Matrix:
        """These own rows, with all columns."""
        return Sparse.selection(self.ranks, rows, self.shape[0]) @ self

    def restricted(self, rows: Array, columns: Array) -> Matrix:
        """The block of these own rows and columns, whose numbers must ascend."""
        if self.is_zero:
            return Matrix(self.ranks, (rows.size, columns.size))
        mat = self.petsc()
        comm = self.ranks.comm
        firsts = mat.getOwnershipRange()[0], mat.getOwnershipRangeColumn()[0]
        sets = [
            PETSc.IS().createGeneral((first + own).astype(PETSc.IntType), comm)
            for first, own in zip(firsts, (rows, columns), strict=True)
        ]
        return Sparse(self.ranks, mat.createSubMatrix(*sets)).simplified()

    def simplified(self) -> Matrix:
        """The same matrix as a diagonal or zero one, if its values allow."""
        return self

    @property
    def T(self) -> Matrix:
        return Matrix(self.ranks, self.shape[::-1])

    def transposed(self) -> Matrix:
        """``T``, without keeping it."""
        return self.T

    def is_symmetric(self) -> bool:
        probe = self.ranks.random(self.shape[1])
        image = self.mult(probe)
        asymmetry = self.ranks.norm(image - self.mult_transpose(probe))
        return asymmetry <= ACCUMULATED * self.ranks.norm(image)

    def __abs__(self) -> Matrix:
        return self

    def __add__(self, other: Matrix) -> Matrix:
        if self.is_zero or other.is_zero:
            return other if self.is_zero else self
        if isinstance(self, Diagonal) and isinstance(other, Diagonal):
            return Diagonal(self.ranks, self.values + other.values)
        if isinstance(self, Sparse) and isinstance(other, Diagonal):
            return Shifted(self, other.values)
        if isinstance(self, Diagonal) and isinstance(other, Sparse):
            return Shifted(other, self.values)
        total = self.petsc().copy()
        total.axpy(1.0, other.petsc(), UNKNOWN_PATTERN)
        return Sparse(self.ranks, total)

    def __sub__(self, other: Matrix) -> Matrix:
        return self + other.scaled(-1.0)

    @overload
    def __matmul__(self, other: Matrix) -> Matrix: ...
    @overload
    def __matmul__(self, other: Array) -> Array: ...
    def __matmul__(self, other: Matrix | Array) -> Matrix | Array:
        if not isinstance(other, Matrix):
            return self.mult(other)
        if self.is_zero or other.is_zero:
            return Matrix(self.ranks, (self.shape[0], other.shape[1]))
        if isinstance(self, Diagonal):
            return other.scaled(left=self.values)
        if isinstance(other, Diagonal):
            return self.scaled(right=other.values)
        return Sparse(self.ranks, self.petsc().matMult(other.petsc()))

    def projected(self, basis: Matrix) -> Matrix:
        """``basisᵀ · self · basis``."""
        if self.is_zero or not isinstance(basis, Sparse):
            return basis.T @ self @ basis
        if isinstance(self, Diagonal):
            return basis.T @ basis.scaled(self.values)
        product = self.petsc().ptap(basis.mat)
        return Sparse(self.ranks, product.copy())  # the copy drops the product's work space


class Diagonal(Matrix):
    """A subclass that computes its ``values`` when they are needed gives only their number."""

    def __init__(self, ranks: Ranks, values: Array | int) -> None:
        size = values if isinstance(values, int) else values.size
        super().__init__(ranks, (size, size))
        if not isinstance(values, int):
            self._values = np.asarray(values, dtype=float)

    @property
    def values(self) -> Array:
        return self._values

    def mult(self, x: Array) -> Array:
        return self.values * x

    mult_transpose = mult

    def diagonal(self) -> Array:
        return self.values

    def csr(self) -> CSR:
        size = self.values.size
        first = self.ranks.offsets(size)[self.ranks.comm.rank]
        return np.arange(size + 1), np.arange(first, first + size), self.values

    def scaled(self, left: Factor = None, right: Factor = None) -> Matrix:
        values = self.values if left is None else left * self.values
        return Diagonal(self.ranks, values if right is None else values * right)

    def restricted(self, rows: Array, columns: Array) -> Matrix:
        if rows is not columns:
            return super().restricted(rows, columns)
        return Diagonal(self.ranks, self.values[rows]).simplified()

    def simplified(self) -> Matrix:
        return self if self.ranks.any(self.values) else Matrix(self.ranks, self.shape)

    @property
    def T(self) -> Matrix:
        return self

    def __abs__(self) -> Matrix:
        return Diagonal(self.ranks, np.abs(self.values))


class Sparse(Matrix):
    """A subclass that forms its ``mat`` only if the entries are needed gives only its shape."""

    def __init__(self, ranks: Ranks, mat: PETSc.Mat | tuple[int, int]) -> None:
        super().__init__(ranks, mat if isinstance(mat, tuple) else mat.getLocalSize())
        self._given = mat
        self._magnitudes: ref[Sparse] | None = None

    @cached_property
    def mat(self) -> PETSc.Mat:
        return self._given

    @classmethod
    def from_csr(cls, ranks: Ranks, shape: tuple[int, int], csr: CSR) -> Sparse:
        return cls(ranks, petsc_matrix(ranks, shape, csr))

    @classmethod
    def from_columns(cls, ranks: Ranks, columns: list[Array]) -> Sparse:
        """A few dense columns, which belong to rank 0."""
        rows = columns[0].size
        count = len(columns)
        pointers = count * np.arange(rows + 1)
        numbers = np.tile(np.arange(count), rows)
        shape = (rows, count if ranks.comm.rank == 0 else 0)
        return cls.from_csr(ranks, shape, (pointers, numbers, np.column_stack(columns).ravel()))

    @classmethod
    def selection(cls, ranks: Ranks, entries: Array, size: int) -> Sparse:
        """The matrix that takes ``x`` to ``x[entries]``."""
        first = ranks.offsets(size)[ranks.comm.rank]
        csr = (np.arange(entries.size + 1), first + entries, np.ones(entries.size))
        return cls.from_csr(ranks, (entries.size, size), csr)

    def vec(self, values: Array) -> PETSc.Vec:
        values = np.require(values, float, ["C", "W"])
        return PETSc.Vec().createWithArray(values, comm=self.ranks.comm)

    def _apply(self, product: Callable[[PETSc.Vec, PETSc.Vec], None], x: Array, size: int) -> Array:
        result = np.empty(size)
        source, target = self.vec(x), self.vec(result)
        product(source, target)
        source.destroy()
        target.destroy()
        return result

    def mult(self, x: Array) -> Array:
        return self._apply(self.mat.mult, x, self.shape[0])

    def mult_transpose(self, x: Array) -> Array:
        return self._apply(self.mat.multTranspose, x, self.shape[1])

    def add_product(self, x: Array, image: Array, transpose: bool = False) -> None:
        if isinstance(self._given, tuple) or not image.flags.c_contiguous:
            return super().add_product(x, image, transpose)
        source, target = self.vec(x), self.vec(image)
        (self.mat.multTransposeAdd if transpose else self.mat.multAdd)(source, target, target)
        source.destroy()
        target.destroy()

    def add_products(self, x: Array, image: Array, xt: Array, image_t: Array) -> None:
        if isinstance(self._given, tuple):
            return super().add_products(x, image, xt, image_t)
        if not (xt.size, x.size) == (image.size, image_t.size) == self.shape:
            raise ValueError(f"the vectors do not fit a matrix with the own sizes {self.shape}")
        x, xt = (np.ascontiguousarray(own, float) for own in (x, xt))
        self.ranks.native("add_products", self.mat, x, image, xt, image_t)

    def diagonal(self) -> Array:
        values = np.empty(self.shape[0])
        self.mat.getDiagonal(target := self.vec(values))
        target.destroy()
        return values

    def uncoupled(self) -> list[tuple[slice, Sparse]]:
        """Sets of entries that it does not join, each with its block, up to a scaling."""
        return [(slice(None), self)]

    def stored(self) -> list[Array]:
        """Views of the values in the rank's own columns and in the others."""
        where, counts = np.zeros((2, 2), np.int64)
        self.ranks.native("stored_values", self.mat, where, counts)
        return [
            np.frombuffer((ctypes.c_double * count).from_address(address))
            for address, count in zip(where.tolist(), counts.tolist(), strict=True)
            if count
        ]

    @property
    def count(self) -> int:
        """How many entries this rank stores."""
        return sum(values.size for values in self.stored())

    def empty_csr(self) -> CSR:
        count = self.count
        pointers, columns = (np.empty(n, PETSc.IntType) for n in (self.shape[0] + 1, count))
        return pointers, columns, np.empty(count)

    def csr(self) -> CSR:
        csr = self.empty_csr()
        self.ranks.native("copy_rows", self.mat, *csr)
        return csr

    def petsc(self) -> PETSc.Mat:
        return self.mat

    def scaled(self, left: Factor = None, right: Factor = None) -> Matrix:
        mat = self.mat.copy()
        sides = zip((left, right), self.shape, strict=True)
        mat.diagonalScale(*(s if s is None else self.vec(np.broadcast_to(s, n)) for s, n in sides))
        return Sparse(self.ranks, mat)

    def weighted(self, left: Factor = None, right: Factor = None) -> Matrix:
        return Weighted(self, left, right)

    def mapped(self, function: Callable[[Array], Array]) -> Sparse:
        """``function`` applied to the stored entries."""
        result = Sparse(self.ranks, self.mat.copy())
        for values in result.stored():
            values[:] = function(values)
        return result

    def pruned(self, rtol: float = ROUNDING) -> Sparse:
        """Without the entries that are at most ``rtol`` times the largest."""
        return Sparse(self.ranks, self.mat.copy()).prune(rtol)

    def prune(self, rtol: float) -> Sparse:
        """``pruned`` in place, for a matrix that is still being made."""
        largest = self.ranks.max([max(values.max(), -values.min()) for values in self.stored()])
        self.ranks.native("drop_entries", self.mat, rtol * max(largest, 0.0))
        return self

    def add_diagonal(self, values: Array) -> Sparse:
        """In place, as ``prune``. PETSc would copy the matrix for each entry that it lacks."""
        values = np.ascontiguousarray(values, float)
        missing = np.empty(values.size, bool)
        self.ranks.native("add_to_diagonal", self.mat, values, missing)
        if self.ranks.any(missing):
            self.mat.axpy(1.0, Diagonal(self.ranks, values * missing).petsc(), UNKNOWN_PATTERN)
        return self

    def _is_full(self) -> bool:
        """Whether more entries exceed rounding than a diagonal has."""
        sizes = [np.abs(values) for values in self.stored()]
        least = ROUNDING * self.ranks.max([own.max() for own in sizes])
        count = sum(np.count_nonzero(own > least) for own in sizes)
        return self.ranks.sum(count - self.shape[0]) > 0

    def simplified(self) -> Matrix:
        if not isinstance(self._given, tuple) and self._is_full():
            return self
        probe = self.ranks.random(self.shape[1])
        image = self.mult(probe)
        if not self.ranks.any(image):
            return Matrix(self.ranks, self.shape)
        if self.ranks.any(self.shape[0] != self.shape[1]):
            return self
        values = self.diagonal()
        rest = self.ranks.max(np.abs(image - values * probe))
        diagonal = rest <= ROUNDING * self.ranks.max(np.abs(values))
        return Diagonal(self.ranks, values) if diagonal else self

    @cached_property
    def T(self) -> Matrix:
        return self.transposed()

    def transposed(self) -> Matrix:
        return Sparse(self.ranks, self.mat.transpose(PETSc.Mat()))

    def __abs__(self) -> Matrix:
        """All who ask share one copy, for as long as any of them holds it."""
        if self.is_nonnegative:
            return self
        held = self._magnitudes() if self._magnitudes else None
        if not self.ranks.any(held is None) and held:  # ranks may collect garbage at other times
            return held
        result = Sparse(self.ranks, self.mat.copy())
        for values in result.stored():
            np.abs(values, out=values)
        self._magnitudes = ref(result)
        return result

    @cached_property
    def is_nonnegative(self) -> bool:
        return self.ranks.min([values.min() for values in self.stored()]) >= 0


class Symmetric(Sparse):
    """One that is known to be. PETSc's transposed products take a third longer."""

    def mult_transpose(self, x: Array) -> Array:
        return self.mult(x)

    def add_product(self, x: Array, image: Array, transpose: bool = False) -> None:
        super().add_product(x, image)

    @property
    def T(self) -> Matrix:
        return self


class Weighted(Sparse):
    """``diag(left) · core · diag(right)``, which is formed only if its entries are needed."""

    def __init__(self, core: Sparse, left: Factor, right: Factor) -> None:
        super().__init__(core.ranks, core.shape)
        self.core = core
        self.left = left
        self.right = right

    @cached_property
    def mat(self) -> PETSc.Mat:
        return self.scaled().petsc()

    def mult(self, x: Array) -> Array:
        return _scale(self.core.mult(x if self.right is None else self.right * x), self.left)

    def mult_transpose(self, x: Array) -> Array:
        x = x if self.left is None else self.left * x
        return _scale(self.core.mult_transpose(x), self.right)

    def add_products(self, x: Array, image: Array, xt: Array, image_t: Array) -> None:
        if self.right is None and isinstance(self.left, float):
            return self.core.add_products(self.left * x, image, self.left * xt, image_t)
        x = x if self.right is None else self.right * x
        xt = xt if self.left is None else self.left * xt
        own, own_t = map(np.zeros, self.shape)
        self.core.add_products(x, own, xt, own_t)
        image += _scale(own, self.left)
        image_t += _scale(own_t, self.right)

    def diagonal(self) -> Array:
        return _scale(_scale(self.core.diagonal(), self.left), self.right)

    def uncoupled(self) -> list[tuple[slice, Sparse]]:
        return self.core.uncoupled()

    def weighted(self, left: Factor = None, right: Factor = None) -> Matrix:
        return Weighted(self.core, _times(left, self.left), _times(right, self.right))

    def scaled(self, left: Factor = None, right: Factor = None) -> Matrix:
        return self.core.scaled(_times(left, self.left), _times(right, self.right))

    def restricted(self, rows: Array, columns: Array) -> Matrix:
        left, right = (
            side[own] if isinstance(side, np.ndarray) else side
            for side, own in ((self.left, rows), (self.right, columns))
        )
        return self.core.restricted(rows, columns).scaled(left, right)

    @cached_property
    def is_nonnegative(self) -> bool:
        sides = [side for side in (self.left, self.right) if side is not None]
        return self.core.is_nonnegative and all(self.ranks.min(side) >= 0 for side in sides)

    def __abs__(self) -> Matrix:
        left, right = (side if side is None else np.abs(side) for side in (self.left, self.right))
        return abs(self.core).weighted(left, right)


class Shifted(Sparse):
    """``core + diag(shift)``, which is formed only if its entries are needed."""

    def __init__(self, core: Sparse, shift: Array) -> None:
        super().__init__(core.ranks, core.shape)
        self.core = core
        self.shift = shift

    @cached_property
    def mat(self) -> PETSc.Mat:
        return Sparse(self.ranks, self.core.scaled().petsc()).add_diagonal(self.shift).mat

    def mult(self, x: Array) -> Array:
        return self.core.mult(x) + self.shift * x

    def mult_transpose(self, x: Array) -> Array:
        return self.core.mult_transpose(x) + self.shift * x

    def add_product(self, x: Array, image: Array, transpose: bool = False) -> None:
        self.core.add_product(x, image, transpose)
        image += self.shift * x

    def diagonal(self) -> Array:
        return self.core.diagonal() + self.shift

    def weighted(self, left: Factor = None, right: Factor = None) -> Matrix:
        return self.core.weighted(left, right) + Diagonal(self.ranks, self.shift).scaled(
            left, right
        )

    @cached_property
    def is_nonnegative(self) -> bool:
        return self.core.is_nonnegative and self.ranks.min(self.shift) >= 0


def _times(a: Factor, b: Factor) -> Factor:
    return b if a is None else a if b is None else a * b


def _scale(values: Array, factor: Factor) -> Array:
    return values if factor is None else np.multiply(values, factor, out=values)


def stack(rows: list[list[Matrix]]) -> Matrix:
    """A block matrix. On each rank the blocks' owned rows and columns follow one another."""
    first = rows[0][0]
    if len(rows) == len(rows[0]) == 1:
        return first
    ranks = first.ranks
    blocks = [(i == j, block) for i, row in enumerate(rows) for j, block in enumerate(row)]
    if all(block.is_zero for _, block in blocks):
        shape = sum(row[0].shape[0] for row in rows), sum(block.shape[1] for block in rows[0])
        return Matrix(ranks, shape)
    if len(rows) == len(rows[0]) and all(
        block.is_zero or (middle and isinstance(block, Diagonal)) for middle, block in blocks
    ):
        return Diagonal(ranks, np.concatenate([b.diagonal() for middle, b in blocks if middle]))
    nest = PETSc.Mat().createNest([[b.petsc() for b in row] for row in rows], comm=ranks.comm)
    return Sparse(ranks, nest.convert("aij", PETSc.Mat()))
