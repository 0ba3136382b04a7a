"""Bounds on one functional."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy

import numpy as np

from ...declaration.constraints import IntegralBounds
from ...declaration.expressions import inputs, number
from ...errors import ProblemError
from ...linalg.algebra.blocks import RankOne
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.vectors import Array
from ..stacked.chain import Chain
from ..stacked.totals import Total
from .base import DiscreteConstraint, holds_in_each_case


class IntegralConstraint(DiscreteConstraint):
    """``IntegralBounds`` in one ``case``, or once for all: a value that every rank holds."""

    declaration: IntegralBounds
    holds_controls = True

    def __init__(self, chain: Chain, constraint: IntegralBounds, case: int | None) -> None:
        super().__init__(chain, constraint)
        self.case = case
        self.columns = slice(case or 0, (case or 0) + 1)
        self.weights = np.ones(1)
        shares = 1.0 * (np.arange(chain.stacking.scheme.cases) == (case or 0))
        self._total = total = Total(chain, chain.problem.integral(constraint), shares)
        self._hessian = chain.hessian(total.second_derivatives())
        self.affine = not chain.step.varies(total.gradient)
        self.curvature_sources = total.low_rank.sources.union(*(p.sources for p in self._hessian))
        self._fixed: tuple[Array, Array] | None = None  # an iterate and its values, from ``at``

    def refresh(self) -> None:
        lower, upper = sides = self.declaration.lower, self.declaration.upper

        def evaluate() -> list[float]:
            return [
                number(-np.inf if lower is None else lower),
                number(np.inf if upper is None else upper),
            ]

        column = (self.case or 0) * self.chain.clock.steps
        (found,) = self.chain.sweeps.over(evaluate, set().union(*map(inputs, sides)), [column])
        self.lower, self.upper = np.reshape(found, (2, 1))
        if not self.lower <= self.upper:
            raise ProblemError(f"{self.declaration}: lower exceeds upper, or one of them is NaN")

    def values(self, z: Array) -> Array:
        if self._fixed is not None and self._fixed[0] is z:
            return self._fixed[1]
        self.chain.move(z)
        if self._fixed is None:
            self._gradient = self._total.gradient()
            self._size = max(self.ranks.dot(np.abs(self._gradient), np.abs(z)), self._total.terms())
        return np.array([self._total.value()])

    def at(self, z: Array) -> IntegralConstraint:
        twin = copy(self)
        twin._fixed = z, twin.values(z)
        return twin

    def second_derivatives(self, multiplier: Array) -> Curvature:
        if not (factor := float(multiplier[0])):
            return Curvature()
        yy, yu, uu = (piece().scaled(factor) for piece in self._hessian)
        terms = [RankOne(factor * term.weight, term.vector) for term in self._total.low_rank()]
        return Curvature(yy, terms, Dyu=yu, Duu=uu)

    def derivative(self, d: Array) -> Array:
        return np.array([self.ranks.dot(self._gradient, d)])

    def derivative_transpose(self, multiplier: Array) -> Array:
        return multiplier * self._gradient

    def inner(self, a: Array, b: Array) -> float:
        return float(a @ b)

    def extent(self, values: Array) -> float:
        """The size of the terms, which a balance that is zero has too."""
        return max(self._size, abs(values[0]))

    def curvature(self, stiffness: Callable[[Array], Array]) -> Curvature:
        return Curvature(terms=[RankOne(float(stiffness(np.ones(1))[0]), self._gradient)])

    def reported(self, multiplier: Array) -> float:
        return float(multiplier[0])

    def place(self, excess: Array) -> str:
        side = "above its upper" if excess[0] > 0 else "below its lower"
        return f"({side} bound{'' if self.case is None else f', in case {self.case}'})"


def integral_constraints(chain: Chain, constraint: IntegralBounds) -> list[IntegralConstraint]:
    problem = chain.problem
    parts = problem.integral(constraint), constraint.lower, constraint.upper
    if problem.cases and holds_in_each_case(chain, set().union(*map(inputs, parts))):
        return [IntegralConstraint(chain, constraint, case) for case in range(problem.cases.count)]
    return [IntegralConstraint(chain, constraint, None)]
