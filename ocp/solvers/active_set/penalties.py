"""The penalties of all constraints, which move together along a path."""

from __future__ import annotations

from collections.abc import Sequence

from ...discrete.constraints import IntegralConstraint
from ..core.penalty import GAP_MARGIN, Penalty, Term, gamma_for
from ..core.step import Multipliers, Step
from ..core.workspace import Workspace


class Penalties:
    """Each constraint has ``γ = scale · unit``; the history shows that of the first."""

    def __init__(self, work: Workspace) -> None:
        self.work = work
        self.each = [Penalty(constraint) for constraint in work.model.constraints]
        self.units = [1.0] * len(self.each)
        self.scale = 0.0
        self.least_of_integrals = 0.0  # their scale is never less
        self.end = 0.0  # the scale at which an unshifted path is expected to end
        self.descended = False

    def set(self, scale: float, multipliers: Multipliers, shifted: bool) -> None:
        """If ``shifted``, the multipliers shift the penalties. Those of integrals always do."""
        self.scale = scale
        for penalty, unit in zip(self.each, self.units, strict=True):
            integral = isinstance(penalty.constraint, IntegralConstraint)
            own = max(scale, self.least_of_integrals) if integral and scale else scale
            penalty.gamma = own * unit
            penalty.shift = multipliers.get(penalty.constraint) if shifted or integral else None

    def distance(self, terms: Sequence[Term], cost: float) -> float:
        """From the solution: the larger of the relative violation and the cost's error."""
        gap = self.work.norms.cost_error(sum(term.gap for term in terms), cost)
        return max(GAP_MARGIN * gap, *(term.infeasibility for term in terms))

    def foresee(self, terms: Sequence[Term], multipliers: Multipliers, cost: float) -> None:
        """Set ``end`` from the distance that these multipliers would leave at the scale one."""
        work = self.work
        distance = 0.0
        for term, unit in zip(terms, self.units, strict=True):
            if (multiplier := multipliers.get(term.constraint)) is not None:
                violation = work.ranks.max(term.constraint.magnitude(multiplier))
                gap = work.norms.cost_error(term.constraint.inner(multiplier, multiplier), cost)
                distance = max(
                    distance, violation / (term.extent or 1.0) / unit, GAP_MARGIN * gap / unit
                )
        self.end = gamma_for(0.0, 1.0, distance, work.goal)

    def describe(self, step: Step, terms: Sequence[Term]) -> None:
        gap = self.work.norms.cost_error(sum(term.gap for term in terms), step.cost)
        step.residuals |= {"violation": max(term.infeasibility for term in terms), "gap": gap}
        step.columns |= {
            "gamma": terms[0].gamma,
            "violation": max(term.violation for term in terms),
            "violated": sum(t.constraint.inner(1.0 * t.active, 1.0 * t.active) for t in terms),
        }
        step.path = {  # these keys are in saved files
            "growth": self.scale,
            "units": self.units,
            "end": self.end,
            "descended": float(self.descended),
        }
