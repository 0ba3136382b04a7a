"""The semismooth Newton method, or primal-dual active-set method."""

from __future__ import annotations

from dataclasses import dataclass

from ..linalg.vectors import Array
from .base import Solver, Steps
from .newton import Newton
from .path import Path
from .workspace import Workspace


@dataclass(frozen=True, kw_only=True)
class SemismoothNewton(Solver):
    """The primal-dual active-set method, for control bounds and ``L1`` terms.

    ``IntegralBounds`` are met by an augmented Lagrangian around it.
    """

    handles = ("control bounds", "L1", "IntegralBounds")

    def steps(self, work: Workspace, z: Array) -> Steps:
        if work.model.limits:
            return (yield from Path(work, shift=True).automatic(z))
        newton = Newton(work)
        return newton.report((yield from newton.solve(z, work.rtol)))
