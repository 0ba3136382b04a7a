"""What every method may ask of a constraint."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import firedrake as fd
import numpy as np

from ...declaration.constraints import Constraint
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.vectors import Array, Layout, Ranks
from ...upstream import Space

LEAST_RANGE = 1e-4  # of nearly equal values, over their size


class DiscreteConstraint(ABC):
    """The methods that are not abstract are those of the interval ``[lower, upper]``."""

    declaration: Constraint  # the constraint as the user wrote it
    ranks: Ranks
    layout: Layout
    weights: Array
    lower: Array
    upper: Array
    space: Space | None = None  # the one whose entries the values are, if they are nodal
    polyhedral = True  # the penalty is piecewise quadratic
    holds_controls = False  # the values depend on a control directly

    @abstractmethod
    def refresh(self) -> None:
        """Take in the data's present values. The unknowns must be zero."""

    @abstractmethod
    def values(self, z: Array) -> Array:
        """``g(z)``. The model must be at ``z``."""

    @abstractmethod
    def derivative(self, d: Array) -> Array:
        """``g′ d``."""

    @abstractmethod
    def derivative_transpose(self, multiplier: Array) -> Array:
        """``g′ᵀ w multiplier``."""

    @abstractmethod
    def curvature(self, stiffness: Callable[[Array], Array]) -> Curvature:
        """``g′ᵀ w D g′``, for the pointwise linear map ``D`` that ``stiffness`` applies."""

    @abstractmethod
    def reported(self, multiplier: Array) -> fd.Function | float:
        """The multiplier as the user sees it."""

    @abstractmethod
    def place(self, excess: Array) -> str:
        """Words for where ``excess`` is largest."""

    def excess(self, s: Array) -> Array:
        """``s − Π(s)``."""
        return s - np.clip(s, self.lower, self.upper)

    def slope(self, s: Array, ds: Array) -> Array:
        """``(I − Π′(s)) ds``."""
        return ds * self.active(s)

    def active(self, s: Array) -> Array:
        return (s < self.lower) | (s > self.upper) | (self.lower == self.upper)

    def side(self, s: Array) -> Array:
        """Which piece of the penalty each point is on."""
        return np.sign(self.excess(s)) * (self.lower < self.upper)

    def on_boundary(self, inside: Array, multiplier: Array) -> Array:
        """``inside``, moved to where a nonzero ``multiplier`` is the set's outward normal."""
        return np.where(multiplier > 0, self.upper, np.where(multiplier < 0, self.lower, inside))

    def magnitude(self, values: Array) -> Array:
        return np.abs(values)

    def inner(self, a: Array, b: Array) -> float:
        return self.ranks.dot(self.weights * a, b)

    def extent(self, values: Array) -> float:
        """The range of the values, against which a violation is measured."""
        top, bottom = self.ranks.max(values), self.ranks.min(values)
        return max(top - bottom, LEAST_RANGE * max(abs(top), abs(bottom)))

    def rounding(self, z: Array, values: Array, gamma: Array) -> Array:
        """``|g′|ᵀ w γ |g′| |z|``, with γ zero at inactive points: a penalty's rounding scale."""
        return np.abs(self.derivative_transpose(gamma * values))
