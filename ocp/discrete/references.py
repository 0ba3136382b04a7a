"""Plain Firedrake's values at an iterate, in the model's numbering, for ``ocp check``."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import ufl

from ..linalg.algebra.vectors import Array
from . import plain
from .constraints.affine import AffineConstraint
from .constraints.points import expression_of, points_of
from .model import Model
from .time.model import TimeModel
from .time.plain import TimeLoop, functional
from .time.views import trajectories


class Reference:
    def __init__(self, model: Model) -> None:
        self.model, self.problem = model, model.problem
        self.free = plain.free_rows(self.problem)  # the rows of the equation that must vanish

    def _pointwise(self, z: Array, evaluate: Callable[[], Array]) -> Array:
        self.model.move(z)
        return evaluate()

    def integral(self, z: Array, form: ufl.Form) -> float:
        self.model.move(z)
        return functional(form)()

    def cost(self, z: Array) -> float:
        return self.integral(z, self.problem.smooth_cost)

    def residual(self, z: Array) -> Array:
        return self._pointwise(z, lambda: plain.residual(self.problem)) * self.free

    def significant(self, residual: Array) -> Array:
        """Without what the model leaves out of its residual."""
        return residual * self.free

    def boundary_misfit(self, z: Array) -> Array:
        return self._pointwise(z, lambda: plain.boundary_misfit(self.problem))

    def constrained(self, z: Array, constraint: AffineConstraint) -> Array:
        points = points_of(self.problem, constraint.declaration, self.model.box.regions)
        expression = expression_of(constraint.declaration)
        shape = points.weights.size, int(np.prod(expression.ufl_shape))
        return self._pointwise(z, lambda: points.values(expression).reshape(shape)).ravel()


class TimeReference(Reference):
    model: TimeModel

    def __init__(self, model: TimeModel) -> None:
        super().__init__(model)
        self.free = self.free.repeat(model.stacking.steps)

    def _loop(self, z: Array) -> TimeLoop:
        state, *controls, _ = trajectories(self.model, z)
        return TimeLoop(self.problem, state, controls)

    def _pointwise(self, z: Array, evaluate: Callable[[], Array]) -> Array:
        return np.stack(self._loop(z).over(evaluate), axis=1).ravel()

    def integral(self, z: Array, form: ufl.Form) -> float:
        return float(self._loop(z).integral(functional(form)))

    def cost(self, z: Array) -> float:
        return self._loop(z).cost()

    def residual(self, z: Array) -> Array:
        weights = self.model.stacking.weights
        return (super().residual(z).reshape(-1, weights.size) * weights).ravel()

    def significant(self, residual: Array) -> Array:
        return self.model.kernel.without(self.model.kernel.left, residual * self.free)


def reference_for(model: Model) -> Reference:
    return TimeReference(model) if isinstance(model, TimeModel) else Reference(model)
