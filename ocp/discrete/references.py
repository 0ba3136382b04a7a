"""Plain Firedrake's values at an iterate, in the model's numbering.

The last check and ``ocp check`` see a problem through these alone. A field has a column for each
step and case, and a stationary problem has one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import firedrake as fd
import numpy as np
import ufl

from ..declaration.constraints import Bound, Bounds, Constraint, IntegralBounds, NormBound
from ..declaration.expressions import is_number, number
from ..declaration.statement import Statement
from ..linalg.algebra.vectors import Array
from . import nullspaces, plain
from .constraints.points import points_of
from .fields import entries, nodal_values, place, view
from .intervals import bounded_space, region_weights
from .loads import load_vector
from .model import Model
from .time.plain import Loop, assembler

T = TypeVar("T")


@dataclass(frozen=True)
class Constrained:
    """What a constraint bounds. Arrays have the axes point, column and component, or broadcast."""

    values: Callable[[Array], Array]  # at an iterate
    lower: Array
    upper: Array
    region: Array  # the mask of where it holds
    place: Callable[[Array], str]  # words for where an array over points and columns is largest


class Reference:
    def __init__(self, model: Model, problem: Statement | None = None) -> None:
        """``problem`` has other forms than the model's, in the same unknowns."""
        self.model = model
        self.problem = problem or model.problem
        self._loop = Loop(self.problem)
        self.weights = self._loop.clock.scheme.weights  # of the columns

    def over(self, z: Array, evaluate: Callable[[], T]) -> list[T]:
        """``evaluate`` with the user's Functions at each column of ``z``."""
        return self._loop.over(self.model.chain.histories(z), evaluate)

    def integrals(self, z: Array, constraint: IntegralBounds) -> Array:
        """The value of the constraint's form in each case."""
        return self._loop.totals(self.model.chain.histories(z), self.problem.integral(constraint))

    def cost(self, z: Array) -> float:
        """Without ``L1`` terms."""
        totals = self._loop.totals(self.model.chain.histories(z), self.problem.objective)
        return float(self.problem.cases.shares @ totals if self.problem.cases else totals[0])

    def label(self, column: int) -> str:
        """Words to add to a place."""
        words = self._loop.clock.label(column)
        return words and f", {words}"

    def columns(self, z: Array, evaluate: Callable[[], Array]) -> Array:
        found = self.over(z, evaluate)
        return found[0][:, None] if len(found) == 1 else np.stack(found, axis=1)

    def place(self, in_space: Callable[[Array], str], badness: Array) -> str:
        badness = np.nan_to_num(badness).reshape(-1, self.weights.size)
        column = int(np.argmax([self.model.ranks.max(own) for own in badness.T]))
        return in_space(badness[:, column].copy()) + self.label(column)

    @cached_property
    def free(self) -> Array:
        """The mask of the rows of the equation that must vanish."""
        return (plain.free_rows(self.problem) | self.model.pde.rows.mask).repeat(self.weights.size)

    def residual(self, z: Array) -> Array:
        """All rows of the equation, weighted so that the Lagrangian is ``cost + p · residual``."""
        equation, loads = self.problem.equation, self.problem.loads
        image = fd.Cofunction(equation.arguments()[0].function_space().dual())
        assemble = partial(assembler(equation), tensor=image)
        rows = self.columns(z, lambda: view(assemble()) + (load_vector(loads) if loads else 0.0))
        if self.model.ranks.any(own := self.model.pde.rows.mask):
            misfit = self.columns(z, plain.boundary_misfit(self.problem))
            rows[own] = -self.model.pde.rows.scale * misfit[own]
        rows *= self.weights
        return rows.ravel()

    def significant(self, residual: Array) -> Array:
        """The part of a residual that must vanish."""
        rows = (residual * self.free).reshape(-1, self.weights.size)
        for vector in nullspaces.bases(self.problem)[1]:
            rows -= np.outer(vector, self.model.ranks.comm.allreduce(vector @ rows))
        return rows.ravel()

    def boundary_misfit(self, z: Array) -> Array:
        """What applying ``bcs`` would add to the state, but for what ``residual`` holds."""
        misfit = self.columns(z, plain.boundary_misfit(self.problem))
        misfit[self.model.pde.rows.mask] = 0
        return misfit.ravel()

    def constrained(self, z: Array, constraint: Constraint) -> Constrained:
        if isinstance(constraint, IntegralBounds):
            return self._integral(z, constraint)
        if isinstance(constraint, Bounds) and self.problem.bounded(constraint):
            return self._nodal(z, constraint)
        return self._expression(z, constraint)

    def _integral(self, z: Array, constraint: IntegralBounds) -> Constrained:
        """It has a column for each case."""

        def side(bound: Bound, default: float) -> Array:
            if not isinstance(bound, ufl.classes.Expr):
                return np.array(default if bound is None else bound, float)
            values = self.over(z, partial(number, bound))
            return np.reshape(values[:: self._loop.clock.steps], (1, -1, 1))

        return Constrained(
            lambda z: self.integrals(z, constraint).reshape(1, -1, 1),
            side(constraint.lower, -np.inf),
            side(constraint.upper, np.inf),
            np.array(True),
            lambda badness: f"in case {np.argmax(badness)}" if self.problem.cases else "",
        )

    def _sides(
        self, z: Array, constraint: Bounds | NormBound, evaluate: Callable[[Bound], Array]
    ) -> tuple[Array, Array]:
        def side(bound: Bound, default: float) -> Array:
            if bound is None or (is_number(bound) and not isinstance(bound, ufl.classes.Expr)):
                return np.array(default if bound is None else bound, float)
            return self.columns(z, partial(evaluate, bound))[..., None]

        return side(getattr(constraint, "lower", None), -np.inf), side(constraint.upper, np.inf)

    def _nodal(self, z: Array, constraint: Bounds) -> Constrained:
        problem = self.problem
        space = bounded_space(self.problem, constraint)
        root, path = problem.bounded(constraint) or (problem.state, ())
        own = entries(root.function_space(), path) if path else slice(None)

        number = [f is root for f in problem.unknowns].index(True)

        def values(z: Array) -> Array:
            history = self.model.chain.histories(z)[number][own]
            repeats = self.weights.size // history.shape[1]
            return (history if repeats == 1 else np.tile(history, repeats))[..., None]

        region = np.array(True)
        if root is not problem.state and self.model.ranks.any(~self.model.box.used):
            region = values(self.model.layout.join(u=self.model.box.used)) > 0
        if constraint.where is not None:
            region = region & (region_weights(problem, constraint, space) > 0)[:, None, None]
        lower, upper = self._sides(z, constraint, partial(nodal_values, space=space))
        return Constrained(values, lower, upper, region, partial(self.place, partial(place, space)))

    def _expression(self, z: Array, constraint: Bounds | NormBound) -> Constrained:
        points = points_of(self.problem, constraint, self.model.box.regions)
        expression = self.problem.expression(constraint)
        shape = points.weights.size, int(np.prod(expression.ufl_shape))
        return Constrained(
            lambda z: self.columns(z, lambda: points.values(expression).reshape(shape)),
            *self._sides(z, constraint, points.values),
            (points.weights > 0)[:, None, None],
            partial(self.place, points.place),
        )
