"""A matrix in space, applied to all time steps in one pass over its rows."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from ..algebra.matrices import Matrix
from ..algebra.vectors import Array


class Rows:
    """A rank's rows: ``own`` has its own columns, and the rest needs the other ranks' values."""

    def __init__(self, matrix: Matrix) -> None:
        self.comm, (rows, count) = matrix.ranks.comm, matrix.shape
        pointers, columns, values = matrix.csr()
        offsets = matrix.ranks.offsets(count)
        whole = scipy.sparse.csr_array((values, columns, pointers), (rows, offsets[-1]))
        first = offsets[self.comm.rank]
        ghosts = np.unique(columns[(columns < first) | (columns >= first + count)])
        self.own, self._others = whole[:, first : first + count], whole[:, ghosts]
        self._border = np.flatnonzero(np.diff(self._others.indptr))
        self._others = self._others[self._border]
        wanted = np.split(ghosts, np.searchsorted(ghosts, offsets[1:-1]))
        asked = self.comm.alltoall(wanted)
        self._sent = np.concatenate(asked) - first
        self._counts = [np.array([part.size for part in parts]) for parts in (asked, wanted)]

    def add_others(self, x: Array, image: Array, factor: float = 1.0) -> Array:
        """Add the terms of the other ranks' columns to ``image``."""
        if self.comm.size > 1:
            ghosts = np.empty((self._others.shape[1], x.shape[1]))
            sent, received = (counts * x.shape[1] for counts in self._counts)
            self.comm.Alltoallv([x[self._sent], sent], [ghosts, received])
            image[self._border] += factor * (self._others @ ghosts)
        return image

    def __matmul__(self, x: Array) -> Array:
        """``x`` has one column for each step."""
        return self.add_others(x, self.own @ x)
