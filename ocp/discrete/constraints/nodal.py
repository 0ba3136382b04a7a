"""Bounds on the state's own entries."""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
import numpy as np

from ...declaration.constraints import Bounds
from ...declaration.statement import Statement
from ...errors import ProblemError
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.matrices import Diagonal
from ...linalg.algebra.vectors import Array, Layout, Ranks, compact
from ...upstream import Space
from ..fields import entries, place, write
from ..intervals import bounded_space, checked_interval, region_weights
from .base import DiscreteConstraint


class NodalConstraint(DiscreteConstraint):
    """``Bounds`` on the state."""

    declaration: Bounds
    space: Space

    def __init__(self, problem: Statement, constraint: Bounds, layout: Layout) -> None:
        self.declaration, self.layout, self.ranks = constraint, layout, Ranks(problem.mesh.comm)
        _, path = problem.bounded(constraint) or (None, ())
        self.entries = entries(problem.state.function_space(), path) if path else layout.y
        self.space = bounded_space(problem, constraint)
        self.weights = region_weights(problem, constraint, self.space)

    def refresh(self) -> None:
        self.lower, self.upper = checked_interval(self.declaration, self.space, self.weights > 0)

    def check_dirichlet(self, given: Array, values: Array) -> None:
        """``values`` at the state entries ``given`` must respect the bounds."""
        given, values = given[self.entries], values[self.entries]
        excess = np.abs(self.excess(values)) * given
        bounds = np.abs(np.concatenate([self.lower, self.upper, values[given]]))
        bounds = bounds[np.isfinite(bounds)]
        typical = min(self.ranks.max(bounds), 1e12 * self.ranks.max(np.abs(values)) or np.inf)
        if self.ranks.max(excess) > 1e-13 * typical:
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

    def reported(self, multiplier: Array) -> fd.Function:
        return write(fd.Function(self.space), multiplier)

    def place(self, excess: Array) -> str:
        return place(self.space, np.abs(excess))
