"""A smoother for ``[[H, Aᵀ], [A, −C]]`` that needs no coupled matrix and no factors.

Collective Gauss–Seidel solves the state's and the adjoint's equation of each node together,
reading the blocks as they are. A new active set changes little but diagonals, so there is almost
nothing to set up. ``relaxes_well`` and ``GaussSeidel._unstable`` say where it does not work.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..algebra.matrices import Matrix, Sparse
from ..algebra.memo import Memo
from ..algebra.native import Argument
from ..algebra.units import Units
from ..algebra.vectors import Array
from ..errors import LinearSolveError
from ..options import Options
from .cycle import SWEEPS, interface
from .grids import Grids
from .local import LocalRows, Pairs
from .mass_blocks import LevelBlocks
from .two_fields import TwoFieldLevel

INTERFACE_SWEEPS = 10  # with fewer, a stiff penalty on a thin ring needs ever more cycles

# Bounds on a row's couplings, over its diagonal, within which Gauss–Seidel smooths well.
ALL_COUPLINGS, STRONGEST_TWO = 1.5, 0.85
SYMMETRIC_COUPLINGS = 3.0  # for a symmetric scalar operator, on which it cannot diverge
UNFIT_ROWS = 0.02  # the share of rows that may exceed them, or one poor cell would cost ILU
STABLE_GAIN = 20  # see ``GaussSeidel._unstable``


def relaxes_well(operators: Sequence[Matrix], scalar: bool) -> bool:
    """Whether all but a few rows of each level's ``A`` are fit for Gauss–Seidel.

    A row is not if its diagonal is far from dominant, as with advection, or if
    two neighbours all but balance it, as in a stretched cell.
    """
    allowed = SYMMETRIC_COUPLINGS if scalar and operators[0].is_symmetric() else ALL_COUPLINGS
    for A in operators:
        if not isinstance(A, Sparse):
            return False
        diagonal = np.abs(A.diagonal())
        if A.ranks.any(diagonal == 0):
            return False
        total, strongest = np.empty((2, A.shape[0]))
        A.ranks.native("row_couplings", A.mat, total, strongest)
        unfit = (total > allowed * diagonal) | (strongest > STRONGEST_TWO * diagonal)
        if A.ranks.count(unfit) > UNFIT_ROWS * A.ranks.sum(unfit.size):
            return False
    return True


class GaussSeidel(TwoFieldLevel):
    lumping = True

    def __init__(self, grids: Grids, depth: int, options: Options) -> None:
        super().__init__(grids, depth, options)
        self._nodes = grids.relaxed[depth] if grids.relaxed else None  # to smooth, if not all
        self._remember = Memo()

    def update(self, blocks: LevelBlocks, units: Units) -> None:
        self._struct = self._operator(blocks)
        plan = [(self.size if self._nodes is None else self._nodes.size, self._nodes)] * SWEEPS
        if self._nodes is None and self.ranks.any(blocks.stiff):
            if self._unstable(blocks):
                raise LinearSolveError("Gauss–Seidel would diverge")
            near = interface(blocks.stiff, lambda masks: self._around(*masks) > 0)
            edge = np.flatnonzero(near).astype(PETSc.IntType)
            if self.ranks.any(edge.size):
                plan = [(edge.size, edge)] * INTERFACE_SWEEPS + plan
        bind = self.ranks.native.bind
        self._sweeps = {
            backward: [
                bind("sweep", self._struct, *nodes, backward, self.b, self.x.all) for nodes in plan
            ]
            for backward in (False, True)
        }

    def smooth(self, backward: bool) -> None:
        if backward:
            self.x.share()
        for sweep in self._sweeps[backward]:
            sweep()
            self.x.share()

    def restricted_residual(self) -> Array:
        self.below.all.fill(0)
        vectors = self.b, self.x.all, self.below.all
        P = self.prolongation.struct
        self.ranks.native("restrict_residual", self._struct, self.size, P, *vectors)
        self.below.collect()
        return self.below.own

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"smoother: {SWEEPS} + {SWEEPS} sweeps of collective Gauss-Seidel\n")

    def _operator(self, level: LevelBlocks) -> Argument:
        """A C struct Operator. ``x`` gets its ghosts."""
        remember = self._remember
        A = level.A
        rows = [
            remember("A", A, lambda: LocalRows(A)),
            remember("At", A, lambda: LocalRows(None if A.is_symmetric() else A.transposed())),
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
        self.x.own[:, 0] = first
        self.x.own[:, 1] = second
        self.x.share()
        self.ranks.native("neighbour_sums", self._struct, self.size, self.x.all, self.b)
        return self.b.T

    def _unstable(self, level: LevelBlocks) -> bool:
        """Whether a stiff penalty acts on a node with no free control, beside one that has it.

        The node's adjoint then answers to its neighbour's state, and that to the adjoint, with a
        gain that neither node's own equations hold in check.
        """
        a = np.abs(level.A.diagonal())
        h = level.H.diagonal
        c = level.C.diagonal
        return self.ranks.any(h * self._around(c)[0] > STABLE_GAIN * a * (a * a + np.abs(h * c)))
