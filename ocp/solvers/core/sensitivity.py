"""How strongly the cost answers to each control by way of the state."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ...discrete.model import Model, Point
from ...linalg.algebra.vectors import Array
from ...linalg.errors import LinearSolveError
from .state_equation import StateEquation

ESTIMATE = 1e-2  # the Krylov tolerance for a response that only gives a scale
STALE = 0.1  # the relative move of an unknown after which the responses are computed again
LARGEST = 100.0  # times the cost's terms; near a fold of the equation the response has no bound


class Sensitivity:
    """Estimates from one linearised solve for each control field and each scalar parameter.

    They give a scale to controls whose own cost does not: the estimates have the units of the
    reduced Hessian and gradient, and do not depend on the mesh.
    """

    def __init__(self, model: Model, equation: StateEquation) -> None:
        self.model = model
        self.equation = equation
        self.ranks, self.layout = model.ranks, model.layout
        self.groups = model.groups
        self._responses: list[Array] = []
        self._where: Array | None = None
        self._latest: tuple[Array, Array, Array] | None = None

    def mean(self, values: Array) -> Array:
        """Each group's mean of ``values``, at each of its controls."""
        box = self.model.box
        means = np.empty(values.size)
        for group in self.groups:
            mass = (box.mass * box.used)[group]
            total = self.ranks.dot(mass, np.where(mass > 0, values[group], 0.0))
            means[group] = total / (self.ranks.sum(mass) or 1.0)
        return means

    def curvature(self, point: Point) -> Array:
        """A diagonal of the size of the reduced Hessian's top, without the control's own cost."""
        return self._at(point)[0]

    def gradient_terms(self, point: Point) -> Array:
        """The size of the numbers that cancel in the reduced gradient at an optimum."""
        return self._at(point)[1]

    def _at(self, point: Point) -> tuple[Array, Array]:
        if self._latest is None or self._latest[0] is not point.z:
            self._latest = point.z, *self._estimate(point)
        return self._latest[1:]

    def _estimate(self, point: Point) -> tuple[Array, Array]:
        layout, box, dot = self.layout, self.model.box, self.ranks.dot
        if self._is_stale(point.z):
            self._responses = [self._response(point, group) for group in self.groups]
            self._where = point.z
        Lyy = point.blocks.Lyy
        slopes = np.abs(point.gradient)
        tracked = np.abs(Lyy @ point.z[layout.y]) + slopes[layout.y]
        cost_terms = abs(point.cost) + dot(tracked, np.abs(point.z[layout.y]))
        width = np.where(np.isfinite(box.upper - box.lower), box.upper - box.lower, 0)
        sizes = width + np.abs(point.z[layout.u])
        own = (slopes[layout.u] + box.l1) * box.used
        curvature, terms = box.mass.copy(), box.mass.copy()
        for group, dy in zip(self.groups, self._responses, strict=True):
            mass = (box.mass * box.used)[group]
            volume = self.ranks.sum(mass) or 1.0
            low_rank = sum(t.weight * dot(t.vector[layout.y], dy) ** 2 for t in point.blocks.terms)
            value = abs(dot(dy, Lyy @ dy) + low_rank) / volume
            if squares := dot(mass, point.z[layout.u][group] ** 2):
                value = min(value, LARGEST * cost_terms / squares)
            if not value > 0:  # a cost that is linear in the state: compare slope and size
                slope = dot(slopes[layout.y], dy) + self.ranks.sum(own[group])
                value = (slope / volume or 1.0) / (dot(mass, sizes[group]) / volume or 1.0)
            curvature[group] *= value
            terms[group] *= dot(tracked, dy) / volume
        return curvature, terms

    def _is_stale(self, z: Array) -> bool:
        if self._where is None or self.model.affine:
            return self._where is None
        top, old = self.ranks.max, self._where
        return any(
            top(np.abs(z[span] - old[span])) > STALE * top(np.abs(old[span]))
            for span in self.model.spans[:-1]
        )

    def _response(self, point: Point, group: slice) -> Array:
        """How far the state moves when the group's controls all rise by about one.

        The rise is a little uneven, or a symmetric problem could show no response at all.
        """
        blocks = point.blocks
        move = np.zeros(self.layout.controls)
        move[group] = self.model.box.used[group] * (3 + self.ranks.random(move[group].size)) / 4.5
        boundary = self.model.structure.lift @ move
        with suppress(LinearSolveError):
            self.equation.factor(blocks.A)
            rhs = -(blocks.B @ move) - blocks.A @ boundary
            return np.abs(boundary + self.equation.inverse(rhs, ESTIMATE))
        return np.abs(boundary)
