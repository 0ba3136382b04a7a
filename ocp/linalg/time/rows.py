"""A matrix in space, applied to all time steps in one pass over its rows."""

from __future__ import annotations

import numpy as np

from ..algebra.matrices import Matrix, Sparse
from ..algebra.vectors import Array, Ranks
from ..multigrid.local import LocalRows


class Halo:
    """The other ranks' nodes ``ghosts`` that a rank with ``size`` own nodes needs."""

    def __init__(self, ranks: Ranks, size: int, ghosts: Array) -> None:
        self.comm = ranks.comm
        self.size = size
        self.ghosts = ghosts
        offsets = ranks.offsets(size)
        wanted = np.split(ghosts, np.searchsorted(ghosts, offsets[1:-1]))
        asked = self.comm.alltoall(wanted)
        self.sent = np.concatenate(asked) - offsets[self.comm.rank]
        self.counts = np.array([[part.size for part in parts] for parts in (asked, wanted)])


class Histories:
    """``own`` has a row for each own node and a column for each step. It is not copied."""

    def __init__(self, halo: Halo, own: Array) -> None:
        self.halo = halo
        self.own = own
        steps = own.shape[1]
        self._ghosts = np.zeros((halo.ghosts.size, steps))
        self._counts = halo.counts * steps
        self.struct = own, self._ghosts, *own.shape  # a C struct Histories

    def share(self) -> Histories:
        """Give the ghosts their owners' values."""
        if (halo := self.halo).comm.size > 1:
            sent, received = self._counts
            halo.comm.Alltoallv([self.own[halo.sent], sent], [self._ghosts, received])
        return self

    def collect(self) -> Array:
        """``own``, with the values of other ranks' ghosts added."""
        if (halo := self.halo).comm.size > 1:
            (received, sent) = self._counts
            found = np.empty((halo.sent.size, self.own.shape[1]))
            halo.comm.Alltoallv([self._ghosts, sent], [found, received])
            np.add.at(self.own, halo.sent, found)
        return self.own


def local_rows(matrices: list[Matrix], square: bool) -> tuple[list[LocalRows], Halo]:
    """The rows of matrices that have the same columns, and the halo that all of them read."""
    ranks = matrices[0].ranks
    parts = [LocalRows(Sparse(ranks, matrix.petsc()), square) for matrix in matrices]
    halo = Halo(ranks, matrices[0].shape[1], np.unique(np.concatenate([p.ghosts for p in parts])))
    for part in parts:
        part.number_for(halo)
    return parts, halo


class Rows:
    """Its vectors have one column for each step."""

    def __init__(self, matrix: Matrix) -> None:
        self.native = matrix.ranks.native
        self.count = matrix.shape[0]
        (self.local,), self.halo = local_rows([matrix], square=False)

    def add_product(self, x: Array, image: Array, weights: Array | None = None) -> Array:
        """Add the product, times each step's weight, to ``image``."""
        source = Histories(self.halo, np.ascontiguousarray(x, float)).share()
        steps = x.shape[1]
        arrays = np.ones(steps) if weights is None else weights, image, np.empty(steps)
        self.native("history_product", self.local.struct, self.count, source.struct, *arrays)
        return image

    def __matmul__(self, x: Array) -> Array:
        return self.add_product(x, np.zeros((self.count, x.shape[1])))
