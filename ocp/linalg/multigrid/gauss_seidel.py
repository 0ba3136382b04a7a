"""A V-cycle on ``[[H, Aᵀ], [A, −C]]`` that needs no coupled matrix and no factors.

Collective Gauss–Seidel solves the state's and the adjoint's equation of each node together,
reading the blocks as they are. A new active set changes little but diagonals, so there is almost
nothing to set up. ``relaxes_well`` and ``_Level._unstable`` say where it does not work.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import zip_longest

import numpy as np
from petsc4py import PETSc

from ..algebra.matrices import Matrix, Sparse
from ..algebra.memo import Memo
from ..algebra.native import Argument
from ..algebra.units import Units
from ..algebra.vectors import Array
from ..direct.inverses import TwoFieldPC
from ..direct.mumps import mumps_options
from ..errors import LinearSolveError
from ..options import Options
from .grids import Grids
from .local import LocalRows, Pairs
from .mass_blocks import LevelBlocks, MassBlocks

SWEEPS = 2  # before the coarse correction, and again after it
INTERFACE_SWEEPS = 10  # further ones, at the edge of the region where a penalty is stiff
INTERFACE_WIDTH = 4  # the layers of nodes on each side of that edge that they cover

# Bounds on a row's couplings, over its diagonal, within which Gauss–Seidel smooths well.
ALL_COUPLINGS, STRONGEST_TWO = 1.5, 0.85
SYMMETRIC_COUPLINGS = 3.0  # for a symmetric scalar operator, on which it cannot diverge
UNFIT_ROWS = 0.02  # the share of rows that may exceed them
STABLE_GAIN = 20  # see ``_Level._unstable``


def relaxes_well(operators: Sequence[Matrix], scalar: bool) -> bool:
    """Whether all but a few rows of each level's ``A`` are fit for Gauss–Seidel.

    A row is not if its diagonal is far from dominant, as with advection, or if
    two neighbours all but balance it, as in a stretched cell.
    """
    allowed = SYMMETRIC_COUPLINGS if scalar and operators[0].is_symmetric() else ALL_COUPLINGS
    for A in operators:
        if not isinstance(A, Sparse):
            return False
        (total, strongest), diagonal = np.empty((2, A.shape[0])), np.abs(A.diagonal())
        A.ranks.native("row_couplings", A.mat, total, strongest)
        unfit = (total > allowed * diagonal) | (strongest > STRONGEST_TWO * diagonal)
        if A.ranks.count(unfit) > UNFIT_ROWS * A.ranks.sum(unfit.size) or A.ranks.any(
            diagonal == 0
        ):
            return False
    return True


class _Level:
    """The smoother of one level, and its transfers from and to the next one down."""

    def __init__(self, prolongation: Matrix, nodes: Array | None = None) -> None:
        self._nodes = nodes  # those to smooth, if not all
        self.ranks, (self.size, coarse) = prolongation.ranks, prolongation.shape
        self._prolongation = LocalRows(prolongation, square=False)
        self.coarse = Pairs(self.ranks, coarse, self._prolongation.ghosts)
        self._prolongation.number_for(self.coarse)
        self.b = np.zeros((self.size, 2))
        self.x = Pairs(self.ranks, self.size, self._prolongation.ghosts[:0])
        self._remember = Memo()

    def update(self, level: LevelBlocks, symmetric: bool) -> None:
        self._struct = operator = self._operator(level, symmetric)
        plan = [(self.size if self._nodes is None else self._nodes.size, self._nodes)] * SWEEPS
        if self._nodes is None and self.ranks.any(level.stiff):
            if self._unstable(level):
                raise LinearSolveError("Gauss–Seidel would diverge")
            interface = self._interface(level.stiff)
            if self.ranks.any(interface.size):
                plan = [(interface.size, interface)] * INTERFACE_SWEEPS + plan
        bind = self.ranks.native.bind
        P, b, x, coarse = self._prolongation.struct, self.b, self.x.all, self.coarse.all
        self._forward, self._backward = (
            [bind("sweep", operator, *nodes, backward, b, x) for nodes in plan]
            for backward in (False, True)
        )
        self._restrict = bind("restrict_residual", operator, self.size, P, b, x, coarse)
        self._correct = bind("add_correction", self.size, P, coarse, x)

    def _operator(self, level: LevelBlocks, symmetric: bool) -> Argument:
        """A C struct Operator. ``x`` gets its ghosts."""
        remember, A = self._remember, level.A
        rows = [
            remember("A", A, lambda: LocalRows(A)),
            remember("At", A, lambda: LocalRows(None if symmetric else A.transposed())),
            remember("H", level.H, lambda: LocalRows(level.H.rest)),
            remember("C", level.C, lambda: LocalRows(level.C.rest)),
        ]
        ghosts = np.concatenate([part.ghosts for part in rows])
        if self.ranks.any(~np.isin(ghosts, self.x.ghosts)):
            self.x = Pairs(self.ranks, self.size, np.unique(ghosts))
        for part in rows:
            part.number_for(self.x)
        diagonals = rows[0].diagonal, level.H.diagonal, level.C.diagonal
        return *(part.struct for part in rows), *diagonals

    def _around(self, first: Array, second: Array | float = 0.0) -> Array:
        """Two rows: each node's sums of these over its neighbours, weighted by ``|A|``."""
        self.x.own[:, 0], self.x.own[:, 1] = first, second
        self.x.share()
        self.ranks.native("neighbour_sums", self._struct, self.size, self.x.all, self.b)
        return self.b.T

    def _unstable(self, level: LevelBlocks) -> bool:
        """Whether a stiff penalty acts on a node with no free control, beside one that has it.

        The node's adjoint then answers to its neighbour's state, and that to the adjoint, with a
        gain that neither node's own equations hold in check.
        """
        a, h, c = np.abs(level.A.diagonal()), level.H.diagonal, level.C.diagonal
        return self.ranks.any(h * self._around(c)[0] > STABLE_GAIN * a * (a * a + np.abs(h * c)))

    def _interface(self, stiff: Array) -> Array:
        """The nodes near the edge of the stiff ones.

        A coarser level misplaces that edge by up to a cell, which spoils its correction there.
        """
        near = np.array([stiff, ~stiff])
        for _ in range(INTERFACE_WIDTH):
            near |= self._around(*near) > 0
        return np.flatnonzero(near[0] & near[1]).astype(PETSc.IntType)

    def cycle(self, below: Callable[[Array], Array]) -> Array:
        """The approximate solution for ``b``. ``below`` gives that of the next level down."""
        x, coarse = self.x, self.coarse
        x.all.fill(0)
        for sweep in self._forward:
            sweep()
            x.share()
        coarse.all.fill(0)
        self._restrict()
        coarse.collect()
        coarse.own[:] = below(coarse.own)
        coarse.share()
        self._correct()
        for sweep in self._backward:
            x.share()
            sweep()
        return x.own


