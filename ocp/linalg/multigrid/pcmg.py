"""The two-field levels handed to PETSc's ``PCMG``, for a user who gives ``pc_mg_*`` options."""

from __future__ import annotations

import scipy.sparse
from petsc4py import PETSc

from ..algebra.matrices import Matrix, Sparse
from ..algebra.units import Units
from ..algebra.vectors import Array, Ranks
from ..direct.inverses import PackedPC, saddle
from ..direct.mumps import mumps_options, negative_pivots
from ..direct.packed import Packed
from ..options import Options
from .cycle import SWEEPS
from .grids import Grids
from .ilu import smoother_options
from .mass_blocks import MassBlocks

BLOCK_SOR = {"ksp_type": "richardson", "ksp_max_it": SWEEPS, "pc_type": "sor"}


class PetscCycle(PackedPC):
    """It smooths with block SOR if it may ``relax``, and else with ILU."""

    def __init__(self, grids: Grids, options: Options, relax: bool) -> None:
        self.grids = grids
        ranks = grids.ranks
        smoother = BLOCK_SOR if relax else smoother_options(grids.latest[0])
        defaults = {"mg_levels_" + key: value for key, value in smoother.items()}
        defaults |= {"pc_type": "mg", "mg_coarse_ksp_type": "preonly"} | mumps_options("mg_coarse_")
        last = len(grids.prolongations)  # MUMPS takes no blocks
        self._levels = [
            Packed(ranks, held.size, None, blocked=number < max(last, 1))
            for number, held in enumerate(grids.held)
        ]
        super().__init__(ranks, options.manager(defaults), self._levels[0])
        self._mass_blocks = MassBlocks(grids, lumping=False)
        self._pairs = [_for_pairs(ranks, P) for P in grids.prolongations]

    @property
    def name(self) -> str:
        return self.grids.name

    def update(self, H: Matrix, A: Matrix, C: Matrix, units: Units) -> None:
        for level, blocks in zip(self._levels, self._mass_blocks.levels(H, A, C), strict=True):
            level.update(saddle(blocks.H.whole, blocks.A, blocks.C.whole, units))
        self._set_up([level.mat for level in self._levels], units)

    def apply(self, y: Array, p: Array) -> tuple[Array, Array]:
        return self._apply(y, p, 0.0)[:2]

    def _configure(self, pc: PETSc.PC) -> None:
        pc.setType("mg")
        pc.setMGLevels(len(self._levels))
        for number, level in enumerate(reversed(self._levels)):
            pc.getMGSmoother(number).setOperators(level.mat)
            if number:
                pc.setMGInterpolation(number, self._pairs[-number])

    def excess_negatives(self) -> int:
        """Read off the coarsest level: directions of negative curvature are smooth."""
        negatives = negative_pivots(self.pc.getMGCoarseSolve().getPC())
        states = self.ranks.sum(self.grids.held[-1].size)
        return 0 if negatives is None else negatives - int(states)


def _for_pairs(ranks: Ranks, prolongation: Matrix) -> PETSc.Mat:
    """``P ⊗ I₂``."""
    pointers, columns, values = prolongation.csr()
    rows, owned = prolongation.shape
    single = scipy.sparse.csr_array((values, columns, pointers), (rows, int(ranks.sum(owned))))
    pairs = scipy.sparse.kron(single, scipy.sparse.eye_array(2), "csr")
    return Sparse.from_csr(
        ranks, (2 * rows, 2 * owned), (pairs.indptr, pairs.indices, pairs.data)
    ).mat
