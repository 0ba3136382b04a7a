"""PETSc's V-cycle on ``[[H, Aᵀ], [A, −C]]``: point-block ILU, and MUMPS on the coarsest level."""

from __future__ import annotations

from typing import Any

import scipy.sparse
from petsc4py import PETSc
from petsctools import OptionsManager

from ..algebra.matrices import Matrix, Sparse
from ..algebra.vectors import Ranks
from ..direct.inverses import Inverse, saddle
from ..direct.mumps import mumps_options, negative_pivots
from ..direct.packed import Packed
from .grids import Grids
from .mass_blocks import MassBlocks


def multigrid_options(A: Matrix) -> dict[str, Any]:
    """ILU is at its best in a sweeping order. Firedrake's is one on a single rank; on several,
    overlapping and reordered subdomains keep the step counts where they are on one.

    A five-point stencil, as right angles give, needs a level of fill to couple a cell's nodes.
    """
    ranks = A.ranks
    entries = ranks.sum(A.count if isinstance(A, Sparse) else A.shape[0])
    parallel = {
        "mg_levels_pc_type": "asm",
        "mg_levels_pc_asm_overlap": 2,
        "mg_levels_sub_pc_factor_mat_ordering_type": "rcm",
    }
    return {
        "pc_type": "mg",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "bjacobi",
        "mg_levels_sub_pc_type": "ilu",
        "mg_levels_sub_pc_factor_levels": int(entries < 6 * ranks.sum(A.shape[0])),
        "mg_coarse_ksp_type": "preonly",
        **mumps_options("mg_coarse_"),
        **(parallel if ranks.comm.size > 1 else {}),
    }


class IluCycle(Inverse):
    def __init__(self, grids: Grids, options: OptionsManager) -> None:
        self.grids, ranks = grids, grids.ranks
        last = len(grids.prolongations)  # MUMPS takes no blocks
        self._levels = [
            Packed(ranks, held.size, None, blocked=number < max(last, 1))
            for number, held in enumerate(grids.held)
        ]
        super().__init__(ranks, options, self._levels[0])
        self._mass_blocks = MassBlocks(grids, lumping=False)
        self._pairs = [_for_pairs(ranks, P) for P in grids.prolongations]

    @property
    def name(self) -> str:
        return self.grids.name

    def update_saddle(self, H: Matrix, A: Matrix, C: Matrix, a: float, b: float) -> None:
        self.units = a, b
        for level, blocks in zip(self._levels, self._mass_blocks.levels(H, A, C), strict=True):
            level.update(saddle(blocks.H.whole, blocks.A, blocks.C.whole, a, b))
        self._set_up([level.mat for level in self._levels])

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
