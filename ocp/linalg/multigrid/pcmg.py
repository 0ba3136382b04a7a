"""PETSc's V-cycle on ``[[H, Aᵀ], [A, −C]]``, with a 2 × 2 block for each node."""

from __future__ import annotations

import scipy.sparse
from petsc4py import PETSc
from petsctools import OptionsManager

from ..algebra.matrices import Matrix, Sparse
from ..algebra.units import Units
from ..algebra.vectors import Array, Ranks
from ..direct.inverses import PackedPC, saddle
from ..direct.mumps import mumps_options, negative_pivots
from ..direct.packed import Packed
from .gauss_seidel import SWEEPS
from .grids import Grids
from .mass_blocks import MassBlocks

CYCLE = {
    "pc_type": "mg",
    "mg_levels_ksp_type": "richardson",
    "mg_coarse_ksp_type": "preonly",
    **mumps_options("mg_coarse_"),
}
GAUSS_SEIDEL = CYCLE | {"mg_levels_ksp_max_it": SWEEPS, "mg_levels_pc_type": "sor"}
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


def ilu_options(A: Matrix) -> dict[str, object]:
    """The five-point stencil of right angles needs a level of fill to couple a cell's nodes."""
    ranks = A.ranks
    entries = ranks.sum(A.count if isinstance(A, Sparse) else A.shape[0])
    fill = int(entries < FIVE_POINT * ranks.sum(A.shape[0]))
    smoother = local_ilu(ranks) | {"ksp_max_it": 1, "sub_pc_factor_levels": fill}
    return CYCLE | {"mg_levels_" + key: value for key, value in smoother.items()}


class PetscCycle(PackedPC):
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
