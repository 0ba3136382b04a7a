"""The largest γ that is worth using where the active sets of state and control meet.

Past the γ at which the penalty outweighs the state operator at a single node, the two active sets
chase each other, and multigrid loses its grip. Shifting the penalty meets the bounds without
going further: at that γ each shift takes a fixed share off the violation, on any mesh.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...discrete.constraints import NodalConstraint
from ...discrete.model import Point
from ..core.step import Multipliers
from ..core.workspace import Workspace

NEAR = 3  # layers of nodes within which the sets may come to meet on this mesh
LOWEST = 100.0  # natural units; below it a shift gains little on smooth violations
GAIN = 4.0  # what a shift should take off the distance; the cap rises as much if it does not


class PenaltyCap:
    """``scale`` bounds γ over its unit. It is infinite where there is no need, or no use."""

    def __init__(self) -> None:
        self.scale = np.inf
        self._distance = np.inf

    def find(
        self, work: Workspace, point: Point, units: Sequence[float], multipliers: Multipliers
    ) -> None:
        """Find it for this mesh: the penalty's ``H`` times ``C = B L⁻¹ Bᵀ`` is ``A²``."""
        ranks, box, blocks = work.ranks, work.box, point.blocks
        if not ranks.any(held := box.free & ~box.inside(point.z[work.layout.u])):
            return
        B = abs(blocks.B)
        stiffness = work.norms.control_curvature(point)
        links = abs(blocks.A)
        near = B @ held > 0
        for _ in range(NEAR):
            near = links @ near > 0
        reach = B.mult_transpose(np.ones(B.shape[0])) * (box.free & (stiffness > 0))
        c = ranks.sum(B @ (reach / np.where(stiffness > 0, stiffness, 1.0)))
        c /= ranks.sum(work.layout.states)
        for constraint, unit in zip(work.model.constraints, units, strict=True):
            if isinstance(constraint, NodalConstraint) and c:
                active = multipliers.get(constraint, constraint.weights) != 0
                if not ranks.any(active & near[constraint.entries]):
                    continue
                bounded = constraint.weights > 0
                count = ranks.count(bounded)
                a = ranks.dot(bounded, np.abs(blocks.A.diagonal()[constraint.entries])) / count
                gamma = a * a / (c * ranks.sum(constraint.weights) / count)
                self.scale = min(self.scale, max(gamma / unit, LOWEST))

    def watch(self, distance: float) -> None:
        """Rise if the last shift gained little, as where no free control is near the bound."""
        if distance > self._distance / GAIN:
            self.scale *= GAIN
        self._distance = distance
