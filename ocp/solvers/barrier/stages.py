"""What the long- and short-step methods share: the start, the history and the stopping tests."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ...discrete.model import Point
from ...errors import ProblemError
from ...linalg.algebra.vectors import Array
from ..core.failures import Abandoned, Stalled
from ..core.penalty import VANISHED, Term
from ..core.step import Step, Steps
from ..core.workspace import Workspace
from ..descent.iteration import PrimalDual
from ..globalisation.diagnosis import Runaway
from ..globalisation.line_search import ROUNDING
from ..globalisation.regularisation import Regularisation
from ..globalisation.start import equilibrated
from ..safeguard.algorithm import Algorithm
from .function import Barrier, Weights
from .minimum import Gaps
from .options import BarrierOptions
from .schedule import Scales, Schedule

THETA = 0.25  # the thesis's bound on the Newton decrement
IDLE = 0.9  # if B keeps this share from one stage to the next, the bounds are inactive
TOUCHING = 0.03  # of the smoothing's depth: a B below it counts as zero


class BarrierPath(Algorithm):
    def __init__(self, options: BarrierOptions, work: Workspace, gaps: Gaps) -> None:
        super().__init__(work, options.safeguard)
        self.options = options
        self.gaps = gaps
        self.ranks = work.ranks
        self.interior: Array | None = None  # strictly inside the bounds
        self.centres: list[tuple[float, float, float]] = []  # ε, J and B at the end of each stage
        self.regularisation = Regularisation(work)
        self._runaway = Runaway(work)
        self._mode = repr(
            (options.epsilon, options.case, options.cost_weight, options.barrier_weight)
        )

    def at(self, z: Array, weights: Weights) -> Barrier:
        return Barrier(self.work, self.gaps, weights, self.work.model.linearise(z))

    def start(self, z: Array, inside: Point | None) -> Barrier:
        work, gaps, fixed = self.work, self.gaps, self.options.epsilon
        work.check_start(work.model.linearise(z))
        point = inside or equilibrated(work, z)
        distances = gaps.of(point.z)
        if self.ranks.min(distances) <= 0 and not (fixed and gaps.minimum(distances, fixed)[0] > 0):
            self._require_room()
            raise Abandoned("the start is not strictly inside the state bounds", point.z)
        self.interior = point.z
        self.schedule = Schedule(self.options, Scales.of(work, gaps, point))
        return self.at(point.z, self.schedule.first(point))

    def _require_room(self) -> None:
        movable = ~self.work.model.given_nodes()
        for constraint in self.gaps.constraints:
            pinched = movable[constraint.entries] & (constraint.lower == constraint.upper)
            if self.ranks.any(pinched):
                raise ProblemError(
                    f"SmoothedBarrier needs room between the bounds, but {constraint.declaration} "
                    f"has none {constraint.place(1.0 * pinched)}; use MoreauYosida"
                )

    def descent(self, z: Array) -> PrimalDual:
        """Its steps aim at the interior, and end once they are there."""

        def describe(step: Step, _: Sequence[Term]) -> None:
            step.columns = {"kind": "start", "margin": self.ranks.min(self.gaps.of(step.z))}

        return PrimalDual(self.work, z, describe=describe, interior=True)

    def takes_over(self, descent: PrimalDual) -> bool:
        if descent.last.columns["margin"] > 0:
            return True
        closed = descent.relaxation.gap() < ROUNDING * descent.scale
        if closed and descent.last.residuals["violation"] <= self.work.rtol:
            raise Stalled("no control keeps the state strictly inside its bounds; use MoreauYosida")
        return False

    def finish(self, descent: PrimalDual) -> Steps:
        self.work.path = {}
        self.centres = []
        return self.steps(descent.point.z, descent.point)

    @abstractmethod
    def steps(self, z: Array, inside: Point | None = None) -> Steps:
        """``inside`` is the point at ``z``, if the descent has found it."""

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
        return (
            max(abs(here.point.cost), VANISHED * self.schedule.scales.cost) + self.work.norms.floor
        )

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
            active = TOUCHING * depth >= here.B or (idle and self.gap(here) <= VANISHED * rtol)
            return self.gap(here) <= rtol and active
        if options.final_epsilon is not None:
            return w.epsilon <= options.final_epsilon * (1 + ROUNDING)
        error = self.gap(here)
        if len(self.centres) > 1 and (earlier := self.centres[-2])[0] >= 2 * w.epsilon:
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
        return max(beta, self.work.rtol / max(self.gap(here), self.work.rtol) / 2)
