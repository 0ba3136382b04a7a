"""The reduced Hessian with the state confined to the gradients of potentials.

A curl-curl operator is of order zero on gradients, and does not smooth them. So the reduced Hessian
is no compact perturbation of the controls' own, as Krylov and active-set steps both need. It is one
of the Hessian here, whose products take only cycles for a scalar Laplacian.
The subspace is that of Hiptmair, SIAM J. Numer. Anal. 36 (1998).
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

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


class Potentials(NamedTuple):
    G: Matrix  # takes them to the state
    cycles: StepInverse  # for ``Gᵀ A G``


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
        """None if the state has no potentials."""
        remember = self._remember
        potentials = remember("A", blocks.A, lambda: self._potentials(blocks.A))
        if potentials is None:
            return None
        G, cycles = potentials
        B = remember("B", blocks.B, lambda: G.T @ blocks.B)
        Lyy = remember("Lyy", blocks.Lyy, lambda: blocks.Lyy.projected(G))
        return GradientHessian(cycles, B, Lyy, blocks.Luu, free)

    @cached_property
    def _gradient(self) -> Matrix | None:
        """Of the potentials that keep the boundary values."""
        G = self.structure.gradient()
        return G and G.scaled(right=abs(G).mult_transpose(self.structure.dirichlet) == 0)

    def _potentials(self, A: Matrix) -> Potentials | None:
        """Those on which ``A`` is positive, if there are any."""
        if (G := self._gradient) is None:
            return None
        laplacian = A.projected(G)
        diagonal = laplacian.diagonal()
        keep = diagonal > ACCUMULATED * abs(G).mult_transpose(np.abs(A.diagonal()))
        if not isinstance(laplacian, Sparse) or not G.ranks.any(keep):
            return None
        # Without a boundary condition the constants are in its kernel.
        shifted = laplacian.prune(ACCUMULATED) + Diagonal(G.ranks, EPS**0.5 * diagonal)
        return Potentials(G, StepInverse(shifted, keep, self.options))
