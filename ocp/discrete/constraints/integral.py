"""Bounds on one functional."""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
import numpy as np

from ...declaration.constraints import IntegralBounds
from ...declaration.expressions import number
from ...declaration.measures import resolve_form
from ...declaration.statement import Statement
from ...errors import ProblemError
from ...linalg.algebra.blocks import RankOne
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.vectors import Array, Layout
from ..assembly import Assembler
from ..functionals import Functional
from .base import DiscreteConstraint


class IntegralConstraint(DiscreteConstraint):
    """``IntegralBounds``: a single value, which every rank holds."""

    declaration: IntegralBounds
    holds_controls = True

    def __init__(
        self, assembler: Assembler, problem: Statement, constraint: IntegralBounds, layout: Layout
    ) -> None:
        self.declaration, self.layout, self.ranks = constraint, layout, assembler.ranks
        form = resolve_form(constraint.form, str(constraint))
        self.functional = Functional(assembler, form, problem.unknowns)
        if self.functional.observed and not self.functional.observed.affine:
            raise ProblemError(f"{constraint}: a form with interpolate(...) must be linear here")
        self.multiplier = fd.Constant(0.0)  # multiplies the form in the Lagrangian's Hessian
        self.weights = np.ones(1)

    def refresh(self) -> None:
        self.multiplier.assign(0.0)
        lower, upper = self.declaration.lower, self.declaration.upper
        self.lower = np.array([-np.inf if lower is None else number(lower)])
        self.upper = np.array([np.inf if upper is None else number(upper)])
        if not self.lower <= self.upper:
            raise ProblemError(f"{self.declaration}: lower exceeds upper, or one of them is NaN")

    def values(self, z: Array) -> Array:
        self._gradient = self.functional.gradient()
        self._size = self.ranks.dot(np.abs(self._gradient), np.abs(z))
        return np.array([self.functional.value()])

    def derivative(self, d: Array) -> Array:
        return np.array([self.ranks.dot(self._gradient, d)])

    def derivative_transpose(self, multiplier: Array) -> Array:
        return multiplier * self._gradient

    def inner(self, a: Array, b: Array) -> float:
        return float(a @ b)

    def extent(self, values: Array) -> float:
        return max(self._size, abs(values[0]))

    def curvature(self, stiffness: Callable[[Array], Array]) -> Curvature:
        return Curvature(terms=[RankOne(float(stiffness(np.ones(1))[0]), self._gradient)])

    def reported(self, multiplier: Array) -> float:
        return float(multiplier[0])

    def place(self, excess: Array) -> str:
        return f"({'above its upper' if excess[0] > 0 else 'below its lower'} bound)"
