"""A rank's view of distributed rows and vectors, as the loops in ``sweeps.c`` read them."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from petsc4py import PETSc

from ..algebra.matrices import Matrix, Sparse
from ..algebra.native import Argument
from ..algebra.vectors import Array, Ranks


class Ghosted(Protocol):
    size: int  # of own nodes
    ghosts: Array  # the global numbers of other ranks' nodes, which follow them


class Pairs:
    """Two numbers for each own node, and after them for the other ranks' nodes ``ghosts``."""

    def __init__(self, ranks: Ranks, size: int, ghosts: Array) -> None:
        self.size = size
        self.ghosts = ghosts
        self.all = np.zeros((size + ghosts.size, 2))
        self.own = self.all[:size]
        self._vec = None
        if ranks.comm.size > 1:
            self._vec = PETSc.Vec().createGhostWithArray(
                ghosts, self.all.reshape(-1), (2 * size, None), 2, ranks.comm
            )

    def share(self) -> None:
        """Give the ghosts their owners' values."""
        if self._vec is not None:
            self._vec.ghostUpdate()

    def collect(self) -> None:
        """Add the ghosts' values to their owners'."""
        if self._vec is not None:
            self._vec.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)


class LocalRows:
    """The nonzero entries of a rank's rows. Those of a ``square`` matrix's diagonal lie apart."""

    def __init__(self, matrix: Matrix | None, square: bool = True) -> None:
        self.diagonal = np.zeros(0)
        self.struct: Argument = (None, None, None)  # a C struct Rows
        self._columns = self._foreign = self._numbers = np.zeros(0, PETSc.IntType)
        if isinstance(matrix, Sparse):
            self.diagonal = matrix.diagonal() if square else self.diagonal
            self.struct = pointers, columns, values = matrix.empty_csr()
            apart = self.diagonal if square else None
            matrix.ranks.native("local_rows", matrix.mat, apart, pointers, columns, values)
            self._columns = columns
            self._foreign = np.flatnonzero(columns[: pointers[-1]] < 0)
            self._numbers = -1 - columns[self._foreign]
        self.ghosts = np.unique(self._numbers)

    def number_for(self, vector: Ghosted) -> None:
        """Let the other ranks' columns point at the vector's ghosts."""
        self._columns[self._foreign] = vector.size + np.searchsorted(vector.ghosts, self._numbers)
