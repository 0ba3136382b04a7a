"""What the constraints that hold at points, in every step and case, have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np

from ...declaration.constraints import Bounds, NormBound
from ...declaration.expressions import inputs
from ...linalg.algebra.vectors import Array, compact
from ..stacked.chain import Chain
from ..stacked.views import Field, like_constraint
from .base import DiscreteConstraint, holds_in_each_case


class PointwiseConstraint(DiscreteConstraint):
    """Values have a row for each point and column, and ``weights`` hold the columns' own."""

    declaration: Bounds | NormBound

    def __init__(self, chain: Chain, constraint: Bounds | NormBound, weights: Array) -> None:
        super().__init__(chain, constraint)
        self.step_weights = weights
        self.weights = np.outer(weights, chain.stacking.weights).reshape(-1, *weights.shape[1:])
        self._sources = inputs(chain.problem.expression(constraint))
        self._sources |= {x for part in vars(constraint).values() for x in inputs(part)}

    @abstractmethod
    def _function(self, multiplier: Array) -> fd.Function:
        """``reported`` for one column."""

    @abstractmethod
    def _place(self, excess: Array) -> str:
        """``place`` for one column."""

    def _in_all_columns(self, evaluate: Callable[[], Sequence[Array]]) -> list[Array]:
        """Each of the arrays that ``evaluate`` gives for one column, for all."""
        found = self.chain.sweeps.over(evaluate, self._sources)
        return [
            compact(np.stack(parts, axis=1).reshape(-1, *parts[0].shape[1:]))
            for parts in zip(*found, strict=True)
        ]

    def _by_column(self, values: Array) -> Array:
        return values.reshape(-1, self.chain.stacking.columns, *values.shape[1:]).swapaxes(0, 1)

    def reported(self, multiplier: Array) -> Field:
        functions = [self._function(part.copy()) for part in self._by_column(multiplier)]
        shared = not holds_in_each_case(self.chain, self._sources)
        return like_constraint(self.chain, functions, shared)

    def place(self, excess: Array) -> str:
        parts = self._by_column(1.0 * excess)
        column = int(np.argmax([self.ranks.max(np.abs(part)) for part in parts]))
        words = self._place(parts[column].copy()), self.chain.clock.label(column)
        return ", ".join(filter(None, words))
