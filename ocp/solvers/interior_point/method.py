"""The primal-dual interior-point method of M. and S. Ulbrich."""

from __future__ import annotations

from dataclasses import dataclass

from ...linalg.algebra.vectors import Array
from ..core.method import Solver, Steps
from ..core.workspace import Workspace
from .central_path import CentralPath


@dataclass(frozen=True, kw_only=True)
class InteriorPoint(Solver):
    """Algorithm PDPFS, or with ``smoothing=False`` Algorithm PDPF, for control bounds.

    There is no fraction-to-the-boundary rule: each Newton step is followed by a pointwise
    smoothing step or by a projection onto a wide neighbourhood of the central path.
    """

    smoothing: bool = True

    handles = ("control bounds", "L1", "IntegralBounds")

    def steps(self, work: Workspace, z: Array) -> Steps:
        return (yield from CentralPath(work, self.smoothing).follow(z))
