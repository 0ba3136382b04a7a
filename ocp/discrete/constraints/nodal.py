"""Bounds on the state's own entries."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np

from ...declaration.constraints import Bounds
from ...errors import ProblemError
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.matrices import Diagonal
from ...linalg.algebra.vectors import Array, compact
from ...upstream import Space
from ..fields import entries, place, write
from ..intervals import (
    CROSSING,
    bounded_space,
    check_order,
    checked_interval,
    region_weights,
    terms_of,
)
from ..stacked.chain import Chain
from ..stacked.stacking import in_all_columns
from .base import DiscreteConstraint
from .pointwise import PointwiseConstraint


class NodalConstraint(PointwiseConstraint):
    """``Bounds`` on the state."""

    declaration: Bounds
    space: Space

    def __init__(self, chain: Chain, constraint: Bounds) -> None:
        problem = chain.problem
        self.space = bounded_space(problem, constraint)
        super().__init__(chain, constraint, region_weights(problem, constraint, self.space))
        self.entries: Array | slice = self.layout.y
        if path := (problem.bounded(constraint) or (None, ()))[1]:
            own = entries(problem.state.function_space(), path)
            self.entries = in_all_columns(own, chain.stacking.columns)

    def refresh(self) -> None:
        self.lower, self.upper = self._in_all_columns(
            lambda: checked_interval(self.declaration, self.space, self.step_weights > 0)
        )

    def check_dirichlet(self, given: Array, values: Array) -> None:
        """``values`` at the state entries ``given`` must respect the bounds."""
        given = given[self.entries]
        values = values[self.entries]
        excess = np.abs(self.excess(values)) * given
        bounds = np.concatenate([self.lower, self.upper])
        if self.ranks.max(excess) > CROSSING * terms_of(self.ranks, bounds, values[given]):
            raise ProblemError(
                f"{self.declaration} contradicts the Dirichlet data by "
                f"{self.ranks.max(excess):.3g} {self.place(excess)}; relax the bound there, or "
                "restrict it with where="
            )
        # No control acts on these nodes, so a rounding error there must not count.
        self.lower = compact(np.where(given, np.minimum(self.lower, values), self.lower))
        self.upper = compact(np.where(given, np.maximum(self.upper, values), self.upper))

    def values(self, z: Array) -> Array:
        return z[self.entries]

    def derivative(self, d: Array) -> Array:
        return d[self.entries]

    def derivative_transpose(self, multiplier: Array) -> Array:
        result = np.zeros(self.layout.size)
        result[self.entries] = self.weights * multiplier
        return result

    def curvature(self, stiffness: Callable[[Array], Array]) -> Curvature:
        diagonal = self.derivative_transpose(stiffness(np.ones(self.weights.size)))
        return Curvature(Diagonal(self.ranks, diagonal[self.layout.y].copy()))

    def rounding(self, z: Array, values: Array, gamma: Array) -> Array:
        return self.derivative_transpose(gamma * np.abs(values))

    def _function(self, multiplier: Array) -> fd.Function:
        return write(fd.Function(self.space), multiplier)

    def _place(self, excess: Array) -> str:
        return place(self.space, np.abs(excess))


def check_state_bounds(
    constraints: Sequence[DiscreteConstraint], given: Array, values: Array
) -> None:
    """They must agree with each other, and with the ``values`` at the entries ``given``."""
    nodal = [c for c in constraints if isinstance(c, NodalConstraint)]
    for constraint in nodal:
        constraint.check_dirichlet(given, values)
    if len(nodal) < 2:
        return
    lower = np.full(given.size, -np.inf)
    upper = np.full(given.size, np.inf)
    for constraint in nodal:
        own = constraint.entries
        lower[own] = np.maximum(lower[own], constraint.lower)
        upper[own] = np.minimum(upper[own], constraint.upper)
        name = f"{constraint.declaration} with the bounds before it (so the problem is infeasible)"
        check_order(lower[own], upper[own], constraint.ranks, constraint.place, name)
