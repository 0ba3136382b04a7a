"""Finding the active sets when full semismooth Newton steps stall or cycle.

Every complementarity condition of the penalised problem, ``slack · multiplier = 0``, is relaxed
to ``μ`` and followed to zero with Mehrotra's predictor and corrector. Unlike a line search on
the nonsmooth system, that needs about as many steps for α = 1e-9, or for bounds on state and
control that are active together, as for an easy problem. It only supplies a guess: semismooth
Newton steps finish from it.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...discrete.constraints import DiscreteConstraint
from ...discrete.model import Point
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.vectors import Array
from ..core.method import Step
from ..core.penalty import Penalty
from ..core.workspace import Workspace


@dataclass
class Guess:
    """Predicted active sets: the held controls with their values, and the penalties' forces."""

    multipliers: dict[Any, Array]
    held: Array | None = None
    target: Array | None = None


class Pair:
    """The inequalities ``h ≤ give · λ`` on ``mask``, with slacks ``s`` and multipliers ``λ``.

    With a ``cap`` the multiplier is bounded above too, and ``h`` may exceed zero by ``t`` where
    it is at the cap; that is an L1 term.
    """

    def __init__(
        self, mask: Array, share: Array, h: Array, s: Array, mu: float, give: float, cap: Any = None
    ) -> None:
        self.mask, self.share, self.give, self.cap = mask, share[mask], give, cap
        self.s = s[mask]
        self.force = mu / self.s if cap is None else cap[mask] / 2
        self.sides = [(self.s, self.force)]
        if cap is not None:
            self.sides.append((self.s + h[mask], self.force.copy()))
        self.steps: list[tuple[Array, Array]] = []
        self.active = [np.zeros(self.s.size, bool) for _ in self.sides]

    def spread(self, values: Array) -> Array:
        result = np.zeros(self.mask.shape, values.dtype)
        result[self.mask] = values
        return result

    def linearise(self, h: Array) -> None:
        self._defect = h[self.mask] + self.s - self.give * self.force
        if self.cap is not None:
            self._defect -= self.sides[1][0]
        self.stiffness: Any = 1 / (self.give + sum(s / force for s, force in self.sides))

    def aim(self, mu: float, corrected: bool) -> Array:
        """The multiplier that the Newton step gives if ``h`` does not move."""
        self._aims = [mu - s * force for s, force in self.sides]
        if corrected:
            self._aims = [q - ds * df for q, (ds, df) in zip(self._aims, self.steps, strict=True)]
        parts = zip((1, -1), self._aims, self.sides, strict=False)
        self._offset = self._defect + sum(sign * q / force for sign, q, (_, force) in parts)
        return self.spread(self.force + self.stiffness * self._offset)

    def follow(self, dh: Array) -> float:
        """Find the steps that go with ``dh``; the result is the reciprocal of the longest one."""
        change = self.stiffness * (dh[self.mask] + self._offset)
        parts = zip((change, -change), self._aims, self.sides, strict=False)
        self.steps = [((q - s * df) / force, df) for df, q, (s, force) in parts]
        return max(
            float(np.max(-step / value, initial=0))
            for side, steps in zip(self.sides, self.steps, strict=True)
            for value, step in zip(side, steps, strict=True)
        )

    def gap(self, t: float = 0.0) -> float:
        steps: list[Any] = self.steps if t else [(0.0, 0.0)] * len(self.sides)
        products = (
            (s + t * ds) * (f + t * df) for (s, f), (ds, df) in zip(self.sides, steps, strict=True)
        )
        return float(self.share @ sum(products)) / len(self.sides)

    def advance(self, t: float) -> None:
        for active, (s, force), (ds, df) in zip(self.active, self.sides, self.steps, strict=True):
            active[:] = ds / s < df / force  # the slack is falling faster than the multiplier
            s += t * ds
            force += t * df


