"""The barrier's weights along the path: the thesis's formulas, or estimates from the problem."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...discrete.model import Point
from ...linalg.algebra.curvature import Curvature
from ..core.sensitivity import ESTIMATE
from ..core.workspace import Workspace
from ..globalisation.line_search import ROUNDING
from ..globalisation.regularisation import Regularisation
from .function import Barrier, Weights
from .minimum import Gaps
from .options import BarrierOptions

FIRST = 0.3  # of the problem's scales, for the first ε and gap; less makes phase one long
LEAST = 1e-2  # of the step's reach, below which a distance from the bounds gives no scale
SLOWEST = 0.7  # the factor for ε while B lags; a milder one would stop the path
TAU = 1.0  # with estimated weights, centre only as tightly as the barrier's own gap needs


@dataclass(frozen=True)
class Scales:
    """What the start and its unconstrained Newton step say about the problem's units."""

    cost: float
    state: float
    overshoot: float  # of that step beyond the bounds, or the mean gap if that is less
    control: float  # ½‖u‖²

    @classmethod
    def of(cls, work: Workspace, gaps: Gaps, point: Point) -> Scales:
        ranks, u = work.ranks, work.layout.u
        Regularisation(work).factor(point, work.box.free, Curvature())
        d = work.system.solve(-point.residual, ESTIMATE)
        cost = abs(work.system.curvature(d)) / 2
        if cost <= ROUNDING * abs(point.cost):  # the start is stationary
            cost = abs(point.cost) or 1.0
        cost *= work.mu_factor  # case I keeps J below the start's cost plus this
        distances = gaps.of(point.z)
        state = max(ranks.max(np.abs(gaps.derivative(d))), ranks.min(distances)) or 1.0
        overshoot = max(-ranks.min(gaps.of(point.z + d)), LEAST * state)
        overshoot = min(overshoot, max(ranks.dot(gaps.weights, distances), LEAST * overshoot))
        mass = work.box.mass * work.box.used
        control = max(ranks.dot(mass, v[u] ** 2) for v in (point.z, point.z + d)) / 2
        return cls(cost, state, overshoot, control or 1.0)


def _log(epsilon: float) -> float:
    return 1 + abs(float(np.log(epsilon)))


class Schedule:
    """With ``cost_weight`` or ``barrier_weight`` given, all constants are the thesis's."""

    def __init__(self, options: BarrierOptions, scales: Scales) -> None:
        self.options = options
        self.scales = scales
        self.published = options.cost_weight is not None or options.barrier_weight is not None
        self.power = 2 if options.case == "I" else 3
        self.unit = 1.0 if self.published else scales.state

    def first(self, point: Point) -> Weights:
        options, scales = self.options, self.scales
        margin = 1.0 if self.published else scales.cost
        ceiling = point.cost + margin if options.case == "I" else None
        radius = (
            np.inf
            if options.case == "I"
            else 1 + 4 * scales.control
            if self.published
            else 4 * scales.control
        )
        if options.epsilon is not None:
            epsilon = options.epsilon
            relative = min(options.epsilon / self.unit, 1.0)
            k = options.cost_weight or (10 if self.published else 1) / (relative * _log(relative))
            tau = options.barrier_weight or 1.0
            k = k if ceiling is not None or options.cost_weight else k / margin
            return Weights(epsilon, 1.0, k, tau, ceiling, tau * (ceiling is None), radius)
        if self.published:
            return self._published(
                Weights(1.0, 1.0, 1.0, 1.0, ceiling, 0.0, radius),
                max(1.0, options.final_epsilon or 0.0),
            )
        epsilon = max(FIRST * scales.overshoot, options.final_epsilon or 0.0)
        k = TAU / (FIRST * scales.cost) * (1.0 if ceiling is None else 2 * margin)
        return Weights(epsilon, 1.0, k, TAU, ceiling, TAU * (ceiling is None), radius)

    def _published(self, weights: Weights, epsilon: float) -> Weights:
        options = self.options
        mu = epsilon**self.power
        cost = options.cost_weight or 1.0
        barrier = options.barrier_weight or 1.0
        if weights.ceiling is not None:
            return replace(
                weights,
                epsilon=epsilon,
                mu=mu,
                k=cost / mu,
                tau=max(barrier * _log(epsilon) / epsilon, 1.0),
            )
        tau_norm = max(epsilon**-2, 1.0)
        return replace(
            weights,
            epsilon=epsilon,
            mu=mu,
            k=cost / mu,
            tau=max(barrier * tau_norm, 1.0),
            tau_norm=tau_norm,
        )

    def after(self, here: Barrier, beta: float) -> Weights:
        """The weights once μ (for fixed ε) or ε has fallen by the factor ``beta``."""
        w = here.weights
        if here.norm_room < w.radius / 2:  # the norm barrier must not become a constraint
            w = replace(w, radius=4 * w.radius)
        if self.options.epsilon is not None:
            return replace(w, mu=beta * w.mu, k=w.k / beta)
        if self.published:
            return self._published(w, beta * w.epsilon)
        # On the path B = τ/(ν ∂f/∂J), and the worst node lies ε ln(its density π/w) below B.
        # Aim for a B that keeps that node feasible, with ν as it now is.
        depth = (here.B - here.work.ranks.min(here.distances)) / w.epsilon
        deepest = -float(np.log(here.work.ranks.min(here.gaps.weights)))
        wanted = min(depth + 2, deepest + 1) * w.epsilon
        excess = here.B / wanted
        correction = float(np.clip(excess, LEAST, 2.0)) ** min(2 * (1 - beta), 1.0)
        # While B lags behind, as in a narrow corridor, a much smaller ε would only make kinks.
        shrink = min(beta * max(excess / 2, 1.0), max(beta, SLOWEST))
        return replace(
            w, epsilon=shrink * w.epsilon, mu=shrink**self.power * w.mu, k=w.k / beta * correction
        )
