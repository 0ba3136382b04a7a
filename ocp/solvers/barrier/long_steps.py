"""The long-step methods LSM_ε and LSM_(P), with their subroutine LSMSUB."""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from ...discrete.model import Point
from ...linalg.algebra.vectors import Array
from ...linalg.newton import ACCURACY, MOST_STEPS
from ..core.failures import Failure, Stalled
from ..core.state_equation import FORCING
from ..core.step import Step, Steps
from ..globalisation.line_search import RESTORED, LineSearch, Trial
from ..globalisation.start import control_sizes
from .function import Barrier, Weights
from .stages import THETA, BarrierPath

CENTRED = (THETA / 2) ** 0.5
FIRST_BETA, MILDEST_BETA = 0.1, 0.5  # the factor by which μ or ε falls between two stages
BOLDEST_BETA, BOLDEST_ESTIMATED_BETA = 1e-4, 0.1  # estimated weights lag behind a bolder one
STAGE_STEPS = {"fixed": 4, "variable": 6}  # what a stage should take; β adapts to meet it
RESUMED_STEPS = 15  # a start that is not centred within these is dropped for the path's own
FIRST_SHIFT = 1e-3  # version A's least move toward the interior point; it doubles from there
LONGEST = 16.0  # times the Newton step, which by itself would only double a tiny B

Centring = Generator[Step, None, tuple[Barrier, Step, int]]  # the centre, its step and their count


class LongSteps(BarrierPath):
    def steps(self, z: Array, inside: Point | None = None) -> Steps:
        """Algorithm LSM: centre by LSMSUB, lower μ or ε by the factor β, and centre again."""
        here, step, count = yield from self._phase_one(z, inside)
        beta = FIRST_BETA
        previous = None
        while True:
            if self.finished(here):
                if step.error <= self.work.rtol:
                    return step
                self.centres.pop()
                here, step, _ = yield from self.centre(here, "newton")
                continue
            if previous:
                beta = self._adapted(beta, count)
            start = self._next(here, self.limited(here, beta))
            if previous and self._is_estimated:
                start = self._predicted(start, here, previous)
            previous = here
            here, step, count = yield from self.centre(start, "newton")

    @property
    def _is_estimated(self) -> bool:
        """Whether ε is variable, with weights that come from the problem."""
        return self.options.epsilon is None and not self.schedule.published

    def _adapted(self, beta: float, steps: int) -> float:
        """Bolder after a stage that took few steps, and milder after one that took many."""
        fixed = self.options.epsilon is not None
        aim = STAGE_STEPS["fixed" if fixed else "variable"]
        change = max(steps - 1, 1) / (aim - 1) if steps < aim else steps / aim
        boldest = BOLDEST_ESTIMATED_BETA if self._is_estimated else BOLDEST_BETA
        return float(np.clip(beta * change ** (2 if fixed else 1), boldest, MILDEST_BETA))

    def _phase_one(self, z: Array, inside: Point | None) -> Centring:
        """APOLS: reach the central path where an earlier solve left it, or else at its start."""
        if (resumed := self.resume(z)) is None:
            return (yield from self.centre(self.start(z, inside), "phase one"))
        here, step, count = yield from self.centre(resumed, "newton", RESUMED_STEPS)
        if step.columns["decrement"] > CENTRED:
            raise Stalled("the start is far from the path that came with it")
        return here, step, count

    def centre(self, here: Barrier, kind: str, budget: float = np.inf) -> Centring:
        """LSMSUB: Newton steps with a line search, up to the first with a small decrement."""
        count = 0
        longest = 1.0
        while True:
            self.factor(here)
            d, decrement = here.newton(FORCING)
            if self.work.has_met_negative_curvature():
                self.regularisation.refute()
                continue
            if decrement <= CENTRED and (escaped := self._escaped(here, d)):
                (here, t) = escaped
                decrement = 1.0  # a saddle point is no centre
            else:
                here, t = self._search(here, d, decrement**2 / here.scale, longest)
            count += 1
            step = self.report(here, kind, decrement, t)
            yield step
            # Steps beyond the full one are safe once the equation holds.
            longest = LONGEST if t >= 1 and step.residuals["state"] < RESTORED else 1.0
            if decrement <= CENTRED or count >= budget:
                return here, step, count

    def _search(
        self, here: Barrier, d: Array, energy: float, longest: float
    ) -> tuple[Barrier, float]:
        """The minimum along ``d`` of the quadratic model, or as much as passes the shared test."""
        t = here.best_length(d, -energy, longest) if energy else 1.0
        if self.work.model.quadratic:
            trial: Trial | None = Trial(here.point.z + t * d, t, 0.0)
        else:
            search = LineSearch(self.work, here.point, d, self.regularisation.convex)
            trial = search.descend(here.merit, -energy, t, ACCURACY)
        if trial and (there := self._at_trial(trial, here.weights)):
            return there, trial.length
        raise Stalled("no step decreases the barrier function; raise rtol or ε")

    def _escaped(self, here: Barrier, d: Array) -> tuple[Barrier, float] | None:
        """A step along negative curvature that lowers ``f``, if there is one."""
        work, regularisation = self.work, self.regularisation
        if regularisation.convex:
            return None
        if found := regularisation.negative_curvature(d, control_sizes(work, here.point)):
            search = LineSearch(work, here.point, found[0], False)
            trial = search.escape(here.merit, found[1], 1.0, 0.0)
            if trial and (there := self._at_trial(trial, here.weights)):
                return there, trial.length
            work.model.linearise(here.point.z)
        return None

    def _at_trial(self, trial: Trial, weights: Weights) -> Barrier | None:
        there = self.at(trial.z, weights)
        return there if there.inside else None

    def _next(self, here: Barrier, beta: float) -> Barrier:
        """The next stage's start. Version A moves toward the interior point; B relaxes β."""
        z = here.point.z
        fraction = 1.0
        for _ in range(MOST_STEPS):
            weights = self.schedule.after(here, beta)
            moved = z if self.interior is None else z + (1 - fraction) * (self.interior - z)
            if (trial := self.at(moved, weights)).inside:
                return trial
            if self.options.version == "A" and self.interior is not None and fraction > 0:
                fraction = max(1 - 2 * (1 - fraction) - FIRST_SHIFT, 0.0)
            else:
                beta = (1 + beta) / 2
        raise Failure("ε cannot be reduced without leaving the barrier's domain")

    def _predicted(self, start: Barrier, last: Barrier, previous: Barrier) -> Barrier:
        """Extrapolate the last two centres linearly in ε, as far as that lowers ``f``."""
        epsilon, old, older = (b.weights.epsilon for b in (start, last, previous))
        d = (last.point.z - previous.point.z) * (old - epsilon) / (older - old)
        slope = self.ranks.dot(
            start.point.residual[self.work.layout.x]
            + start.constraint_gradient[self.work.layout.x],
            d[self.work.layout.x],
        )
        if slope >= 0:
            return start
        trial = self.at(start.point.z + start.best_length(d, slope, 1.0) * d, start.weights)
        return trial if trial.inside else self.at(start.point.z, start.weights)