class Inequality:
    """One side of the control bounds, of a limit, or the kink of the L1 term."""

    def __init__(self, penalty: Penalty | None, sign: float, bound: Array) -> None:
        self.penalty, self.sign, self.bound = penalty, sign, bound
        self.constraint: DiscreteConstraint | None = penalty.constraint if penalty else None
        self.round = self.constraint is not None and not self.constraint.polyhedral
        self.pair: Pair
        self.volume = 1.0

    def evaluate(self, work: Workspace, z: Array) -> Array:
        """``h``; its gradient with respect to the constrained values is left in ``normal``."""
        values = z[work.layout.u]
        if self.penalty and self.constraint:
            values = self.constraint.values(z)
            if self.penalty.shift is not None:
                values = values + self.penalty.shift / self.penalty.gamma
        bound = np.where(np.isfinite(self.bound), self.bound, 1.0)
        if not (self.round and self.constraint):
            self.normal: Any = self.sign
            return self.sign * (values - bound)
        # ‖v‖ − ψ outside the ball, continued inside by a parabola that is smooth at its centre.
        length = self.constraint.magnitude(values)
        inner = np.maximum(bound, 1e-9 * self.penalty.extent if self.penalty else 0)
        self.radius, self.outside = np.maximum(length, inner), length > inner
        self.normal = values / self.radius
        return (length**2 / self.radius + self.radius) / 2 - bound

    def along(self, dv: Array) -> Array:
        return np.sum(self.normal * dv, axis=1)[:, None] if self.round else self.normal * dv

    def hessian(self, dv: Array) -> Array:
        image = self.pair.spread(self.pair.stiffness) * self.along(dv) * self.normal
        if not self.round:
            return image
        bend = dv - self.outside * self.along(dv) * self.normal
        return image + self.pair.spread(self.pair.force) / self.radius * bend


