"""Inequalities ``h ≤ 0`` with slacks and multipliers, as a primal-dual method treats them.

Each is relaxed to ``h + s = λ/γ`` and ``s λ = μ``. Control bounds have γ = ∞. For the others a
finite γ means that a solution exists even if the constraints leave no room.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...linalg.algebra.vectors import Array
from ...linalg.newton import ACCURACY
from ..core.penalty import VANISHED, Penalty
from ..core.workspace import Workspace

ABSORBED = 0.5  # the share of a slack that a nonlinearity may use up in one step
FUNNEL = 0.2  # of its range, by which a step may violate a constraint that it did not foresee
KEPT = 0.01  # the share of a multiplier that a step must leave
CLIPPED = 0.1  # the share of a slack or multiplier at which a clipped step stops it
AUGMENTED = 10.0  # a defect's penalty, in multipliers; with less the merit is unbounded below
SPREAD = 1e8  # the factor by which s λ may differ from μ; beyond it the Newton matrix misleads


@dataclass
class Pair:
    """Slacks and multipliers that are complementary, with their Newton steps."""

    s: Array
    multiplier: Array

    def __post_init__(self) -> None:
        self.ds, self.dm = np.zeros((2, self.s.size))
        self.active = np.zeros(self.s.size, bool)


def _reach(values: Array, steps: Array) -> float:
    """The reciprocal of the length at which a value becomes zero."""
    return float(np.max(-steps / values, initial=0))


class Inequality:
    """One side of the control bounds or of a constraint, or the kink of the L1 term.

    For the kink, ``h = u = t − s`` with a second slack ``t``. Its multiplier and that of ``s``
    sum to ``cap`` = 2β, and the cost holds ``β (t + s)``.
    """

    def __init__(
        self, work: Workspace, penalty: Penalty | None, sign: float, bound: Array, region: Array
    ) -> None:
        self.work = work
        self.penalty = penalty
        self.sign = sign
        self.bound = bound
        self.constraint = constraint = penalty.constraint if penalty else None
        self.round = constraint is not None and not constraint.polyhedral
        self.mask = mask = region & np.isfinite(bound)
        weights = (constraint.weights if constraint else work.box.mass)[mask]
        total = work.ranks.sum(weights)
        self.volume = constraint.inner(1.0 * mask, 1.0 * mask) if constraint else total
        self.weights = weights * self.volume / (total or 1.0)  # shared out if all ranks hold h
        self.compliance = 1 / penalty.gamma if penalty and penalty.gamma else 0.0  # 1/γ
        self.shift: Array | float = 0.0  # of the multiplier in λ/γ
        self.cap: Array | None = None
        self.tolerated = np.inf  # the violation beyond which γ rises, whatever μ does

    def start(self, z: Array, mu: float, room: Array | float, cap: Array | None = None) -> None:
        """Slacks of at least ``room``, and the multipliers that centre them for the gap ``mu``."""
        h = self.evaluate(z)
        room = np.broadcast_to(room, self.mask.shape)[self.mask]
        if cap is None:
            s = np.maximum(-h, room)
            self.pairs = [Pair(s, mu / self.volume / s)]
        else:
            self.cap = cap[self.mask]
            s = np.maximum(-h, 0) + room
            self.pairs = [Pair(s, self.cap / 2), Pair(s + h, self.cap / 2)]

    def start_on_path(self, z: Array, mu: float) -> None:
        """The slacks and multipliers that solve both relaxed conditions at ``z``."""
        h = self.evaluate(z)
        product = mu / self.volume * self.compliance
        root = np.sqrt(h * h + 4 * product)
        s = np.where(h > 0, 2 * product / (root + np.abs(h)), (root - h) / 2)
        self.pairs = [Pair(s, mu / self.volume / s)]

    @property
    def is_bound(self) -> bool:
        return self.constraint is None and self.cap is None

    @property
    def extent(self) -> float:
        return self.penalty.extent if self.penalty else 0.0

    @property
    def multiplier(self) -> Array:
        return self.pairs[0].multiplier

    @property
    def dm(self) -> Array:
        """The multiplier's Newton step."""
        return self.pairs[0].dm

    def spread(self, values: Array) -> Array:
        result = np.zeros(self.mask.shape, values.dtype)
        result[self.mask] = values
        return result

    def evaluate(self, z: Array) -> Array:
        """``h``; its gradient with respect to the constrained values is left in ``normal``."""
        values = z[self.work.layout.u]
        if self.penalty and self.constraint:
            values = self.constraint.values(z)
            if self.penalty.shift is not None:
                values = values + self.penalty.shift / self.penalty.gamma
        bound = np.where(np.isfinite(self.bound), self.bound, 1.0)
        if not (self.round and self.constraint):
            self.normal: Array | float = self.sign
            return (self.sign * (values - bound))[self.mask]
        # ‖v‖ − ψ outside the ball, continued inside by a parabola that is smooth at its centre.
        length = self.constraint.magnitude(values)
        inner = np.maximum(bound, ACCURACY * self.extent)
        self._radius = np.maximum(length, inner)
        self._outside = length > inner
        self.normal = values / self._radius
        return ((length**2 / self._radius + self._radius) / 2 - bound)[self.mask]

    def along(self, dv: Array) -> Array:
        return np.sum(self.normal * dv, axis=1)[:, None] if self.round else self.normal * dv

    def linearise(self, z: Array) -> None:
        self.h = self.evaluate(z)
        self._linear_normal = self.normal
        slack = sum(sign * pair.s for sign, pair in zip((1, -1), self.pairs, strict=False))
        self.defect = self.h + slack - self.compliance * (self.multiplier - self.shift)
        self._funnel = np.inf  # the defect that a trial point may have
        if self.constraint:
            ranks = self.work.ranks
            extent = self.constraint.extent(self.constraint.values(z))
            reach = max(extent, ranks.max(np.abs(self.h)), VANISHED * self.extent)
            self._funnel = ranks.max(self.excess(self.defect)) + FUNNEL * reach
        self.curvature: Array = np.reciprocal(
            self.compliance + sum(p.s / p.multiplier for p in self.pairs)
        )

    def hessian(self, dv: Array) -> Array:
        """What eliminating slacks and multipliers adds to the Hessian, point by point."""
        image = self.spread(self.curvature) * self.along(dv) * self.normal
        if not self.round:
            return image
        tangential = dv - self._outside * self.along(dv) * self.normal
        return image + self.spread(self.multiplier) / self._radius * tangential

    def aim(self, mu: float, corrected: bool) -> Array:
        """The multiplier after the Newton step for the gap ``mu``, if ``h`` does not move."""
        self._mu = mu / self.volume
        self._aims = [self._mu - p.s * p.multiplier - corrected * p.ds * p.dm for p in self.pairs]
        parts = zip((1, -1), self._aims, self.pairs, strict=False)
        self._offset = self.defect + sum(sign * q / p.multiplier for sign, q, p in parts)
        return self.spread(self.multiplier + self.curvature * self._offset) * self.normal

    def follow(self, d: Array) -> tuple[float, float]:
        """Find the steps that go with ``d``. The result is ``_reach`` of slacks and multipliers."""
        dv = self.constraint.derivative(d) if self.constraint else d[self.work.layout.u]
        self._dh = self.along(dv)[self.mask]
        change = self.curvature * (self._dh + self._offset)
        for pair, q, dm in zip(self.pairs, self._aims, (change, -change), strict=False):
            pair.ds = (q - pair.s * dm) / pair.multiplier
            pair.dm = dm
        return (
            max(_reach(pair.s, pair.ds) for pair in self.pairs),
            max(_reach(pair.multiplier, pair.dm) for pair in self.pairs),
        )

    def gap(self, t: float = 0.0) -> float:
        """This rank's part of ``∫ s λ`` after the fraction ``t`` of the step."""
        products = sum((p.s + t * p.ds) * (p.multiplier + t * p.dm) for p in self.pairs)
        return float(self.weights @ products) / len(self.pairs)

    def overshoot(self, t: float) -> float:
        """What the fraction ``t`` of the step would carry below zero, in units of the cost."""
        dot = self.work.ranks.dot
        total = 0.0
        for p in self.pairs:
            for value, step, partner in ((p.s, p.ds, p.multiplier), (p.multiplier, p.dm, p.s)):
                cut = dot(self.weights, np.maximum(-value - t * step, 0))
                total += cut * dot(self.weights, partner) / self.volume
        return total

    def clip(self, d: Array, t: float) -> None:
        """Stop each slack and multiplier before zero. A bound stops the control in ``d`` too."""
        most = (1 - CLIPPED) / t
        for pair in self.pairs:
            pair.ds = np.maximum(pair.ds, -most * pair.s)
        first, *second = self.pairs
        first.dm = np.maximum(first.dm, -most * first.multiplier)
        for pair in second:  # the kink's multipliers must keep their sum
            first.dm = np.minimum(first.dm, most * pair.multiplier)
            pair.dm = -first.dm
        if self.is_bound:
            du = d[self.work.layout.u]
            du[self.mask] = self.sign * np.minimum(self.sign * du[self.mask], most * first.s)

    def track(self, d: Array) -> None:
        """A bound's slack follows the control, which the other bound may have stopped."""
        if self.is_bound:
            self.pairs[0].ds = -self.sign * d[self.work.layout.u][self.mask] - self.defect

    def pull(self, z: Array, t: float) -> Array:
        """The multiplier that the Newton matrix sets against what the linearisation has missed."""
        missed = self.evaluate(z) - self.h - t * self._dh
        return self.spread(self.curvature * missed) * self._linear_normal

    def excess(self, values: Array) -> Array:
        """The part of ``h``, or of a defect, that violates the constraint."""
        return np.maximum(values, 0)

    def _slacks(self, z: Array | None, t: float) -> tuple[list[Array], Array]:
        """Slacks and defect at ``z``. The slacks take up what the linear prediction missed."""
        slacks = [pair.s + t * pair.ds for pair in self.pairs]
        if z is None:
            return slacks, (1 - t) * self.defect
        missed = self.evaluate(z) - self.h - t * self._dh
        defect = (1 - t) * self.defect + missed
        total = sum(slacks)
        for sign, s in zip((1, -1), slacks, strict=False):
            taken = np.minimum(sign * missed * s / total, ABSORBED * s)
            s -= taken
            defect -= sign * taken
        return slacks, defect

    def weigh_defect(self, share: float) -> float:
        """Set the merit's ρ, to at least this ``share`` of the Newton matrix's penalty.

        The result is this rank's part of ``∫ ρ r²``, by which that steepens the merit.
        """
        self._rho: Array | float = 0.0
        if self.penalty:
            multiplier = np.abs(self.multiplier + self.dm)
            mean = self.work.ranks.dot(self.weights, multiplier) / self.volume
            self._rho = np.maximum(AUGMENTED * mean / self.extent, share * self.curvature)
        return float(self.weights @ (self._rho * self.defect**2))

    def slope(self) -> float:
        """This rank's part of the derivative of ``merit`` at ``t`` = 0, for ρ = 0."""
        terms = self.compliance * self.multiplier * self.dm
        terms -= self._mu * sum(pair.ds / pair.s for pair in self.pairs)
        terms -= (self.multiplier + self.dm) * self.defect
        if self.cap is not None:
            terms += self.cap * (self.pairs[1].ds - self._dh / 2)
        return float(self.weights @ terms)

    def merit(self, z: Array, t: float) -> float:
        """This rank's part of the change of ``−μ ln s + λ²/2γ + λ⁺ r + ρ r²/2``, r the defect."""
        slacks, defect = self._slacks(z, t)
        if np.any(self.excess(defect) > self._funnel):
            return np.inf
        dm = t * self.dm
        terms = self.compliance * (self.multiplier + dm / 2) * dm
        terms -= self._mu * sum(np.log(s / p.s) for s, p in zip(slacks, self.pairs, strict=True))
        price = self.multiplier + self.dm + self._rho * (defect + self.defect) / 2
        terms += price * (defect - self.defect)
        if self.cap is not None:
            terms += self.cap * (slacks[1] - self.pairs[1].s - (self.evaluate(z) - self.h) / 2)
        return float(self.weights @ terms)

    def penalised(self, z: Array, t: float) -> float:
        """This rank's part of the change of the defect's square, as the Newton matrix weighs it."""
        _, defect = self._slacks(z, t)
        return float(self.weights @ (self.curvature * (defect**2 - self.defect**2))) / 2

    def advance(self, z: Array | None, t: float, dual: float) -> None:
        """Take the step. ``z`` is where it really ended, if that is not on the line."""
        if self.cap is not None:  # the kink's multipliers must keep their sum
            reach = self.work.ranks.max([_reach(pair.multiplier, pair.dm) for pair in self.pairs])
            dual = min(dual, (1 - KEPT) / reach) if reach else dual
        for pair, s in zip(self.pairs, self._slacks(z, t)[0], strict=True):
            pair.active = pair.ds / pair.s < pair.dm / pair.multiplier  # the slack falls faster
            pair.s = s
            old = pair.multiplier
            pair.multiplier = old + dual * pair.dm
            if self.cap is None:
                least = np.maximum(KEPT * old, self._mu / (SPREAD * s))
                pair.multiplier = np.maximum(pair.multiplier, least)

    def active(self) -> Array:
        return self.spread(np.logical_and.reduce([pair.active for pair in self.pairs]))


class Equality(Inequality):
    """Both sides at once, which leaves no slack: ``h = (λ − shift)/γ``, with λ of either sign."""

    def begin(self, compliance: float) -> None:
        self.compliance = compliance
        self.pairs = []
        self._multiplier, self._dm = np.zeros((2, self.weights.size))

    @property
    def multiplier(self) -> Array:
        return self._multiplier

    @property
    def dm(self) -> Array:
        return self._dm

    def excess(self, values: Array) -> Array:
        return np.abs(values)

    def follow(self, d: Array) -> tuple[float, float]:
        assert self.constraint
        self._dh = self.constraint.derivative(d)[self.mask]
        self._dm = self.curvature * (self._dh + self._offset)
        return 0.0, 0.0

    def clip(self, d: Array, t: float) -> None:
        """Nothing has a sign to keep."""

    def advance(self, z: Array | None, t: float, dual: float) -> None:
        self._multiplier = self._multiplier + t * self._dm

    def active(self) -> Array:
        return self.mask
