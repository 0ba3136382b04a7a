"""One PETSc matrix made of blocks, with state and adjoint interleaved, updated in place."""

from __future__ import annotations

import zlib

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..algebra.matrices import CSR, Matrix
from ..algebra.vectors import Array, Ranks

Y, P, U = range(3)
Entries = dict[tuple[int, int], tuple[float, Matrix]]  # (row, column) -> (factor, block)


class Packed:
    """Each rank holds ``y₀ p₀ y₁ p₁ …`` and then, if they are not eliminated, its controls.

    Only blocks that changed are written. ``mat`` stays the same object as long as their
    patterns do, so that symbolic factorisations are kept.
    """

    def __init__(self, ranks: Ranks, states: int, controls: int | None, blocked: bool) -> None:
        self.ranks = ranks
        self.states = states
        self.blocked = blocked
        self.paired = controls is None
        self.size = 2 * states + (controls or 0)
        self._starts = ranks.offsets(states), ranks.offsets(controls or 0)
        self._written: Entries = {}
        self._patterns: dict[tuple[int, int], int] = {}
        self.mat: PETSc.Mat = None

    def update(self, entries: Entries) -> None:
        """``entries`` has one of each pair of off-diagonal blocks; the other is its transpose."""
        stale = [key for key, entry in entries.items() if self._written.get(key) != entry]
        fresh = self._rows(entries, stale)
        patterns = {key: zlib.crc32(c[1].data, zlib.crc32(c[0].data)) for key, c in fresh.items()}
        if self.ranks.any([self._patterns.get(key) != crc for key, crc in patterns.items()]):
            fresh |= self._rows(entries, [key for key in entries if key not in stale])
            self._patterns |= patterns
            self._allocate(fresh)
        for key, csr in fresh.items():
            self.mat.setValuesCSR(*self._placed(key, csr), csr[2])
        self.mat.assemble()
        self._written = entries

    def pivots(self) -> Array | None:
        """The sizes of all ranks' pivots, unless the matrix's block size tells them.

        A node's state and adjoint make one. An ordering that parts them delays most pivots, and
        MUMPS then takes 25 times as long.
        """
        if self.paired:
            return None
        counts = np.diff(self._starts).T.ravel()
        return np.repeat(np.tile([2, 1], self.ranks.comm.size), counts)

    @staticmethod
    def _rows(entries: Entries, keys: list[tuple[int, int]]) -> dict[tuple[int, int], CSR]:
        rows = {}
        for i, j in keys:
            factor, block = entries[i, j]
            for key in dict.fromkeys([(i, j), (j, i)]):
                pointers, columns, values = (block if key == (i, j) else block.transposed()).csr()
                rows[key] = pointers, columns, factor * values
        return rows

    def _placed(self, key: tuple[int, int], csr: CSR) -> tuple[Array, Array]:
        """A block's row pointers and column numbers within the packed matrix."""
        row, column = key
        pointers, columns, _ = csr
        packed = np.zeros(self.size + 1, dtype=PETSc.IntType)
        rows = slice(2 * self.states, None) if row == U else slice(row, 2 * self.states, 2)
        packed[1:][rows] = np.diff(pointers)
        states, controls = self._starts
        if self.paired:
            columns = 2 * columns + column
        elif column == U:
            columns = columns + 2 * states[np.searchsorted(controls, columns, "right")]
        else:
            columns = 2 * columns + column + controls[np.searchsorted(states, columns, "right") - 1]
        return np.cumsum(packed, out=packed), np.asarray(columns, dtype=PETSc.IntType)

    def _allocate(self, blocks: dict[tuple[int, int], CSR]) -> None:
        if self.paired:
            rows = self.states
            ends = self._starts[0]
            patterns = [csr[:2] for csr in blocks.values()]
        else:
            rows = self.size
            ends = 2 * self._starts[0] + self._starts[1]
            patterns = [self._placed(*block) for block in blocks.items()]
        shape = (rows, ends[-1])
        union = scipy.sparse.eye_array(*shape, k=ends[self.ranks.comm.rank], dtype=bool).tocsr()
        for pointers, columns in patterns:
            union += scipy.sparse.csr_array((np.ones(columns.size, bool), columns, pointers), shape)
        if self.paired and not self.blocked:
            union = scipy.sparse.kron(union, np.ones((2, 2), bool), "csr")
        union.sort_indices()
        create = PETSc.Mat().createBAIJ if self.blocked else PETSc.Mat().createAIJ
        self.mat = create(
            ((self.size, None), (self.size, None)),
            bsize=2 if self.paired else 1,
            csr=(union.indptr.astype(PETSc.IntType), union.indices.astype(PETSc.IntType)),
            comm=self.ranks.comm,
        )
        self.mat.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        if not self.blocked:
            self.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self.mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
