"""The Moreau–Yosida penalty ``γ/2 ‖s − Π(s)‖²``, ``s = g(z) + shift/γ``, of each limit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import iadd
from typing import Any

from ...discrete.constraints import DiscreteConstraint
from ...discrete.model import Model, Point
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.vectors import Array


@dataclass
class Penalty:
    constraint: DiscreteConstraint
    gamma: float = 0.0
    shift: Array | None = None
    extent: float = 0.0  # the largest range of the values so far


class Term:
    """One penalty at one point. Its Newton model is taken at ``base``, by default ``s``."""

    def __init__(self, penalty: Penalty, z: Array) -> None:
        self.penalty, self.constraint, self.gamma = penalty, penalty.constraint, penalty.gamma
        self.values = self.constraint.values(z)
        self.s = self.values if penalty.shift is None else self.values + penalty.shift / self.gamma
        self.base = self.s
        self.force = self.gamma * self.constraint.excess(self.s)
        self.active = self.constraint.active(self.s)

    @cached_property
    def extent(self) -> float:
        extent = self.constraint.extent(self.values)
        self.penalty.extent = max(self.penalty.extent, extent)
        return max(extent, 1e-4 * self.penalty.extent)

    @cached_property
    def excess(self) -> Array:
        return self.constraint.excess(self.values)

    @cached_property
    def violation(self) -> float:
        """The largest violation, in the constraint's own units."""
        return max(self.constraint.ranks.max(self.constraint.magnitude(self.excess)), 0.0)

    @property
    def infeasibility(self) -> float:
        return self.violation / (self.extent or self.violation or 1.0)

    @cached_property
    def gap(self) -> float:
        """``∫ |multiplier| · distance from the bound``: to first order, the error of the cost."""
        constraint = self.constraint
        distance = constraint.magnitude(self.values - (self.s - constraint.excess(self.s)))
        return constraint.inner(constraint.magnitude(self.force), distance)

    def stiffness(self, ds: Array) -> Array:
        return self.gamma * self.constraint.slope(self.base, ds)

    def model_force(self) -> Array:
        """The force that the Newton model gives at ``s``."""
        return self.gamma * self.constraint.excess(self.base) + self.stiffness(self.s - self.base)

    def expect(self, force: Array) -> None:
        """Take the Newton model where the penalty would have this force."""
        nearest = self.s - self.constraint.excess(self.s)
        self.base = self.constraint.on_boundary(nearest, force) + force / self.gamma


class Penalised:
    """All penalties at one point, where the model must be."""

    def __init__(self, model: Model, penalties: Sequence[Penalty], point: Point) -> None:
        self.terms = [Term(penalty, point.z) for penalty in penalties]
        self.live = [term for term in self.terms if term.gamma]
        self.force: Any = None
        self.noise: Any = None
        if self.live:
            self.force = reduce(
                iadd, (term.constraint.derivative_transpose(term.force) for term in self.live)
            )
            self.noise = reduce(
                iadd,
                (t.constraint.rounding(point.z, t.values, t.gamma * t.active) for t in self.live),
            )
        for term in self.terms:
            model.set_multiplier(term.constraint, term.force)

    def curvature(self) -> Curvature:
        return sum((t.constraint.curvature(t.stiffness) for t in self.live), Curvature())

    def model_force(self) -> Array | float:
        if all(term.base is term.s for term in self.live):
            return 0.0 if self.force is None else self.force
        return sum(term.constraint.derivative_transpose(term.model_force()) for term in self.live)

    def multipliers(self) -> dict[DiscreteConstraint, Array]:
        return {term.constraint: term.force for term in self.terms}

    def infeasibility(self) -> float:
        return max((term.infeasibility for term in self.terms), default=0.0)

    def gap(self) -> float:
        return sum(term.gap for term in self.terms)
