"""The reduced Hessian with the state confined to the gradients of potentials.

A curl-curl operator is of order zero on gradients, and does not smooth them. So the reduced Hessian
is no compact perturbation of the controls' own, as Krylov and active-set steps both need. It is one
of the Hessian here, whose products take only cycles for a scalar Laplacian.
The subspace is that of Hiptmair, SIAM J. Numer. Anal. 36 (1998).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..algebra.blocks import Blocks, Structure
from ..algebra.matrices import ACCUMULATED, Diagonal, Matrix, Sparse
from ..algebra.memo import Memo
from ..algebra.vectors import EPS, Array
from ..options import Options
from .state import StepInverse

# Two symmetric cycles, which leave a tenth of the error.
CYCLES = {
    "step_ksp_type": "richardson",
    "step_ksp_norm_type": "none",
    "step_ksp_max_it": 2,
    "step_pc_type": "gamg",
    "step_pc_gamg_aggressive_coarsening": 0,
    "step_mg_levels": {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"},
}


class GradientHessian(Matrix):
    """``Lyy`` and ``B`` are those of the potentials. Its rows are the ``free`` controls'."""

    def __init__(
        self, cycles: StepInverse, B: Matrix, Lyy: Matrix, Luu: Matrix, free: Array
    ) -> None:
        super().__init__(Luu.ranks, Luu.shape)
        self.cycles = cycles
        self.B = B
        self.Lyy = Lyy
        self.Luu = Luu
        self.free = free

    def mult(self, x: Array) -> Array:
        potential = self.cycles(self.B @ x)
        adjoint = self.cycles(self.Lyy @ potential)
        return self.free * (self.Luu @ x + self.B.mult_transpose(adjoint))


class Gradients:
    """Makes that Hessian, and keeps its parts for as long as their blocks stay."""

    def __init__(self, structure: Structure, prefix: str) -> None:
        self.structure = structure
        self.options = Options(CYCLES, prefix + "potentials_")
        self._remember = Memo()

    def hessian(self, blocks: Blocks, free: Array) -> GradientHessian | None:
        """None if the state has no potentials, or the cost does not see them."""
        remember = self._remember
        if (G := self._gradient) is None:
            return None
        Lyy = remember("Lyy", blocks.Lyy, lambda: _on_gradients(blocks.Lyy, G))
        cycles = Lyy and remember("A", blocks.A, lambda: self._cycles(blocks.A, G))
        if not Lyy or not cycles:
            return None
        B = remember("B", blocks.B, lambda: G.T @ blocks.B)
        return GradientHessian(cycles, B, Lyy, blocks.Luu, free)

    @cached_property
    def _gradient(self) -> Matrix | None:
        """Of the potentials that keep the boundary values."""
        G = self.structure.gradient()
        return G and G.scaled(right=abs(G).mult_transpose(self.structure.dirichlet) == 0)

    def _cycles(self, A: Matrix, G: Matrix) -> StepInverse | None:
        if (laplacian := _on_gradients(A, G)) is None:
            return None
        diagonal = laplacian.diagonal()
        # Without a boundary condition the constants are in its kernel.
        shifted = laplacian + Diagonal(G.ranks, EPS**0.5 * diagonal)
        return StepInverse(shifted, diagonal > 0, self.options)


def _on_gradients(matrix: Matrix, G: Matrix) -> Sparse | None:
    """``Gᵀ matrix G`` where it is positive, and more than what a curl leaves by rounding."""
    projected = matrix.projected(G)
    rounding = ACCUMULATED * abs(G).mult_transpose(np.abs(matrix.diagonal()))
    keep = projected.diagonal() > rounding
    kept = projected.scaled(keep, keep)
    return kept.prune(ACCUMULATED) if isinstance(kept, Sparse) and G.ranks.any(keep) else None