class Rescue:
    def __init__(self, work: Workspace, penalties: Sequence[Penalty], point: Point) -> None:
        self.work, self.ranks, self.layout = work, work.ranks, work.layout
        box, model = work.box, work.model
        self._shift = 0.0

        # Move the control well inside its bounds, and start with a gap as large as the cost.
        u, gradient = box.clip(point.z[self.layout.u]), work.gradient(point)
        size = np.ones(u.size)
        for span in box.spans:
            mass = (box.mass * box.used)[span]
            newton = np.abs(gradient) / (work.stiffness(point)[0] + work.reduced_curvature(point))
            size[span] = (
                self.ranks.dot(mass, (np.abs(u) + newton)[span]) / self.ranks.sum(mass) or 1.0
            )
        margin = np.minimum(size, 0.25 * (box.upper - box.lower)) * box.free
        u = np.clip(u, box.lower + margin, box.upper - margin)
        self.z = model.with_control(point.z, u)
        self.scale = self.ranks.dot(np.abs(point.gradient), np.abs(point.z))
        self.scale += self.ranks.dot(np.abs(gradient) + box.l1, margin)
        self.scale += abs(self.ranks.dot(point.z, model.blocks().hessian(self.layout, point.z)))
        self.scale = self.scale or abs(point.cost) or 1.0

        model.linearise(self.z)
        self.inequalities: list[Inequality] = []
        for sign, bound in ((-1.0, box.lower), (1.0, box.upper)):
            self._add(Inequality(None, sign, bound), box.free, box.mass, margin)
        self._add(
            Inequality(None, 1.0, 0 * u),
            box.free & (box.l1 > 0),
            box.mass,
            size,
            2 * box.l1 / box.mass,
        )
        for penalty in penalties:
            constraint = penalty.constraint
            room = 0.3 * (constraint.extent(constraint.values(self.z)) or penalty.extent or 1.0)
            sides = [(1.0, constraint.upper)] + (
                [(-1.0, constraint.lower)] if constraint.polyhedral else []
            )
            for sign, bound in sides * bool(penalty.gamma):
                self._add(
                    Inequality(penalty, sign, bound),
                    constraint.weights > 0,
                    constraint.weights,
                    room,
                )

    def _add(
        self, item: Inequality, region: Array, weights: Array, room: Any, cap: Any = None
    ) -> None:
        mask = region & np.isfinite(item.bound)
        if not (total := self.ranks.sum(weights[mask])):
            return
        item.volume = item.constraint.inner(1.0 * mask, 1.0 * mask) if item.constraint else total
        h = item.evaluate(self.work, self.z)
        s = np.maximum(-h, room) if cap is None else np.maximum(-h, 0) + room
        give = 1 / item.penalty.gamma if item.penalty else 0.0
        item.pair = Pair(
            mask, weights * item.volume / total, h, s, self.scale / item.volume, give, cap
        )
        self.inequalities.append(item)

    def _gap(self, t: float = 0.0) -> float:
        return self.ranks.sum([i.pair.gap(t) for i in self.inequalities]) / len(self.inequalities)

    def _force(self, multipliers: list[Array]) -> Array:
        """What these multipliers add to the Lagrangian's gradient."""
        box, force = self.work.box, self.layout.join(u=-self.work.box.l1)
        for item, values in zip(self.inequalities, multipliers, strict=True):
            if item.constraint:
                force += item.constraint.derivative_transpose(values * item.normal)
            else:
                force[self.layout.u] += box.mass * values * item.normal
        return force

    def _direction(self, point: Point, mu: float, corrected: bool) -> tuple[Array, float]:
        aims = [item.pair.aim(mu / item.volume, corrected) for item in self.inequalities]
        rtol = 1e-4 if mu else 1e-2  # the predictor only sets μ
        d = self.work.system.solve(-point.residual - self._force(aims), rtol)
        moves = [
            i.constraint.derivative(d) if i.constraint else d[self.layout.u]
            for i in self.inequalities
        ]
        reach = [i.pair.follow(i.along(dv)) for i, dv in zip(self.inequalities, moves, strict=True)]
        return d, 1 / max(self.ranks.max(reach), 1e-30)

    def _linearise(self) -> Point:
        model = self.work.model
        point, multipliers = model.linearise(self.z), self._multipliers
        for item in self.inequalities:
            item.pair.linearise(item.evaluate(self.work, self.z))
        for constraint, force in multipliers().items():
            model.set_multiplier(constraint, force)
        return point

    def _multipliers(self, only_active: bool = False) -> dict[Any, Array]:
        multipliers: dict[Any, Array] = {}
        for item in self.inequalities:
            if item.constraint:
                force = item.pair.force * (item.pair.active[0] if only_active else 1)
                multipliers[item.constraint] = (
                    multipliers.get(item.constraint, 0) + item.pair.spread(force) * item.normal
                )
        return multipliers

    def steps(
        self, reduction: float, describe: Callable[[Step, Point], None]
    ) -> Generator[Step, None, Guess]:
        """Go on until the gap is ``reduction`` times its first size."""
        work, box = self.work, self.work.box
        point, remaining = self._linearise(), 1.0
        while True:
            Du, extra = np.zeros(self.layout.controls), Curvature()
            for item in self.inequalities:
                if item.constraint:
                    extra += item.constraint.curvature(item.hessian)
                else:
                    Du += box.mass * item.pair.spread(item.pair.stiffness)
            regularisation = work.stiffness(point)[1]
            self._shift = (
                work.factor_convex(
                    point,
                    box.free,
                    extra,
                    Du if regularisation is None else Du + regularisation,
                    self._shift,
                )
                / 8
            )
            gap = self._gap()
            _, longest = self._direction(point, 0.0, False)
            centring = min(max((self._gap(min(longest, 1.0)) / gap) ** 3, 1e-2), 1.0)
            d, longest = self._direction(point, centring * gap, longest > 0.1)
            t = work.trusted_length(point, d, work.system.curvature(d), min(0.99 * longest, 1.0))
            self.z = self.z + t * d
            for item in self.inequalities:
                item.pair.advance(t)
            point, remaining = self._linearise(), remaining * (1 - t)
            multipliers = self._multipliers()
            force = sum(
                (constraint.derivative_transpose(f) for constraint, f in multipliers.items()),
                np.zeros(self.z.size),
            )
            columns = {"step": t, "relaxation": self._gap() / self.scale}
            step = Step(self.z, point.cost, work.residuals(point, force), columns, {}, multipliers)
            describe(step, point)
            yield step
            if self._gap() <= reduction * self.scale and remaining <= reduction**0.5:
                return self._guess()

    def _guess(self) -> Guess:
        u = self.z[self.layout.u]
        held, target = ~self.work.box.free, u.copy()
        for item in reversed(self.inequalities):  # bounds take precedence over the kink
            if not item.constraint:
                active = item.pair.spread(np.logical_and.reduce(item.pair.active))
                held, target = held | active, np.where(active, item.bound, target)
        return Guess(self._multipliers(only_active=True), held, target)
