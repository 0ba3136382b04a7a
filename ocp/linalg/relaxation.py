"""A V-cycle on ``[[H, Aᵀ], [A, −C]]`` that needs no coupled matrix and no factors.

Collective Gauss–Seidel solves the state's and the adjoint's equation of each node together,
reading the blocks as they are. A new active set changes only diagonals, so there is almost
nothing to set up. It suits operators whose couplings are about equally strong in all directions.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from .grids import Grids
from .inverses import Inverse
from .local import LocalRows, Pairs
from .matrices import Matrix, Sparse
from .memo import Memo
from .reactions import LevelBlocks, Reactions
from .vectors import Array

SWEEPS = 2  # before the coarse correction, and again after it
SEAM_SWEEPS, SEAM_WIDTH = 10, 4  # further ones, over this many layers on each side of a seam
OMEGA = 1.15  # the over-relaxation that smooths the five- and seven-point Laplacians best


def relaxes_well(operators: Sequence[Matrix]) -> bool:
    """Whether all but a few rows of each level are fit for Gauss–Seidel.

    A row is not if its diagonal is far from dominant, as with advection and obtuse cells, or if
    two neighbours all but balance it, as in a stretched cell.
    """
    for A in operators:
        if not isinstance(A, Sparse):
            return False
        (total, strongest), diagonal = np.empty((2, A.shape[0])), np.abs(A.diagonal())
        A.ranks.native("row_couplings", A.mat, total, strongest)
        unfit = (total > 1.5 * diagonal) | (strongest > 0.85 * diagonal)
        if A.ranks.count(unfit) > 0.02 * A.ranks.sum(unfit.size) or A.ranks.any(diagonal == 0):
            return False
    return True


def _seam(A: Matrix, stiff: Array) -> Array | None:
    """The nodes near the edge of the stiff ones, if there is such an edge.

    A coarser level misplaces the edge by up to a cell, which spoils its correction there.
    """
    if not (A.ranks.any(stiff) and A.ranks.any(~stiff)):
        return None
    links = abs(A)
    near = (links @ stiff) * (links @ ~stiff)
    for _ in range(SEAM_WIDTH - 1):
        near = links @ (near > 0)
    return np.flatnonzero(near).astype(PETSc.IntType)


class _Level:
    """The smoother of one level, and its transfers from and to the next one down."""

    def __init__(self, prolongation: Matrix) -> None:
        self.ranks = prolongation.ranks
        self.size, coarse = prolongation.shape
        self._prolongation = LocalRows(prolongation, square=False)
        self.coarse = Pairs(self.ranks, coarse, self._prolongation.ghosts)
        self._prolongation.number_for(self.coarse)
        self.b = np.zeros((self.size, 2))
        self.x = Pairs(self.ranks, self.size, self._prolongation.ghosts[:0])
        self._remember = Memo()

    def update(self, level: LevelBlocks, symmetric: bool) -> None:
        remember, A = self._remember, level.A
        rows = [
            remember("A", A, lambda: LocalRows(A)),
            remember("At", A, lambda: LocalRows(None if symmetric else A.transposed())),
            remember("H", level.H, lambda: LocalRows(level.H.rest)),
            remember("C", level.C, lambda: LocalRows(level.C.rest)),
        ]
        self._diagonals = diagonals = rows[0].diagonal, level.H.diagonal, level.C.diagonal
        ghosts = np.concatenate([part.ghosts for part in rows])
        if self.ranks.any(~np.isin(ghosts, self.x.ghosts)):
            self.x = Pairs(self.ranks, self.size, np.unique(ghosts))
        for part in rows:
            part.number_for(self.x)
        operator = np.concatenate(
            [*(p.addresses for p in rows), [d.ctypes.data for d in diagonals]]
        )
        bind, n, P = self.ranks.native.bind, self.size, self._prolongation.addresses
        b, x, coarse = self.b, self.x.all, self.coarse.all
        plan = [(n, None)] * SWEEPS
        if (seam := _seam(A, level.stiff)) is not None:
            plan = [(seam.size, seam)] * SEAM_SWEEPS + plan
        self._sweeps = [
            [bind("sweep", operator, *nodes, backward, OMEGA, b, x) for nodes in plan]
            for backward in (False, True)
        ]
        self._restrict = bind("restrict_residual", operator, n, P, b, x, coarse)
        self._correct = bind("add_correction", n, P, coarse, x)

    def cycle(self, below: Callable[[Array], Array]) -> Array:
        """The approximate solution for ``b``. ``below`` gives that of the next level down."""
        x, coarse, (forward, backward) = self.x, self.coarse, self._sweeps
        x.all.fill(0), coarse.all.fill(0)
        for sweep in forward:
            sweep(), x.share()
        self._restrict(), coarse.collect()
        coarse.own[:] = below(coarse.own)
        coarse.share(), self._correct()
        for sweep in backward:
            x.share(), sweep()
        return x.own


class Relaxation:
    """Offers what an ``Inverse`` does. ``bottom`` factorises the coarsest level."""

    exact = False

    def __init__(self, grids: Grids, bottom: Inverse) -> None:
        self.grids, self.name, self._bottom = grids, grids.name, bottom
        self._reactions = Reactions(grids)
        self._levels = [_Level(P) for P in grids.prolongations]
        self._remember = Memo()

    def update_saddle(self, H: Matrix, A: Matrix, C: Matrix, a: float, b: float) -> None:
        *upper, lowest = self._reactions.levels(H, A, C)
        symmetric = self._remember("symmetric", A, A.is_symmetric)
        for level, blocks in zip(self._levels, upper, strict=True):
            level.update(blocks, symmetric)
        self._bottom.update_saddle(lowest.H.whole, lowest.A, lowest.C.whole, a, b)

    @PETSc.Log.EventDecorator("ocp.cycle")
    def apply(self, y: Array, p: Array) -> tuple[Array, Array]:
        """The results are views, which the next call overwrites."""
        b = self._levels[0].b
        b[:, 0], b[:, 1] = y, p
        x = self._solve(0, b)
        return x[:, 0], x[:, 1]

    def _solve(self, number: int, b: Array) -> Array:
        if number == len(self._levels):
            return np.column_stack(self._bottom.apply(b[:, 0], b[:, 1]))
        level = self._levels[number]
        if number:
            level.b[:] = b
        return level.cycle(lambda residual: self._solve(number + 1, residual))

    def excess_negatives(self) -> int:
        """Read off the coarsest level: directions of negative curvature are smooth."""
        return self._bottom.excess_negatives()
