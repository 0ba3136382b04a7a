"""Making the Newton matrix convex, and finding the directions in which it is not."""

from __future__ import annotations

from functools import cache

import numpy as np

from ...discrete.model import Point
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.matrices import Diagonal
from ...linalg.algebra.vectors import Array
from ..core.failures import Stalled
from ..core.workspace import Workspace
from .line_search import SHORTEST

# The shift δ is measured in units of the reduced Hessian's top.
FIRST, SMALLEST, LARGEST = 1e-3, 1e-12, 1e20
NEGLIGIBLE = 1e-8  # curvature above −NEGLIGIBLE is zero, as far as a Newton system can tell
RISE = 4.0  # between tries: δ then exceeds what is needed by at most this factor
INVERSE_ITERATIONS = 6  # each gains at least 4/3 on the directions of positive curvature


class Regularisation:
    """Adds ``δ M`` to the Hessian, with a diagonal ``M`` of the size of the reduced Hessian.

    A nonlinear equation's state has its share, since near a fold it moves without the control.
    """

    def __init__(self, work: Workspace) -> None:
        self.work = work
        self.shift = 0.0  # δ of the last factorisation
        self.least = 0.0  # a lower bound on the next δ, which the line search asks for
        self.convex = True  # whether that factorisation needed no more than ``least``
        self._last, self._fall, self._easy = 0.0, 3.0, True

    def factor(
        self,
        point: Point,
        free: Array,
        extra: Curvature,
        Du: Array | None = None,
        local: Array | float = 0.0,
    ) -> None:
        """Factor with the first δ that makes the matrix convex. ``local`` adds to ``M``."""
        work, layout = self.work, self.work.layout

        @cache
        def metric() -> Array:
            blocks = work.model.blocks()
            controls = (
                work.sensitivity.curvature(point) + np.maximum(-blocks.Luu.diagonal(), 0) + local
            )
            state = np.abs(blocks.Lyy @ np.ones(layout.states)) * (not work.model.affine)
            return layout.join(state, controls * free)

        def is_convex(shift: float) -> bool:
            self.shift = shift
            if not shift:
                return work.factor(point, free, extra, Du, SMALLEST)
            state = Curvature(Diagonal(work.ranks, shift * metric()[layout.y]).simplified())
            diagonal = shift * metric()[layout.u] + (0.0 if Du is None else Du)
            return work.factor(point, free, extra + state, diagonal, SMALLEST)

        self._metric = metric
        self.convex = self._easy and is_convex(self.least)
        if self.convex:
            return
        shift = max(self._last / self._fall if self._last else FIRST, RISE * self.least, SMALLEST)
        self._easy, rise = True, RISE
        while not is_convex(shift):
            rise = 10.0 if not self._last else rise
            self._easy, shift = False, rise * shift
            if shift > LARGEST:
                raise Stalled("no regularisation makes the Newton matrix regular and convex")
        self._last, self._fall = shift, min(2 * self._fall, 100.0) if self._easy else 3.0
        self.convex = shift <= NEGLIGIBLE

    def adapt(self, d: Array, energy: float, fraction: float) -> None:
        """Levenberg–Marquardt: let the next step be about as long as the accepted part of ``d``."""
        if (
            self.convex
            and fraction > SHORTEST
            and not (self.least or self.work.ranks.any(self.work.flat()))
        ):
            return  # where the controls have curvature of their own, the line search does better
        if fraction < 0.5:
            size = self.work.ranks.dot(self._metric(), d**2)
            self.least = self.shift + 0.1 * min(1 / fraction - 1, 100) * energy / (size or np.inf)
        elif fraction == 1:
            self.least = self.least / 10 if self.least > 10 * SMALLEST else 0.0

    def negative_curvature(self, step: Array, sizes: Array) -> tuple[Array, float] | None:
        """A direction that keeps the linearised equation, with its ``dᵀWd`` < 0, if there is one.

        Inverse iteration finds it. It moves the controls by up to ``sizes``, towards ``step``.
        """
        work, metric = self.work, self._metric()
        layout, ranks = work.layout, work.ranks
        d = ranks.random(metric.size) - 1.4  # both smooth and rough
        for _ in range(4):
            for _ in range(INVERSE_ITERATIONS):
                d = work.system.solve(metric * d, 1e-6)
                d /= ranks.dot(metric, d**2) ** 0.5 or 1.0
            if (curvature := work.system.curvature(d) - self.shift) < -NEGLIGIBLE:
                side = ranks.dot(metric * d, step)
                factor = np.copysign(1 / ranks.max(np.abs(d[layout.u]) / sizes), side)
                return factor * d, factor**2 * curvature
        return None
