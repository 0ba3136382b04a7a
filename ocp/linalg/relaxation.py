"""A V-cycle on ``[[H, Aᵀ], [A, −C]]`` that needs no coupled matrix and no factors.

Collective Gauss–Seidel solves the state's and the adjoint's equation of each node together,
reading the blocks as they are. A new active set changes only diagonals, so there is almost
nothing to set up. It suits operators whose couplings are about equally strong in all directions.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from .grids import Grids, LevelBlocks
from .inverses import Inverse
from .local import LocalRows, Pairs
from .matrices import Matrix, Sparse
from .memo import Memo
from .vectors import Array

# Sweeps before and after the coarse correction. Where H and C are strong the correction is
# poorer, and more sweeps on the cheaper levels make up for it.
WEAK_SWEEPS = 2
STRONG_SWEEPS = 3, 4, 6, 9  # from the finest level down
OMEGA = 1.15  # the over-relaxation that smooths best on the five- and seven-point Laplacians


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


class _Level:
    """The smoother of one level, and its transfers from and to the next one down."""

    def __init__(self, prolongation: Matrix, sweeps: int) -> None:
        self.ranks, self._strong_sweeps = prolongation.ranks, sweeps
        self.size, coarse = prolongation.shape
        self._prolongation = LocalRows(prolongation, square=False)
        self.coarse = Pairs(self.ranks, coarse, self._prolongation.ghosts)
        self._prolongation.number_for(self.coarse)
        self.b = np.zeros((self.size, 2))
        self.x = Pairs(self.ranks, self.size, self._prolongation.ghosts[:0])
        self._remember = Memo()

    def update(self, level: LevelBlocks, symmetric: bool) -> None:
        H, A, C, weak = level
        self.sweeps = WEAK_SWEEPS if weak else self._strong_sweeps
        remember, blocks = self._remember, {"A": A, "H": H, "C": C}
        rows = [remember(name, M, lambda M=M: LocalRows(M)) for name, M in blocks.items()]
        diagonals = [part.diagonal for part in rows]
        rows.insert(1, remember("At", A, lambda: LocalRows(None if symmetric else A.transposed())))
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
        self._sweeps = [bind("sweep", operator, n, back, OMEGA, b, x) for back in (0, 1)]
        self._restrict = bind("restrict_residual", operator, n, P, b, x, coarse)
        self._correct = bind("add_correction", n, P, coarse, x)

    def cycle(self, below: Callable[[Array], Array]) -> Array:
        """The approximate solution for ``b``. ``below`` gives that of the next level down."""
        x, coarse, (forward, backward) = self.x, self.coarse, self._sweeps
        x.all.fill(0), coarse.all.fill(0)
        for _ in range(self.sweeps):
            forward(), x.share()
        self._restrict(), coarse.collect()
        coarse.own[:] = below(coarse.own)
        coarse.share(), self._correct()
        for _ in range(self.sweeps):
            x.share(), backward()
        return x.own


class Relaxation:
    """Offers what an ``Inverse`` does. ``bottom`` factorises the coarsest level."""

    exact = False

    def __init__(self, grids: Grids, bottom: Inverse) -> None:
        self.grids, self.name, self._bottom = grids, grids.name, bottom
        self._levels = [
            _Level(P, STRONG_SWEEPS[: k + 1][-1]) for k, P in enumerate(grids.prolongations)
        ]
        self._remember = Memo()

    def update_saddle(self, H: Matrix, A: Matrix, C: Matrix, a: float, b: float) -> None:
        *upper, lowest = self.grids.blocks(H, A, C)
        symmetric = self._remember("symmetric", A, A.is_symmetric)
        for level, blocks in zip(self._levels, upper, strict=True):
            level.update(blocks, symmetric)
        self._bottom.update_saddle(lowest.H, lowest.A, lowest.C, a, b)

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
