"""Telling a cost without a minimum from an iteration that is merely slow."""

from __future__ import annotations

import numpy as np

from ...discrete.model import Point
from ..core.method import Failure
from ..core.workspace import Workspace

UNBOUNDED = (
    "the cost looks unbounded below: {}. Check the signs in the cost, and add a positive "
    "control cost or bounds on the control"
)


class Divergence:
    def __init__(self, work: Workspace) -> None:
        self.work = work
        self._run: list[tuple[float, float]] = []  # cost and control size, while the cost falls

    def watch(self, point: Point, convex: bool) -> None:
        work, box = self.work, self.work.box
        bounded = np.isfinite(box.lower) | np.isfinite(box.upper)
        if (
            not convex
            and work.model.quadratic
            and not (work.model.constraints or work.ranks.any(bounded))
        ):
            raise Failure(UNBOUNDED.format("it has a direction of negative curvature"))
        u = point.z[work.layout.u]
        size = work.ranks.dot(box.mass, box.clip(u) ** 2) ** 0.5
        if self._run and not (point.cost < self._run[-1][0] and size > self._run[-1][1]):
            self._run.clear()
        self._run.append((point.cost, size))
        drops = -np.diff([cost for cost, _ in self._run[-9:]])
        steady = len(drops) == 8 and np.all(drops[1:] > 0.99 * drops[:-1])
        if steady and (len(self._run) >= 30 or size > 1e8 * self._run[0][1] > 0):
            raise Failure(UNBOUNDED.format(f"it has fallen ever faster, to {point.cost:.3g}"))

    def saddle(self) -> None:
        raise Failure(
            "the iteration reached a stationary point that is no minimum: the cost has negative "
            "curvature there, and may be unbounded below. Check its signs, or start elsewhere"
        )