class GaussSeidelCycle:
    """A ``TwoFieldInverse``. MUMPS factorises the coarsest level."""

    exact = False

    def __init__(self, grids: Grids, options: Options) -> None:
        self.grids, self.name = grids, grids.name
        coarse = options.manager(mumps_options(), "mg_coarse_")
        self._bottom = TwoFieldPC(grids.ranks, coarse, grids.held[-1].size)
        self._mass_blocks = MassBlocks(grids, lumping=True)
        self._levels = [_Level(*pair) for pair in zip_longest(grids.prolongations, grids.relaxed)]
        self._remember = Memo()

    def update(self, H: Matrix, A: Matrix, C: Matrix, units: Units) -> None:
        *upper, lowest = self._mass_blocks.levels(H, A, C)
        symmetric = self._remember("symmetric", A, A.is_symmetric)
        for level, blocks in zip(self._levels, upper, strict=True):
            level.update(blocks, symmetric)
        self._bottom.update(lowest.H.whole, lowest.A, lowest.C.whole, units)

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

    def view(self, viewer: PETSc.Viewer) -> None:
        sizes = ", ".join(str(int(self.grids.ranks.sum(held.size))) for held in self.grids.held)
        viewer.printfASCII(f"V-cycle on levels of {sizes} unknowns for each of state and adjoint\n")
        viewer.printfASCII(f"smoother: {SWEEPS} + {SWEEPS} sweeps of collective Gauss-Seidel\n")
        viewer.printfASCII("coarsest level:\n")
        self._bottom.view(viewer)
