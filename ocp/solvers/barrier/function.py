"""The barrier function, its Newton step and its line search.

Case I:  f = −k ln(C − J) − τ ln B_ε,               k = C_j/μ
Case II: f = k J − τ ln B_ε − τ̃ ln(R − ½‖u‖²),     k = 1/μ

Derivatives are divided by ``∂f/∂J``. The Newton system then has the Lagrangian's own blocks, its
adjoint is the problem's, and ``ν π`` with ``ν = τ / (B ∂f/∂J)`` is the bounds' multiplier.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...discrete.model import Point
from ...linalg.algebra.blocks import RankOne
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.matrices import Diagonal
from ...linalg.algebra.vectors import EPS, Array
from ...linalg.newton import ACCURACY, MOST_STEPS
from ..core.workspace import Workspace
from ..globalisation.line_search import Trial
from ..globalisation.regularisation import Regularisation
from .minimum import Gaps, smoothed_minimum

FLAT_ENOUGH = 1e-3  # of the first slope; a cruder minimum takes more steps than the thesis's


@dataclass(frozen=True)
class Weights:
    epsilon: float
    mu: float
    k: float
    tau: float
    ceiling: float | None  # C, in case I
    tau_norm: float = 0.0  # τ̃ and R, in case II
    radius: float = np.inf


class Barrier:
    """``f`` at one point, where the model must be."""

    def __init__(self, work: Workspace, gaps: Gaps, weights: Weights, point: Point) -> None:
        self.work = work
        self.gaps = gaps
        self.weights = weights
        self.point = point
        self.distances = gaps.of(point.z)
        self.B, self.pi = gaps.minimum(self.distances, weights.epsilon)
        self.room = 1.0 if weights.ceiling is None else weights.ceiling - point.cost
        self._mass = work.box.mass * work.box.used
        self._u = point.z[work.layout.u]
        self.norm_room = weights.radius - 0.5 * work.ranks.dot(self._mass, self._u**2)
        self.inside = self.B > 0 and self.room > 0 and self.norm_room > 0
        if self.inside:
            self.scale = weights.k / self.room  # ∂f/∂J
            self.nu = weights.tau / (self.B * self.scale)
            self._nu_norm = weights.tau_norm / (self.norm_room * self.scale)
            self._slope = gaps.derivative_transpose(self.pi)
            self.constraint_gradient = -self.nu * self._slope
            self.constraint_gradient[work.layout.u] += self._nu_norm * self._mass * self._u

    def value(self) -> float:
        w = self.weights
        cost = w.k * self.point.cost if w.ceiling is None else -w.k * np.log(self.room)
        return float(
            cost - w.tau * np.log(self.B) - (w.tau_norm and w.tau_norm * np.log(self.norm_room))
        )

    def gradient(self) -> Array:
        return self.scale * (self.point.gradient + self.constraint_gradient)

    def curvature(self) -> tuple[Curvature, Array | None]:
        """What ``f″ / scale`` adds to the Lagrangian's Hessian: diagonals and rank-one terms."""
        w, layout = self.weights, self.work.layout
        Dy = Diagonal(self.work.ranks, self.gaps.diagonal(self.nu / w.epsilon * self.pi))
        terms = [RankOne(self.nu * (1 / self.B - 1 / w.epsilon), self._slope)]
        if w.ceiling is not None:
            return Curvature(Dy, [*terms, RankOne(1 / self.room, self.point.gradient)]), None
        terms.append(RankOne(self._nu_norm / self.norm_room, layout.join(u=self._mass * self._u)))
        return Curvature(Dy, terms), self._nu_norm * self._mass

    def factor(self, regularisation: Regularisation) -> None:
        """Factor ``f″``, with Levenberg–Marquardt regularisation if it is not convex."""
        regularisation.factor(self.point, self.work.box.free, *self.curvature())

    def merit(self, trial: Trial) -> float:
        """The change of ``f / scale`` at a trial point; infinite outside the domain."""
        point = replace(self.point, z=trial.z, cost=self.point.cost + trial.change)
        there = Barrier(self.work, self.gaps, self.weights, point)
        return (there.value() - self.value()) / self.scale if there.inside else np.inf

    def newton(self, rtol: float, tilt: Array | None = None) -> tuple[Array, float]:
        """The Newton step for ``f − tilt·z``, and its decrement. ``factor`` comes first."""
        rhs = -self.point.residual - self.constraint_gradient
        d = self.work.system.solve(rhs if tilt is None else rhs + tilt / self.scale, rtol)
        return d, float(np.sqrt(self.scale * max(self.work.system.curvature(d), 0.0)))

    def best_length(self, d: Array, slope: float, longest: float) -> float:
        """Minimise ``f`` along ``d``, where ``f′/scale`` starts at ``slope``.

        It works on the derivative, since differences of ``f`` drown in rounding as μ → 0.
        """
        work, w, dot = self.work, self.weights, self.work.ranks.dot
        moves = self.gaps.derivative(d)
        du = d[work.layout.u]
        n1 = dot(self._mass * self._u, du)
        n2 = dot(self._mass, du**2)
        j1 = slope + self.nu * dot(self.pi, moves) - self._nu_norm * n1
        j2 = dot(d, self.point.blocks.hessian(work.layout, d))

        # A node matters only if it comes near the smoothed minimum's largest possible value.
        ends = self.distances + longest * moves
        level = work.ranks.min(np.maximum(self.distances, ends)) - 2 * np.log(EPS) * w.epsilon
        near = np.minimum(self.distances, ends) <= level
        distances = self.distances[near]
        moves = moves[near]
        weights = self.gaps.weights[near]

        def derivative(t: float) -> float:
            B, pi = smoothed_minimum(work.ranks, distances + t * moves, weights, w.epsilon)
            room = self.room - (0 if w.ceiling is None else t * j1 + t * t * j2 / 2)
            norm_room = self.norm_room - t * n1 - t * t * n2 / 2
            if min(B, room, norm_room) <= 0:
                return np.inf
            value = self.room / room * (j1 + t * j2) - self.nu * self.B / B * dot(pi, moves)
            return value + w.tau_norm / (norm_room * self.scale) * (n1 + t * n2)

        low = 0.0
        high = longest
        if derivative(high) <= 0:
            return longest
        for _ in range(MOST_STEPS):
            middle = high / 2 if not low else np.sqrt(low * high)
            if (value := derivative(middle)) <= 0:
                low = middle
            else:
                high = middle
            if low and abs(value) <= FLAT_ENOUGH * abs(slope):
                return float(middle)
            if high - low <= ACCURACY * high:
                break
        return float(low)
