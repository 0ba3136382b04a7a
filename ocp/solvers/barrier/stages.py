"""What the long- and short-step methods share: the start, the history and the stopping tests."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ...linalg.algebra.vectors import Array
from ..core.step import Step
from ..core.workspace import Workspace
from ..globalisation.diagnosis import Runaway
from ..globalisation.regularisation import Regularisation
from ..globalisation.start import equilibrated
from .function import Barrier, Weights
from .minimum import Gaps
from .options import BarrierOptions
from .schedule import Scales, Schedule
from .start import strictly_feasible

THETA = 0.25  # the thesis's bound on the Newton decrement
IDLE = 0.9  # if B keeps this share from one stage to the next, the bounds are inactive
TOUCHING = 0.03  # of the smoothing's depth: a B below it counts as zero


class BarrierPath:
    def __init__(self, options: BarrierOptions, work: Workspace, gaps: Gaps) -> None:
        self.options, self.work, self.gaps, self.ranks = options, work, gaps, work.ranks
        self.interior: Array | None = None  # strictly inside the bounds
        self.centres: list[tuple[float, float, float]] = []  # ε, J and B at the end of each stage
        self.regularisation, self._runaway = Regularisation(work), Runaway(work)
        self._mode = repr(
            (options.epsilon, options.case, options.cost_weight, options.barrier_weight)
        )

    def at(self, z: Array, weights: Weights) -> Barrier:
        return Barrier(self.work, self.gaps, weights, self.work.model.linearise(z))

    def start(self, z: Array) -> Generator[Step, None, Barrier]:
        work, gaps, fixed = self.work, self.gaps, self.options.epsilon
        work.check_start(work.model.linearise(z))
        point = equilibrated(work, z)
        distances = gaps.of(point.z)
        if self.ranks.min(distances) <= 0 and not (fixed and gaps.minimum(distances, fixed)[0] > 0):
            point = yield from strictly_feasible(work, gaps, point)
        self.interior = point.z
        self.schedule = Schedule(self.options, Scales.of(work, gaps, point))
        return self.at(point.z, self.schedule.first(point))

    def resume(self, z: Array) -> Barrier | None:
        """Go on with the weights that came with the start, if it can be brought inside."""
        path = self.work.path
        if path.get("mode") != self._mode:
            return None
        self.schedule = Schedule(self.options, Scales(**path["scales"]))
        weights = Weights(**path["weights"])
        if weights.epsilon < (self.options.final_epsilon or 0.0):
            return None
        z = self.gaps.raised(z, path["margin"])
        if weights.ceiling is not None:
            weights = replace(weights, ceiling=self.work.model.linearise(z).cost + path["room"])
        here = self.at(z, weights)
        if path["B"] > here.B:
            lifted = self.gaps.raised(
                z, path["margin"] + 2 * (path["B"] - here.B) + weights.epsilon
            )
            here = self.at(lifted, weights) if here.B <= 0 else here
        return here if here.inside else None

    def factor(self, here: Barrier) -> None:
        here.factor(self.regularisation)

    def gap(self, here: Barrier) -> float:
        """A bound on the cost's distance from its optimum, for a point on the central path."""
        w = here.weights
        gap = w.tau / here.scale
        if self.options.epsilon is None:
            gap = here.nu * self.ranks.dot(here.pi, np.abs(here.distances))
        return (gap + w.tau_norm / here.scale) / self._size(here)

    def _size(self, here: Barrier) -> float:
        return max(abs(here.point.cost), 1e-4 * self.schedule.scales.cost) + self.work.norms.floor

    def report(self, here: Barrier, kind: str, decrement: float, length: float) -> Step:
        work, w, point = self.work, here.weights, here.point
        if self._runaway.watch(point):
            work.model.linearise(point.z)
        margin = self.ranks.min(here.distances)
        rounding = np.abs(here.constraint_gradient * point.z) / min(w.epsilon, here.B)
        residuals = work.residuals(point, here.constraint_gradient, rounding)
        residuals |= {
            "violation": max(-margin, 0.0) / self.schedule.scales.state,
            "gap": self.gap(here),
        }
        columns = {
            "kind": kind,
            "epsilon": w.epsilon,
            "mu": w.mu,
            "decrement": decrement,
            "step": length,
            "margin": margin,
        }
        path: dict[str, Any] = {
            "mode": self._mode,
            "weights": asdict(w),
            "scales": asdict(self.schedule.scales),
        }
        path |= {"margin": margin, "B": here.B, "room": here.room}
        return Step(
            point.z, point.cost, residuals, columns, path, self.gaps.multipliers(here.nu * here.pi)
        )

    def finished(self, here: Barrier) -> bool:
        """Whether the stage that has just been centred is the last."""
        options, w, cost, rtol = self.options, here.weights, here.point.cost, self.work.rtol
        self.centres.append((w.epsilon, cost, here.B))
        if options.epsilon is not None:
            # The gap is to the smoothed problem, whose own bound B ≥ 0 should be all but active.
            # If the bounds are inactive, B stops answering to μ instead.
            idle = len(self.centres) > 1 and IDLE * self.centres[-2][2] < here.B
            depth = max(here.B - self.ranks.min(here.distances), w.epsilon)
            settled = TOUCHING * depth >= here.B or (idle and self.gap(here) <= 1e-4 * rtol)
            return self.gap(here) <= rtol and settled
        if options.final_epsilon is not None:
            return w.epsilon <= options.final_epsilon * (1 + 1e-9)
        error = self.gap(here)
        if len(self.centres) > 1 and (earlier := self.centres[-2])[0] > 1.5 * w.epsilon:
            extrapolated = abs(earlier[1] - cost) * w.epsilon / (earlier[0] - w.epsilon)
            error = max(error, 0.5 * extrapolated / self._size(here))
        return error <= rtol and self.ranks.min(here.distances) > 0

    def limited(self, here: Barrier, beta: float) -> float:
        """``beta``, unless it would go past the end of the path."""
        options = self.options
        if options.epsilon is not None:
            return beta
        if options.final_epsilon is not None:
            return max(beta, options.final_epsilon / here.weights.epsilon)
        return max(beta, min(0.7 * self.work.rtol / (self.gap(here) or 1e-300), 0.5))
