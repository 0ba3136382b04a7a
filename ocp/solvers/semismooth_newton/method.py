"""The semismooth Newton method, or primal-dual active-set method."""

from __future__ import annotations

from dataclasses import dataclass

from ...linalg.algebra.vectors import Array
from ..core.method import Solver, Steps
from ..core.workspace import Workspace
from ..moreau_yosida.continuation import Path
from .newton import Newton


@dataclass(frozen=True, kw_only=True)
class SemismoothNewton(Solver):
    """The primal-dual active-set method, for control bounds and ``L1`` terms.

    ``IntegralBounds`` are met by an augmented Lagrangian around it.
    """

    handles = ("control bounds", "L1", "IntegralBounds")

    def steps(self, work: Workspace, z: Array) -> Steps:
        if work.model.constraints:
            return (yield from Path(work, shift=True).automatic(z))
        newton = Newton(work)
        return newton.report((yield from newton.solve(z, work.rtol)))
