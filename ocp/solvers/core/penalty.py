"""The Moreau–Yosida penalty ``γ/2 ‖s − Π(s)‖²``, ``s = g(z) + shift/γ``, of each constraint."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import iadd

from ...discrete.constraints import DiscreteConstraint
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.vectors import Array
from .step import Multipliers, Step

VANISHED = 1e-4  # values that shrink below this share of their largest range keep it as a scale
GAP_MARGIN = 5.0  # the gap is only a first-order estimate of the cost's error
EQUALITY_SCALE = 1e5  # γ over its unit for integrals and equalities, which gain nothing from a path
AMPLY = 0.1  # of the goal; a γ that aims at the goal itself misses it, and costs one more stage


def gamma_for(wanted: float, gamma: float, distance: float, goal: float) -> float:
    """The rule for γ: multipliers λ leave the violation λ/γ.

    So if ``gamma`` leaves this ``distance`` from the solution, the result leaves the ``wanted``
    one. It is no larger than the ``goal`` needs, since a large γ costs λ its accuracy.
    """
    return gamma * distance / max(wanted, AMPLY * goal)


@dataclass
class Penalty:
    constraint: DiscreteConstraint
    gamma: float = 0.0
    shift: Array | None = None
    extent: float = 0.0  # the largest range of the values so far


class Term:
    """One penalty at one point. Its Newton model is taken at ``base``, by default ``s``."""

    def __init__(self, penalty: Penalty, z: Array) -> None:
        self.penalty = penalty
        self.constraint = penalty.constraint
        self.gamma = penalty.gamma
        self.values = self.constraint.values(z)
        self.s = self.values if penalty.shift is None else self.values + penalty.shift / self.gamma
        self.base = self.s
        self.multiplier = self.gamma * self.constraint.excess(self.s)
        self.active = self.constraint.active(self.s)

    @cached_property
    def extent(self) -> float:
        extent = self.constraint.extent(self.values)
        self.penalty.extent = max(self.penalty.extent, extent)
        return max(extent, VANISHED * self.penalty.extent)

    @property
    def excess(self) -> Array:
        return self.constraint.excess(self.values)

    @cached_property
    def violation(self) -> float:
        """The largest violation, in the constraint's own units."""
        return max(self.constraint.ranks.max(self.constraint.magnitude(self.excess)), 0.0)

    @property
    def infeasibility(self) -> float:
        return self.violation / (self.extent or self.violation or 1.0)

    @property
    def value(self) -> float:
        return self.constraint.inner(self.multiplier, self.multiplier) / (2 * self.gamma)

    @cached_property
    def gap(self) -> float:
        """``∫ |multiplier| · distance from the bound``: to first order, the error of the cost."""
        constraint = self.constraint
        distance = constraint.magnitude(self.values - (self.s - constraint.excess(self.s)))
        return constraint.inner(constraint.magnitude(self.multiplier), distance)

    def hessian(self, ds: Array) -> Array:
        return self.gamma * self.constraint.slope(self.base, ds)

    def linearised_multiplier(self) -> Array:
        """The multiplier that the Newton model gives at ``s``."""
        return self.gamma * self.constraint.excess(self.base) + self.hessian(self.s - self.base)

    def expect(self, multiplier: Array) -> None:
        """Take the Newton model where the penalty would have this multiplier."""
        nearest = self.s - self.constraint.excess(self.s)
        self.base = self.constraint.on_boundary(nearest, multiplier) + multiplier / self.gamma


Describe = Callable[[Step, Sequence[Term]], None]  # adds a method's own columns to a step


def constraint_gradient(multipliers: Multipliers) -> Array | None:
    """``Σ g′ᵀ w λ``: what these multipliers add to the Lagrangian's gradient."""
    parts = [c.derivative_transpose(multiplier) for c, multiplier in multipliers.items()]
    return reduce(iadd, parts) if parts else None


class Penalised:
    """All penalties at one iterate."""

    def __init__(self, penalties: Sequence[Penalty], z: Array) -> None:
        self.terms = [Term(penalty, z) for penalty in penalties]
        self.live = [term for term in self.terms if term.gamma]

    @cached_property
    def gradient(self) -> Array | None:
        return constraint_gradient({t.constraint: t.multiplier for t in self.live})

    def rounding(self, z: Array) -> Array | None:
        """The size of what cancels in the gradient."""
        sizes = [t.constraint.rounding(z, t.values, t.gamma * t.active) for t in self.live]
        return reduce(iadd, sizes) if sizes else None

    def curvature(self) -> Curvature:
        return sum((t.constraint.curvature(t.hessian) for t in self.live), Curvature())

    def linearised_gradient(self) -> Array | None:
        if all(term.base is term.s for term in self.live):
            return self.gradient
        return constraint_gradient({t.constraint: t.linearised_multiplier() for t in self.live})

    def multipliers(self) -> Multipliers:
        return {term.constraint: term.multiplier for term in self.terms}

    def infeasibility(self) -> float:
        return max((term.infeasibility for term in self.terms), default=0.0)

    def gap(self) -> float:
        return sum(term.gap for term in self.terms)
