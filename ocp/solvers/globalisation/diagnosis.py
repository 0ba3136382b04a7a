"""The evidence on which a problem is called unbounded or infeasible, or a method stalled."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...discrete.model import Point
from ...linalg.algebra.vectors import EPS, Array
from ...linalg.newton import ACCURACY
from ..core.failures import Infeasible, Stalled, Unbounded
from ..core.penalty import Penalty, Term
from ..core.step import Step
from ..core.workspace import Workspace

PATIENCE = 12  # steps without any change; fewer would give up on slow but sure progress
STRIDE = 10.0  # between the points of a ray, which ends where the step itself is rounding
UNDIMINISHED = 0.99  # of the last fall of the cost; a linear cost falls alike but for rounding
SUSPICIOUS = 3  # steps in a row that each lower the cost by more than the one before
ANSWERING = 1e3  # a rise of the violation's weight to which a feasible problem answers
OVERWHELMING = 1e6  # the violation's weight over the cost's, at which the cost has no say


class Stall:
    """Gives up once neither the cost nor the residuals change any more."""

    def __init__(self, rtol: float) -> None:
        self._rtol = rtol
        self._cost = self._distance = np.inf
        self._idle = 0

    def watch(self, step: Step) -> None:
        distance = max(step.residuals.values())
        moved = not abs(step.cost - self._cost) <= ACCURACY * abs(step.cost)
        if moved or distance < 0.5 * self._distance:
            self._cost = step.cost
            self._distance = distance
            self._idle = 0
            return
        self._idle += 1
        # A stationary violation needs time to show itself as one.
        if self._idle >= PATIENCE * (3 if step.residuals.get("violation", 0) > self._rtol else 1):
            raise Stalled(
                f"the residual stalls at {distance:.1e}. Raise rtol if rounding is the limit; "
                "otherwise check that the forms are differentiable, with `ocp check`, or start "
                "elsewhere"
            )


class Runaway:
    """When the cost falls ever faster, follows the last step's ray to see whether that ends."""

    def __init__(self, work: Workspace) -> None:
        self.work = work
        self._last: tuple[Array, float] | None = None
        self._drop = 0.0
        self._run = 0

    def watch(self, point: Point) -> bool:
        """The result is whether the model has been moved from ``point``."""
        cost = self._objective(point.z, point.cost)
        last = self._last
        self._last = (point.z, cost)
        if last is None:
            return False
        drop = last[1] - cost
        self._run = self._run + 1 if drop > UNDIMINISHED * self._drop > 0 else 0
        self._drop = drop
        if not self._run or self._run % SUSPICIOUS:
            return False
        self._follow(point.z, point.z - last[0], cost)
        return True

    def _objective(self, z: Array, cost: float) -> float:
        return cost + self.work.ranks.dot(self.work.box.l1, np.abs(z[self.work.layout.u]))

    def _follow(self, z: Array, d: Array, cost: float) -> None:
        work = self.work
        drop = 0.0
        origin = z
        z = origin + d
        multiple = 1.0
        while (multiple := STRIDE * multiple) < 1 / EPS:
            z = origin + STRIDE * (z - origin)
            z[work.layout.u] = work.box.clip((origin + multiple * d)[work.layout.u])
            if (solved := work.equation.newton(z)) is None:
                return
            new = self._objective(z := solved, work.model.evaluate(solved)[0])
            terms = [Term(Penalty(constraint), z) for constraint in work.model.constraints]
            if not cost - new > UNDIMINISHED * drop or any(
                t.infeasibility > work.goal for t in terms
            ):
                return
            cost, drop = new, cost - new
        raise Unbounded(
            f"the cost looks unbounded below: along a ray of feasible controls it falls to "
            f"{cost:.3g}, with no sign of an end. Check the signs in the cost, and add a positive "
            "control cost or bounds on the control"
        )


class Infeasibility:
    """Notices a violation that is stationary: its weight grows, and neither it nor J answers."""

    def __init__(self, rtol: float, scale: float = 0.0) -> None:
        self._rtol = rtol
        self._scale = scale  # of the cost's changes, if it is known
        self._marks: list[tuple[float, float, float]] = []
        self._units: list[float] = []

    def watch(self, terms: Sequence[Term], weight: float, cost: float) -> None:
        """``weight`` is the violation times its multipliers, at a point that is near its path."""
        if max((term.infeasibility for term in terms), default=0.0) <= self._rtol or not weight:
            return
        self._units = self._units or [term.extent or term.violation or 1.0 for term in terms]
        size = sum(
            t.constraint.inner(t.excess, t.excess) / unit**2
            for t, unit in zip(terms, self._units, strict=True)
        )
        self._marks.append((weight, size, cost))
        earlier = [mark for mark in self._marks if mark[0] <= weight / ANSWERING]
        if not earlier:
            return
        _, old_size, old_cost = earlier[-1]
        first_weight, _, first_cost = self._marks[0]
        scale = (self._scale or abs(cost) or first_weight) + abs(old_cost - first_cost)
        stationary = (
            UNDIMINISHED < size / old_size < 1 / UNDIMINISHED and abs(cost - old_cost) < scale
        )
        if stationary and weight > OVERWHELMING * scale:
            worst = max(terms, key=lambda term: term.infeasibility)
            raise Infeasible(
                f"the problem looks infeasible: {worst.constraint.declaration} stays violated by "
                f"{worst.violation:.3g} {worst.constraint.place(worst.excess)}, and no nearby "
                "control reduces the violation. Relax that constraint, or widen the control's "
                "bounds; if the problem is nonconvex, another start may also help"
            )
