"""The relaxed problem: all inequalities together, with their slacks and multipliers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...discrete.constraints import DiscreteConstraint, IntegralConstraint
from ...discrete.model import Point
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.vectors import EPS, Array
from ...linalg.newton import backtrack
from ..core.penalty import AMPLY, EQUALITY_SCALE, Penalty, Term, constraint_gradient, gamma_for
from ..core.step import Guess, Multipliers
from ..core.workspace import Workspace
from ..globalisation.line_search import Trial
from ..globalisation.start import natural_gammas
from .inequalities import ABSORBED, CLIPPED, Equality, Inequality
from .start import LOCAL_GAP, InitialPoint

CAUTIOUS = 0.2  # the factor for μ, and for 1/γ, where Newton steps do not converge at once
SHIFTED_BELOW = 1e-5  # a relative violation; each shift then leaves about this share of the last
OVERSHOOT = 0.1  # what clipping a step may cut off, over the root of gap times scale


@dataclass(frozen=True)
class Lengths:
    """The fractions of a Newton step at which something first becomes zero."""

    slack: float
    unprojected: float  # among the slacks that clipping the control cannot keep positive
    multiplier: float


class Relaxation:
    """With ``exact``, the constraints' γ are its own and rise as μ falls; else the penalties'."""

    def __init__(
        self,
        work: Workspace,
        penalties: Sequence[Penalty],
        exact: bool,
        first: InitialPoint,
        interior: bool,
    ) -> None:
        self.work = work
        self.exact = exact
        self.ranks, self.box = work.ranks, work.box
        self.items: list[Inequality] = []
        box, z, mu = work.box, first.z, first.mu
        for sign, bound in ((-1.0, box.lower), (1.0, box.upper)):
            if item := self._add(Inequality(work, None, sign, bound, box.free)):
                item.start(z, mu, first.margin)
        zero = np.zeros(box.l1.size)
        if item := self._add(Inequality(work, None, 1.0, zero, box.free & (box.l1 > 0))):
            item.start(z, mu, first.kink, 2 * box.l1 / box.mass)
        for penalty in penalties:
            self._add_constraint(penalty, first)
        self.equalities = [item for item in self.items if isinstance(item, Equality)]
        if self.equalities:
            self._begin_equalities(first)
        self.constraints = [item for item in self.items if item.constraint]
        self.curved = [
            (i, i.constraint) for i in self.items if i.constraint and not i.constraint.affine
        ]
        self.inequalities = [item for item in self.items if item.pairs]
        # A norm's multipliers do not recover from being cut off.
        self.clips = (
            not interior and work.model.quadratic and not any(item.round for item in self.items)
        )

    def _add(self, item: Inequality) -> Inequality | None:
        if not item.volume:
            return None
        self.items.append(item)
        return item

    def _add_constraint(self, penalty: Penalty, first: InitialPoint) -> None:
        constraint = penalty.constraint
        term = Term(penalty, first.z)
        sides = [(1.0, constraint.upper)]
        if constraint.polyhedral:
            sides.append((-1.0, constraint.lower))
        largest = max(self.ranks.max(np.abs(bound[np.isfinite(bound)])) for _, bound in sides)
        extent = max(term.extent, term.violation) or max(largest, 0.0) or 1.0
        penalty.extent = max(penalty.extent, extent)
        room = first.room * extent
        region = self._movable(constraint)
        if self.exact and constraint.polyhedral:
            pinched = region & (constraint.lower == constraint.upper)
            region &= ~pinched
            if self.ranks.any(pinched):
                self._add(Equality(self.work, penalty, 1.0, constraint.upper, pinched))
        for sign, bound in sides:
            if not (item := self._add(Inequality(self.work, penalty, sign, bound, region))):
                continue
            item.tolerated = max(term.violation, room)
            if self.exact:
                item.compliance = first.softness * room**2 * item.volume / first.mu
            if self.exact and first.local:  # the violation must not dwarf the cost
                violation = constraint.inner(term.excess, term.excess)
                item.compliance = max(item.compliance, LOCAL_GAP * violation / first.mu)
                item.start_on_path(first.z, first.mu)
            else:
                item.start(first.z, first.mu, room)

    def _begin_equalities(self, first: InitialPoint) -> None:
        """Each starts stiff, unless that would make its violation dwarf the cost."""
        terms = [Term(item.penalty, first.z) for item in self.equalities if item.penalty]
        gammas = natural_gammas(self.work, self.work.model.linearise(first.z), terms)
        for item, natural in zip(self.equalities, gammas, strict=True):
            violation = self.ranks.dot(item.weights, item.evaluate(first.z) ** 2)
            item.begin(max(1 / (EQUALITY_SCALE * natural), LOCAL_GAP * violation / first.mu))

    def _movable(self, constraint: DiscreteConstraint) -> Array:
        """The constraint's region, less the values that Dirichlet data fix."""
        region = constraint.weights > 0
        structure = self.work.model.structure
        if isinstance(constraint, IntegralConstraint):
            return region
        move = self.ranks.random(self.work.layout.size)
        move[self.work.layout.y] *= ~structure.dirichlet
        return region & (constraint.magnitude(constraint.derivative(structure.extend(move))) > 0)

    def approach(self, point: Point, multipliers: Multipliers, kept: float) -> None:
        """Move slacks and multipliers to those of ``point``, but for the share ``kept``."""
        work = self.work
        box = self.box
        added = constraint_gradient(multipliers)
        sides = work.bound_multipliers(point, added)
        for item in self.items:
            h = item.evaluate(point.z)
            if not item.pairs:
                continue
            if item.constraint:
                found = [(-h, item.along(multipliers[item.constraint])[item.mask])]
            elif item.cap is None:
                found = [(-h, sides[item.sign > 0][item.mask])]
            else:
                own = ((box.l1 - work.gradient(point, added)) / box.mass)[item.mask]
                found = [(-h, np.minimum(own, item.cap)), (h, item.cap - np.maximum(own, 0))]
            for pair, (s, multiplier) in zip(item.pairs, found, strict=True):
                pair.s = kept * pair.s + (1 - kept) * np.maximum(s, 0)
                pair.multiplier = kept * pair.multiplier + (1 - kept) * np.maximum(multiplier, 0)

    def linearise(self, z: Array) -> None:
        for item in self.items:
            item.linearise(z)

    def stiffen(self, factor: float, full: bool, point: Point) -> None:
        """Multiply γ by the ``factor`` by which μ has fallen, or by more if it lags behind.

        A large γ costs the multipliers their accuracy. So the last digits come from shifting the
        penalty by the multiplier, as in an augmented Lagrangian.
        """
        for item in self.constraints if self.exact else ():
            rise = max(factor, 1 / CAUTIOUS) if self._lags(item, full) else factor
            if not item.pairs and self._is_stiff(item, point):
                rise = 1.0
            distance = self._distance(item, item.multiplier - item.shift, point.cost)
            item.compliance /= max(gamma_for(distance / rise, 1.0, distance, self.work.goal), 1.0)
            item.shift = item.multiplier if self._is_stiff(item, point) or not item.pairs else 0.0
            item.linearise(point.z)

    def _lags(self, item: Inequality, full: bool) -> bool:
        """Whether the violation has grown, or after a ``full`` step still outweighs the gap."""
        violation = item.excess(item.h)
        if self.ranks.max(violation) > item.tolerated:
            return True
        price = self.ranks.dot(item.weights * np.abs(item.multiplier), violation)
        return full and (not item.pairs or price > self.gap())

    def _is_stiff(self, item: Inequality, point: Point) -> bool:
        return self._distance(item, item.multiplier, point.cost) <= SHIFTED_BELOW

    def _distance(self, item: Inequality, multiplier: Array, cost: float) -> float:
        """The relative violation ``multiplier / γ``, or its effect on the cost if larger."""
        allowed = item.compliance * np.abs(multiplier)
        effect = self.ranks.dot(item.weights * np.abs(item.multiplier), allowed)
        return max(self.ranks.max(allowed) / item.extent, self.work.norms.cost_error(effect, cost))

    def gap(self, t: float = 0.0) -> float:
        """The mean over the inequalities of ``∫ s λ``, after the fraction ``t`` of the step."""
        gaps = [item.gap(t) for item in self.inequalities]
        return self.ranks.sum(gaps) / max(len(gaps), 1)

    def priced(self, violations_only: bool = False) -> float:
        """``∫ |λ h|`` over the constraints: to first order, the error of the cost."""
        total = []
        for item in self.constraints:
            distance = item.excess(item.h) if violations_only else np.abs(item.h)
            total.append(item.weights @ (np.abs(item.multiplier) * distance))
        return self.ranks.sum(total)

    def is_violated(self) -> bool:
        """Whether a constraint is violated by so much that its γ is still to rise."""
        allowed = AMPLY * self.work.goal
        return self.exact and any(
            self.ranks.max(i.excess(i.h)) > allowed * i.extent for i in self.constraints
        )

    def multipliers(self, only_active: bool = False) -> Multipliers:
        found: Multipliers = {}
        for item in self.items:
            if item.constraint:
                values = item.spread(item.multiplier) * (item.active() if only_active else 1)
                found[item.constraint] = found.get(item.constraint, 0) + values * item.normal
        return found

    def bound_multipliers(self, point: Point) -> tuple[Array, Array]:
        """Those of pinched nodes come from the gradient."""
        free = self.box.free
        sides = self.work.bound_multipliers(point, constraint_gradient(self.multipliers()))
        for item in self.items:
            if item.is_bound:
                sides[item.sign > 0][free] = item.spread(item.multiplier)[free]
        return sides

    def guess(self, z: Array) -> Guess:
        held = ~self.box.free
        target = z[self.work.layout.u].copy()
        for item in reversed(self.items):  # bounds take precedence over the kink
            if not item.constraint:
                active = item.active()
                held = held | active
                target = np.where(active, item.bound, target)
        return Guess(self.multipliers(only_active=True), held, target)

    # The Newton step, with slacks and multipliers eliminated

    def curvature(self) -> tuple[Curvature, Array]:
        Du = np.zeros(self.box.mass.size)
        extra = Curvature()
        for item in self.items:
            if item.constraint:
                extra += item.constraint.curvature(item.hessian)
            else:
                Du += self.box.mass * item.spread(item.curvature)
        return extra, Du

    def right_side(self, point: Point, mu: float, corrected: bool) -> Array:
        layout = self.work.layout
        rhs = layout.join(u=self.box.l1) - point.residual
        for item in self.items:
            if item.constraint:
                rhs -= item.constraint.derivative_transpose(item.aim(mu, corrected))
            else:
                rhs[layout.u] -= self.box.mass * item.aim(mu, corrected)
        return rhs

    def follow(self, d: Array) -> Lengths:
        """Find the steps of slacks and multipliers that go with ``d``."""
        reaches = [(EPS, EPS, EPS)]
        for item in self.items:
            slack, multiplier = item.follow(d)
            reaches.append((slack, EPS if item.is_bound else slack, multiplier))
        return Lengths(*(1 / self.ranks.max(column) for column in np.array(reaches).T))

    def clipped(self, d: Array, straight: float, scale: float) -> float:
        """The length of a step that stops at zero wherever it would pass it. That changes ``d``.

        Otherwise a few nodes hold back all others, and the edge of an active set moves by one node
        in a step. What is cut off is left in the residuals, and vanishes with the gap.
        """
        if straight >= 1 - CLIPPED:
            return straight
        allowed = OVERSHOOT * (self.gap() * scale) ** 0.5

        def if_harmless(t: float) -> float | None:
            return t if sum(item.overshoot(t) for item in self.items) <= allowed else None

        if (t := backtrack(if_harmless, 1.0, straight)) is None:
            return straight
        for item in self.items:
            item.clip(d, t)
        for item in self.items:
            item.track(d)
        return t

    def advance(self, trial: Trial, dual: float) -> None:
        exact = self.work.model.quadratic  # the slacks follow their linear prediction
        for item in self.items:
            item.advance(None if exact and not item.round else trial.z, trial.length, dual)

    # The merit function

    def descending_slope(self, slope: float, excused: float) -> float:
        """Choose ρ so that the merit falls along the step, and return its slope.

        ``slope`` is the cost's, which may rise by ``excused``. The step's matrix may be convex only
        with its penalties, so ρ takes the share of them that is needed (Nocedal and Wright, 18.36).
        """
        slope += self.ranks.sum([item.slope() for item in self.items])
        share = 0.0
        if slope > excused and (most := self.weigh_defects(1.0)):
            share = min(2 * (slope - excused) / most, 1.0)
        return slope - self.weigh_defects(share)

    def weigh_defects(self, share: float) -> float:
        return self.ranks.sum([item.weigh_defect(share) for item in self.items])

    def merit(self, trial: Trial) -> float:
        return trial.change + self.ranks.sum([i.merit(trial.z, trial.length) for i in self.items])

    def strict_merit(self, trial: Trial) -> float:
        """``merit`` for an escape, which must not gain by leaving a curved constraint."""
        added = [item.penalised(trial.z, trial.length) for item, _ in self.curved]
        return self.merit(trial) + max(self.ranks.sum(added), 0.0)

    def pull(self, trial: Trial) -> Array:
        """The right side of a second-order correction for the ``curved`` constraints."""
        rhs = np.zeros(trial.z.size)
        for item, constraint in self.curved:
            rhs -= constraint.derivative_transpose(item.pull(trial.z, trial.length))
        return rhs

    def room(self, old: Array, share: float, u: Array) -> tuple[Array, Array]:
        """A trial ``u`` keeps ``share`` of the old slacks, and a correction part of the rest."""
        sides = []
        for sign, bound in ((1, self.box.lower), (-1, self.box.upper)):
            finite = np.where(np.isfinite(bound), bound, 0.0)
            slack = np.maximum((1 - ABSORBED) * sign * (u - finite), share * sign * (old - finite))
            sides.append(bound + sign * slack)
        return sides[0], sides[1]
