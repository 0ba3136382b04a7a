"""Multigrid that does not coarsen where a penalty is stiff.

The penalty of a gradient bound is a large, anisotropic second-order term, which no coarser grid
can represent. So the nodes of the active set stay in every level, as in a locally refined mesh,
and only the others are smoothed and coarsened. The coarsest level is factorised. It holds the
active set, a graded margin, and a coarse grid for the rest of the domain, so the number of steps
does not depend on the penalty parameter, and the cost follows the size of the active set.

A state bound far from any control is active at a few points. A smoother's least change there
meets the whole penalty, so those nodes are kept in the same way.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..algebra.matrices import Matrix, Sparse
from ..algebra.units import Units
from ..algebra.vectors import Array
from ..direct.inverses import TwoFieldInverse, TwoFieldPC
from ..options import Options
from .gauss_seidel import GaussSeidel
from .grids import Grids, injection
from .mass_blocks import inverse_squares, typical_entry
from .two_fields import TwoFieldCycle

STIFF = 0.05  # the strength, HC over A², from which a node of a gradient bound is kept
STIFFENING = 4  # of that strength from one level to the next
PEAK = 1e3  # an entry of H over the typical one, from which a node of a state bound is kept
FEW = 0.02  # the share of such nodes up to which keeping them pays
WORTHWHILE = 0.75  # a level with more than this share of the nodes above costs more than it saves


def peaks(H: Matrix) -> Array:
    return np.abs(H.diagonal()) > PEAK * typical_entry(H)


def has_remote_peaks(H: Matrix, reached: Array) -> bool:
    """Whether ``H`` has a few peaks, and not all at nodes that are ``reached`` by a control."""
    ranks = H.ranks
    if not ranks.any(~reached):
        return False
    found = peaks(H)
    return ranks.any(found & ~reached) and ranks.count(found) < FEW * ranks.sum(found.size)


class LocalMultigrid:
    """A ``TwoFieldInverse`` that chooses the cycle's grids, or ``direct`` if most nodes are stiff.

    It keeps the nodes where ``H`` is strong if that is ``anisotropic``, and else its ``peaks``.
    """

    def __init__(
        self, grids: Grids, direct: TwoFieldPC, options: Options, anisotropic: bool
    ) -> None:
        self.grids = grids
        self.ranks = grids.ranks
        self.options = options
        self._direct = direct
        self._anisotropic = anisotropic
        self._inverse: TwoFieldInverse = direct
        self._kept: list[Array] = []

    @property
    def exact(self) -> bool:
        return self._inverse.exact

    @property
    def name(self) -> str:
        return self._inverse.name

    def update(self, H: Matrix, A: Matrix, C: Matrix, units: Units) -> None:
        stiff = self._stiff(H, A, C)
        wanted = self._with_margins(stiff, self.grids.operators(A))
        if not self._still_serves(stiff, wanted):
            self._kept = wanted
            self._inverse = self._direct
            local = locally_refined(self.grids, wanted)
            if local.prolongations:
                self._inverse = TwoFieldCycle(local, self.options, GaussSeidel)
        self._inverse.update(H, A, C, units)

    def _stiff(self, H: Matrix, A: Matrix, C: Matrix) -> list[Array]:
        """The stiff nodes of each level that a mesh coarsens."""
        if not self._anisotropic:
            coarser = self.grids.held[1 : self.grids.geometric]
            return [peaks(H), *map(np.zeros_like, coarser)]
        found = []
        strengths = np.abs(H.diagonal()) * typical_entry(C) * inverse_squares(A)
        for P in map(abs, self.grids.prolongations[: self.grids.geometric]):
            found.append(strengths > STIFF)
            children = np.maximum(P.mult_transpose(np.ones(strengths.size)), 1.0)
            strengths = STIFFENING * P.mult_transpose(strengths) / children
        return found

    def _with_margins(self, stiff: list[Array], operators: list[Matrix]) -> list[Array]:
        """Each level also keeps what the one above does, so that neighbours differ by one level."""
        kept: list[Array] = []
        for level, (nodes, A) in enumerate(zip(stiff, map(abs, operators), strict=False)):
            if level:
                nodes = nodes | (
                    abs(self.grids.prolongations[level - 1]).mult_transpose(kept[-1]) > 0
                )
            kept.append(A @ nodes > 0)  # with their neighbours, to which the active set may move
        return kept

    def _still_serves(self, stiff: list[Array], wanted: list[Array]) -> bool:
        if not self._kept:
            return False
        had, needs = (self.ranks.count(np.concatenate(masks)) for masks in (self._kept, wanted))
        missing = np.concatenate(stiff) & ~np.concatenate(self._kept)
        spare = self.ranks.sum(self.grids.held[-1].size)  # the coarsest level has as many anyway
        return not self.ranks.any(missing) and had <= needs + spare

    def apply(self, y: Array, p: Array) -> tuple[Array, Array]:
        return self._inverse.apply(y, p)

    def excess_negatives(self) -> int:
        return self._inverse.excess_negatives()

    def view(self, viewer: PETSc.Viewer) -> None:
        self._inverse.view(viewer)


@PETSc.Log.EventDecorator("ocp.coarsen")
def locally_refined(grids: Grids, kept: list[Array]) -> Grids:
    """``grids`` with the ``kept`` nodes of each level in all levels below it.

    On each rank a level has the nodes of its own mesh, and after them those from finer meshes. A
    kept node that lies on a coarse one needs no entry of its own.
    """
    ranks = grids.ranks
    local = grids.finest_only("local multigrid")
    inherited = 0
    for P, nodes, fine, coarse in zip(
        grids.prolongations, kept, grids.held, grids.held[1:], strict=False
    ):
        assert isinstance(P, Sparse)
        coincident = injection(P) @ np.ones(coarse.size) > 0
        passed = np.append(nodes & ~coincident & ~fine, np.ones(inherited, bool))
        count = int(passed.sum())
        if ranks.sum(coarse.size + count) > WORTHWHILE * ranks.sum(passed.size):
            break
        local.relaxed.append(np.flatnonzero(~nodes).astype(PETSc.IntType))
        local.add_level(_passing(P, passed), np.append(coarse, np.zeros(count, bool)))
        inherited = count
    return local


def _passing(P: Matrix, passed: Array) -> Sparse:
    """``P``, with a new column of its own in place of each row that is ``passed`` on."""
    ranks = P.ranks
    pointers, columns, values = P.csr()
    extra = np.flatnonzero(passed)
    starts = ranks.offsets(P.shape[1])
    extra_starts = ranks.offsets(extra.size)
    rows = np.repeat(np.arange(P.shape[0]), np.diff(pointers))
    stays = ~passed[rows] & (values != 0)
    columns = columns[stays]
    columns = columns + extra_starts[np.searchsorted(starts, columns, "right") - 1]
    first = starts[ranks.comm.rank + 1] + extra_starts[ranks.comm.rank]
    places = np.append(rows[stays], extra), np.append(columns, first + np.arange(extra.size))
    new = scipy.sparse.csr_array(
        (np.append(values[stays], np.ones(extra.size)), places),
        (passed.size, starts[-1] + extra_starts[-1]),
    )
    new.sort_indices()
    shape = passed.size, P.shape[1] + extra.size
    return Sparse.from_csr(ranks, shape, (new.indptr, new.indices, new.data))
