"""The largest γ that is worth using where state and control are both bounded.

Past the γ at which the penalty outweighs the state operator at a single node, the two active sets
chase each other, and multigrid loses its grip. Shifting the penalty meets the bounds without
going further: at that γ each shift takes a fixed share off the violation, on any mesh.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...discrete.constraints import NodalConstraint
from ..core.workspace import Workspace


class PenaltyCap:
    """``growth`` bounds γ over its unit. It is infinite where there is no need, or no use."""

    def __init__(self) -> None:
        self.growth = np.inf
        self._distance = np.inf

    def lower(self, work: Workspace, units: Sequence[float]) -> None:
        """Find it for this mesh: the penalty's ``H`` times ``C = B L⁻¹ Bᵀ`` is ``A²``."""
        ranks, box, blocks = work.ranks, work.box, work.model.blocks()
        if not ranks.any(box.free & (np.isfinite(box.lower) | np.isfinite(box.upper))):
            return
        B, stiffness = abs(blocks.B), work.norms.stiffness()
        reach = B.mult_transpose(np.ones(B.shape[0])) * (box.free & (stiffness > 0))
        c = ranks.sum(B @ (reach / np.where(stiffness > 0, stiffness, 1.0)))
        c /= ranks.sum(work.layout.states)
        for constraint, unit in zip(work.model.constraints, units, strict=True):
            if isinstance(constraint, NodalConstraint) and c:
                bounded = constraint.weights > 0
                count = ranks.count(bounded)
                a = ranks.dot(bounded, np.abs(blocks.A.diagonal()[constraint.entries])) / count
                gamma = a * a / (c * ranks.sum(constraint.weights) / count)
                self.growth = min(self.growth, max(gamma / unit, 100.0))

    def watch(self, distance: float) -> None:
        """Rise if the last shift gained little, as where no free control is near the bound."""
        if distance > self._distance / 4:
            self.growth *= 4
        self._distance = distance

    def lift(self) -> None:
        self.growth = np.inf
