"""The smoothed minimum of the state's distances from its bounds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...discrete.constraints import DiscreteConstraint, NodalConstraint
from ...discrete.model import Model
from ...linalg.algebra.vectors import Array, Ranks
from ..globalisation.line_search import ROUNDING

UNDERFLOW = -600  # an exponent; below it come subnormal numbers, which are slow


def smoothed_minimum(
    ranks: Ranks, gaps: Array, weights: Array, epsilon: float
) -> tuple[float, Array]:
    """``B = −ε ln Σ w exp(−gap/ε)`` for weights that sum to one, and its gradient ``π``."""
    least = ranks.min(gaps)
    with np.errstate(under="ignore"):
        terms = weights * np.exp(np.maximum((least - gaps) / epsilon, UNDERFLOW))
    total = ranks.sum(terms)
    return least - epsilon * float(np.log(total)), terms / total


class Gaps:
    """The distances of all bounded nodes from their bounds, positive inside, as one vector.

    A Dirichlet node that lies on its bound is left out: no control could make its gap positive.
    """

    def __init__(self, model: Model, z: Array) -> None:
        self.ranks, self.layout = model.ranks, model.layout
        self.constraints: Sequence[NodalConstraint] = [
            x for x in model.constraints if isinstance(x, NodalConstraint)
        ]
        numbers = np.arange(self.layout.states)
        given = model.given_nodes()
        columns: list[tuple[Array, ...]] = []
        for number, constraint in enumerate(self.constraints):
            own = numbers[constraint.entries]
            values = constraint.values(z)
            room = ROUNDING * self.ranks.max(np.abs(values))
            for sign, bound in ((1.0, constraint.lower), (-1.0, constraint.upper)):
                touching = given[own] & (sign * (values - bound) <= room)
                nodes = np.flatnonzero(np.isfinite(bound) & ~touching)
                same = np.ones(nodes.size, int)
                columns.append(
                    (
                        number * same,
                        nodes,
                        own[nodes],
                        sign * same,
                        bound[nodes],
                        constraint.weights[nodes],
                    )
                )
        self._owner, self._node, self._entry, self._sign, self._bound, weights = (
            np.concatenate(parts) for parts in zip(*columns, strict=True)
        )
        self._movable = ~model.structure.dirichlet[self._entry]
        self.volume = self.ranks.sum(weights)
        self.weights = weights / (self.volume or 1.0)

    def of(self, z: Array) -> Array:
        return self._sign * (z[self._entry] - self._bound)

    def derivative(self, d: Array) -> Array:
        return self._sign * d[self._entry]

    def derivative_transpose(self, pi: Array) -> Array:
        return 1.0 * np.bincount(self._entry, self._sign * pi, self.layout.size)

    def diagonal(self, values: Array) -> Array:
        return 1.0 * np.bincount(self._entry, values, self.layout.states)

    def minimum(self, gaps: Array, epsilon: float) -> tuple[float, Array]:
        return smoothed_minimum(self.ranks, gaps, self.weights, epsilon)

    def raised(self, z: Array, least: float) -> Array:
        """``z`` with its state moved so that no gap, Dirichlet nodes apart, is below ``least``."""
        return z + self.derivative_transpose(np.maximum(least - self.of(z), 0) * self._movable)

    def multipliers(self, masses: Array) -> dict[DiscreteConstraint, Array]:
        """The multiplier density of each constraint, given the multiplier's mass at each gap."""
        multipliers: dict[DiscreteConstraint, Array] = {}
        for number, constraint in enumerate(self.constraints):
            own = self._owner == number
            total = np.bincount(
                self._node[own], -(self._sign * masses)[own], constraint.weights.size
            )
            multipliers[constraint] = total / np.where(
                constraint.weights > 0, constraint.weights, 1.0
            )
        return multipliers
