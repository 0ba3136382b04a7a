"""Units for state, controls and adjoint in which the Newton matrix is balanced."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .blocks import Blocks, Structure
from .vectors import Array


@dataclass(frozen=True)
class Units:
    """In these ``A`` is of order one, and ``H = L_yy`` matches ``C = B L_uu⁻¹ Bᵀ``.

    For a tracking cost with the regularisation α, ``adjoint / state`` is √α.
    """

    state: float
    adjoint: float
    energy: float  # the size of H in these units

    @classmethod
    def of(cls, blocks: Blocks, structure: Structure, keep: Array, size: float) -> Units:
        """``keep`` marks the state's unknowns, and ``size`` is the mean of ``A``'s diagonal."""
        ranks = structure.ranks
        L = blocks.Luu.diagonal()
        count = ranks.sum(keep.size)
        weights = ((L > 0) & ~structure.parameters) / np.where(L > 0, L, 1.0)
        probe = ranks.random(keep.size) * keep
        reach = blocks.B.mult_transpose(probe)
        reach += structure.lift.mult_transpose(blocks.A.mult_transpose(probe))
        h = ranks.sum(np.abs(blocks.Lyy.diagonal() * keep)) / count
        c = ranks.dot(weights, reach**2) / (2 * count)
        if h and c:
            state = (np.sqrt(c / h) / size) ** 0.5
        else:
            state = (h * count) ** -0.5 if h else (c * count) ** 0.5 / size if c else size**-0.5
        return cls(state, 1 / (state * size), state * state * h or 1 / count)

    def control(self, diagonal: Array) -> Array:
        """Each control's unit, in which the ``diagonal`` of ``L_uu`` has the size of ``H``."""
        return np.sqrt(self.energy / np.where(diagonal > 0, diagonal, self.energy))
