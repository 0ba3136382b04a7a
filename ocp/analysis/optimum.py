"""A solved problem with its active sets, and the Newton matrix that keeps them active."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from pyadjoint import stop_annotating

from ..declaration.problem import Problem
from ..discrete.constraints import DiscreteConstraint, NormConstraint
from ..discrete.model import Point
from ..discrete.time.clock import restoring
from ..errors import ProblemError
from ..linalg.algebra.curvature import Curvature
from ..linalg.algebra.vectors import Array
from ..linalg.errors import LinearSolveError
from ..solvers.core.workspace import Workspace
from ..solvers.driver.levels import Level


@contextmanager
def leaving_no_trace(problem: Problem) -> Iterator[None]:
    """Nothing is taped, and the user's Functions get their values back."""
    if not isinstance(problem, Problem):
        raise ProblemError(f"problem must be an ocp.Problem, not {type(problem).__name__}")
    if problem.shaped:
        raise ProblemError(
            "sensitivity, uncertainty and Reduced do not take an ocp.Shape, whose cost holds a "
            "term for the mesh's quality; write the displacement as an ordinary control"
        )
    try:
        with stop_annotating(), restoring(problem.unknowns):
            yield
    except LinearSolveError as failure:
        raise ProblemError(f"the problem's linearisation cannot be solved: {failure}") from None


class ActiveSet:
    """Where one constraint is active. ``size`` is that of the cost's terms."""

    def __init__(
        self,
        constraint: DiscreteConstraint,
        point: Point,
        multiplier: Array | None,
        size: float,
        stiff: float,
    ) -> None:
        self.constraint = constraint
        values = point.values(constraint)
        self.multiplier = np.zeros(values.shape) if multiplier is None else multiplier
        upper = constraint.upper
        length = constraint.magnitude(values)
        length = np.where(length > 0, length, 1.0)
        if isinstance(constraint, NormConstraint):
            self.outward = values / length * np.isfinite(upper)  # the normal of the nearest bound
            self.equality = upper == 0
        else:
            self.outward = np.where(upper - values <= values - constraint.lower, 1.0, -1.0)
            self.outward *= np.isfinite(upper) | np.isfinite(constraint.lower)
            self.equality = upper == constraint.lower
        ones = np.ones(upper.shape)
        curvature = size / (constraint.inner(ones, ones) * constraint.extent(values) ** 2 or 1.0)
        self.force = self.normal(self.multiplier)
        self.distance = self.normal(self.offset(point))  # negative inside the bounds
        # An interior method leaves both of them positive: the larger one decides.
        self.mask = self.equality | ((self.force > 0) & (self.force > -curvature * self.distance))
        self.gamma = stiff * curvature
        self._turning = np.where(self.equality, self.gamma, self.force / length)

    def normal(self, values: Array) -> Array:
        """The component along ``outward``."""
        product = self.outward * values
        return product.sum(axis=1, keepdims=True) if product.ndim == 2 else product

    def offset(self, point: Point) -> Array:
        """The values less the points of the boundary that have the normal ``outward``."""
        values = point.values(self.constraint)
        return values - self.constraint.on_boundary(values, self.outward)

    def stiffness(self, offset: Array) -> Array:
        """The multiplier's change: stiff across the boundary, and along it by its curvature."""
        across = self.outward * self.normal(offset)
        return self.mask * (self.gamma * across + self._turning * (offset - across))


class Optimum:
    """Use it within ``leaving_no_trace``.

    A penalty holds each active constraint; ``stiff`` is its curvature over that of the cost.
    """

    def __init__(self, problem: Problem, stiff: float) -> None:
        level, step, solver = Level.solved(problem)
        self.model = model = level.model
        self.ranks, self.layout = model.ranks, model.layout
        model.refresh()
        self.work = Workspace(model, level.system(solver), solver.rtol, solver.atol)
        self.z = z = step.z
        self._multipliers = step.multipliers
        point = self.point()
        terms = np.abs(point.gradient) + np.abs(point.blocks.hessian(self.layout, z))
        size = abs(point.cost) + self.ranks.dot(terms, np.abs(z)) or 1.0
        self.active_sets = [
            ActiveSet(c, point, step.multipliers.get(c), size, stiff) for c in model.constraints
        ]
        self.residual = self.lagrangian_gradient(point)
        # The controls as the projection formula has them: an interior method's are off the bounds.
        self.controls = z[self.layout.u]
        if model.box.constraints or model.box.sparse:
            gradient = self.residual[self.layout.u]
            self.controls = model.box.project(self.controls, gradient, self.work.curvature(point))
        self.free = model.box.inside(self.controls)

    def point(self) -> Point:
        """The derivatives at the optimum. The model moves there."""
        self.model.move(self.z)
        return self.model.linearise(self.z).with_multipliers(self._multipliers)

    def lagrangian_gradient(self, point: Point) -> Array:
        """For the optimum's multipliers, without control bounds and L1 terms."""
        residual = point.residual.copy()
        for own in self.active_sets:
            residual += point.linearised(own.constraint).derivative_transpose(own.multiplier)
        return self.model.structure.reduce(residual)

    def binding(self) -> list[ActiveSet]:
        return [own for own in self.active_sets if self.ranks.any(own.mask)]

    def penalties(self, point: Point) -> Curvature:
        """What holds the active constraints in the Hessian."""
        parts = (point.linearised(s.constraint).curvature(s.stiffness) for s in self.binding())
        return sum(parts, Curvature())
