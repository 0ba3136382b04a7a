"""The long-step methods LSM_ε and LSM_(P), with their subroutine LSMSUB."""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from ...linalg.algebra.vectors import Array
from ..core.failures import Failure, Stalled
from ..core.step import Step, Steps
from ..globalisation.line_search import SHORTEST, LineSearch, Trial
from ..globalisation.start import control_sizes
from .function import Barrier, Weights
from .stages import THETA, BarrierPath

CENTRED = (THETA / 2) ** 0.5


class LongSteps(BarrierPath):
    def follow(self, z: Array) -> Steps:
        fixed = self.options.epsilon is not None
        here, step, count = yield from self._phase_one(z)
        beta, aim, first = 0.1, 4 if fixed else 6, True
        previous, least = None, 1e-4 if fixed or self.schedule.published else 0.1
        while True:
            if self.finished(here):
                if step.error <= self.work.rtol:
                    return step
                self.centres.pop()
                here, step, _ = yield from self.centre(here, "newton")
                continue
            if not first:
                change = (count - 1) / (aim - 1) if count < aim else count / aim
                beta = float(np.clip(beta * max(change, 0.2) ** (2 if fixed else 1), least, 0.5))
            start = self._next(here, self.limited(here, beta))
            if previous and not (fixed or self.schedule.published):
                start = self._predicted(start, here, previous)
            previous, first = here, False
            here, step, count = yield from self.centre(start, "newton")

    def _phase_one(self, z: Array) -> Generator[Step, None, tuple[Barrier, Step, int]]:
        """Reach the central path: where an earlier solve left it, or else at its start."""
        if here := self.resume(z):
            here, step, count = yield from self.centre(here, "newton", 15)
            if step.columns["decrement"] <= CENTRED:
                return here, step, count
        here = yield from self.start(z)
        return (yield from self.centre(here, "phase one"))

    def centre(
        self, here: Barrier, kind: str, budget: float = np.inf
    ) -> Generator[Step, None, tuple[Barrier, Step, int]]:
        """LSMSUB: Newton steps with a line search, up to the first with a small decrement."""
        count, longest = 0, 1.0
        while True:
            self.factor(here)
            d, decrement = here.newton(1e-5)
            if decrement <= CENTRED and (escaped := self._escaped(here, d)):
                (here, t), decrement = escaped, 1.0  # a saddle point is no centre
            else:
                here, t = self._search(here, d, decrement**2 / here.scale, longest)
            count += 1
            step = self.report(here, kind, decrement, t)
            yield step
            # Full steps only double a tiny B. Longer ones are safe once the equation holds.
            longest = 16.0 if t >= 1 and step.residuals["state"] < 1e-3 else 1.0
            if decrement <= CENTRED or count >= budget:
                return here, step, count

    def _search(
        self, here: Barrier, d: Array, energy: float, longest: float
    ) -> tuple[Barrier, float]:
        """The minimum along ``d`` of the quadratic model, or as much as passes the shared test."""
        t = here.best_length(d, -energy, longest) if energy else 1.0
        search, first = None, t
        if not self.work.model.quadratic:
            search = LineSearch(self.work, here.point, d, self.regularisation.convex)
        while t > SHORTEST:
            trial = (
                search.run(here.merit, -energy, t, SHORTEST)
                if search
                else Trial(here.point.z + t * d, t, 0.0)
            )
            if trial is None:
                break
            if there := self._at_trial(trial, here.weights):
                self.regularisation.adapt(d, energy, trial.length / first)
                return there, trial.length
            t = trial.length / 2
        raise Stalled("no step decreases the barrier function; raise rtol or ε")

    def _escaped(self, here: Barrier, d: Array) -> tuple[Barrier, float] | None:
        """A step along negative curvature that lowers ``f``, if there is one."""
        work, regularisation = self.work, self.regularisation
        if regularisation.convex:
            return None
        if found := regularisation.negative_curvature(d, control_sizes(work, here.point)):
            search = LineSearch(work, here.point, found[0], False)
            trial = search.escape(here.merit, found[1], 1.0)
            if trial and (there := self._at_trial(trial, here.weights)):
                return there, trial.length
            work.model.linearise(here.point.z)
        return None

    def _at_trial(self, trial: Trial, weights: Weights) -> Barrier | None:
        there = self.at(trial.z, weights)
        return there if there.inside else None

    def _next(self, here: Barrier, beta: float) -> Barrier:
        """The next stage's start. Version A moves toward the interior point; B relaxes β."""
        z, fraction = here.point.z, 1.0
        for _ in range(60):
            weights = self.schedule.after(here, beta)
            moved = z if self.interior is None else z + (1 - fraction) * (self.interior - z)
            if (trial := self.at(moved, weights)).inside:
                return trial
            if self.options.version == "A" and self.interior is not None and fraction > 0:
                fraction = max(1 - 2 * (1 - fraction) - 1e-3, 0.0)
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
