"""What every method may ask of a constraint."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection

import numpy as np

from ...declaration.constraints import Constraint
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.vectors import Array
from ...upstream import Space
from ..assembly import Source
from ..stacked.chain import Chain
from ..stacked.views import Field

LEAST_RANGE = 1e-4  # of nearly equal values, over their size


def holds_in_each_case(chain: Chain, sources: Collection[Source]) -> bool:
    """Whether a constraint with these Functions and Constants holds the state or a case's data."""
    of_state = [f for own in chain.variables if "y" in own.maps for f in own.functions]
    return not set(of_state).isdisjoint(sources) or chain.clock.differs_by_case(sources)


class DiscreteConstraint(ABC):
    """The methods that are not abstract are those of the interval ``[lower, upper]``."""

    weights: Array
    lower: Array
    upper: Array
    space: Space | None = None  # the one whose entries the values are, if they are nodal
    polyhedral = True  # the penalty is piecewise quadratic
    holds_controls = False  # the values depend on a control directly
    columns = slice(None)  # those of its declaration's values that are its own
    affine = True  # g is; if not, its derivatives are those of the last call of ``values``
    curvature_sources: Collection[Source] = ()  # what ``second_derivatives`` depends on

    def __init__(self, chain: Chain, constraint: Constraint) -> None:
        self.chain = chain
        self.declaration = constraint  # as the user wrote it
        self.ranks = chain.ranks
        self.layout = chain.layout

    @abstractmethod
    def refresh(self) -> None:
        """Take in the data's present values. The unknowns must be zero."""

    @abstractmethod
    def values(self, z: Array) -> Array:
        """``g(z)``. It may move the model to ``z``."""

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
    def reported(self, multiplier: Array) -> Field | float:
        """The multiplier as the user sees it."""

    @abstractmethod
    def place(self, excess: Array) -> str:
        """Words for where ``excess`` is largest."""

    def at(self, z: Array) -> DiscreteConstraint:
        """The same constraint, with derivatives that stay those at ``z``."""
        return self

    def second_derivatives(self, multiplier: Array) -> Curvature:
        """``Σ w multiplier g″`` where the model is."""
        return Curvature()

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
        top = self.ranks.max(values)
        bottom = self.ranks.min(values)
        return max(top - bottom, LEAST_RANGE * max(abs(top), abs(bottom)))

    def rounding(self, z: Array, values: Array, gamma: Array) -> Array:
        """``|g′|ᵀ w γ |g′| |z|``, with γ zero at inactive points: a penalty's rounding scale."""
        return np.abs(self.derivative_transpose(gamma * values))
