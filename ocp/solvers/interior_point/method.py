"""The primal-dual interior-point method of M. and S. Ulbrich."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.workspace import Workspace
from ..safeguard.algorithm import Algorithm
from ..safeguard.controller import Safeguarded
from .central_path import CentralPath


@dataclass(frozen=True, kw_only=True)
class InteriorPoint(Safeguarded):
    """Algorithm PDPFS, or with ``smoothing=False`` Algorithm PDPF, for control bounds.

    There is no fraction-to-the-boundary rule: each Newton step is followed by a pointwise
    smoothing step or by a projection onto a wide neighbourhood of the central path.
    """

    smoothing: bool = True

    handles = ("control bounds", "L1", "IntegralBounds")

    def algorithm(self, work: Workspace) -> Algorithm:
        return CentralPath(work, self.safeguard, self.smoothing)
