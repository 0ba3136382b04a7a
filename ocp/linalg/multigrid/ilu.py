"""Smoothing by a PETSc KSP, by default with ILU on the 2 × 2 blocks of state and adjoint."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..algebra.matrices import Matrix, Sparse
from ..algebra.units import Units
from ..algebra.vectors import Array, Ranks
from ..direct.inverses import saddle
from ..direct.packed import Packed
from ..errors import LinearSolveError
from ..options import Options
from .grids import Grids
from .mass_blocks import LevelBlocks
from .two_fields import TwoFieldLevel

FIVE_POINT = 6  # a matrix with fewer entries in its mean row has a five-point stencil


def local_ilu(ranks: Ranks) -> dict[str, object]:
    """ILU is at its best in a sweeping order. Firedrake's is one on a single rank; on several,
    overlapping and reordered subdomains keep the step counts where they are on one.
    """
    if ranks.comm.size == 1:
        return {"pc_type": "bjacobi", "sub_pc_type": "ilu"}
    return {
        "pc_type": "asm",
        "pc_asm_overlap": 2,
        "sub_pc_type": "ilu",
        "sub_pc_factor_mat_ordering_type": "rcm",
    }


def smoother_options(A: Matrix) -> dict[str, object]:
    """The five-point stencil of right angles needs a level of fill to couple a cell's nodes."""
    ranks = A.ranks
    entries = ranks.sum(A.count if isinstance(A, Sparse) else A.shape[0])
    fill = int(entries < FIVE_POINT * ranks.sum(A.shape[0]))
    once = {"ksp_type": "richardson", "ksp_max_it": 1}
    return local_ilu(ranks) | once | {"sub_pc_factor_levels": fill}


class BlockILU(TwoFieldLevel):
    """PETSc gets the matrix in balanced units, and the options that ``PCMG`` would give it."""

    lumping = False

    def __init__(self, grids: Grids, depth: int, options: Options) -> None:
        super().__init__(grids, depth, options)
        unchecked = {"ksp_norm_type": "none", "ksp_convergence_test": "skip"}
        defaults = smoother_options(grids.latest[0]) | unchecked
        self._options = options.manager(defaults, "mg_levels_")
        self._prefix = f"{self._options.options_prefix}{len(grids.prolongations) - depth}_"
        self._packed = Packed(self.ranks, self.size, None, blocked=True)
        self._ksp: PETSc.KSP = None

    def update(self, blocks: LevelBlocks, units: Units) -> None:
        self._units = np.array([units.state, units.adjoint])
        self._packed.update(saddle(blocks.H.whole, blocks.A, blocks.C.whole, units))
        with self._options.inserted_options():
            if self._ksp is None or self._ksp.getOperators()[0] != self._packed.mat:
                self._create()
            self._ksp.setUp()
            self._ksp.setUpOnBlocks()
        if self.ranks.any(self._ksp.getPC().getFailedReason()):
            self._ksp = None
            raise LinearSolveError("the smoother has a zero pivot")

    def _create(self) -> None:
        comm = self.ranks.comm
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOptionsPrefix(self._prefix)
        self._ksp.setOperators(self._packed.mat)
        self._ksp.setFromOptions()
        self._residual = np.empty((self.size, 2))
        self._b, self._x, self._r = (
            PETSc.Vec().createWithArray(values.reshape(-1), bsize=2, comm=comm)
            for values in (self.b, self.x.own, self._residual)
        )

    def start(self, rhs: Array) -> None:
        super().start(rhs)
        self.b *= self._units

    def smooth(self, backward: bool) -> None:
        for vec in (self._b, self._x):
            vec.stateIncrease()  # NumPy has written to it
        self._ksp.setInitialGuessNonzero(backward)
        self._ksp.solve(self._b, self._x)

    def restricted_residual(self) -> Array:
        self._packed.mat.mult(self._x, self._r)
        self._r.aypx(-1.0, self._b)
        self.below.all.fill(0)
        P = self.prolongation.struct
        self.ranks.native("add_restriction", self.size, P, self._residual, self.below.all)
        self.below.collect()
        return self.below.own / self._units

    def correct(self, coarse: Array) -> None:
        super().correct(coarse / self._units)

    def finish(self) -> Array:
        self.x.own *= self._units
        return self.x.own

    def view(self, viewer: PETSc.Viewer) -> None:
        self._ksp.view(viewer)
