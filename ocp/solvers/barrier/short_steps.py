"""The short-step methods SSM_ε and SSM_(P), with their phase one, POSS.

Every step is a full Newton step, and the parameter moves so little that the decrement stays
below θ. The thesis proves that for its weights; for any others, an update that would break it
is halved, at the price of one more Newton system.
"""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from ...discrete.model import Point
from ...linalg.algebra.vectors import Array
from ...linalg.newton import ACCURACY
from ..core.failures import Failure
from ..core.lanczos import TIGHT
from ..core.step import Step, Steps
from .function import Barrier
from .stages import THETA, BarrierPath


def _pace(theta: float, parameter: float, sign: float) -> float:
    """``δ/√ϑ`` for a barrier whose self-boundedness constant is ``parameter``."""
    root = float(np.sqrt(max(parameter, 1.0)))
    return theta * (1 - theta / (1 - theta) ** 2) / (1 + sign * theta / root) / root


class ShortSteps(BarrierPath):
    def steps(self, z: Array, inside: Point | None = None) -> Steps:
        """Algorithm SSM: lower the parameter, and take one full Newton step."""
        here = yield from self._phase_one(self.resume(z) or self.start(z, inside))
        pace = 0.5
        while True:
            w = here.weights
            if self.options.epsilon is not None:
                pace = _pace(THETA, w.tau + w.tau_norm, 1)
            last = self.finished(here)
            while True:
                beta = 1.0 if last else self.limited(here, 1 - pace)
                trial = self.at(here.point.z, self.schedule.after(here, beta))
                if trial.inside:
                    self.factor(trial)
                    d, decrement = trial.newton(TIGHT)
                    if decrement <= THETA:
                        break
                    yield self.report(trial, "rejected", decrement, 0.0)
                if (pace := pace / 2) < ACCURACY:
                    raise Failure("the decrement exceeds θ for any update; raise cost_weight")
            here = self._full_step(trial, d)
            step = self.report(here, "short", decrement, 1.0)
            yield step
            if last and step.error <= self.work.rtol:
                return step
            pace = min(2 * pace, 0.5) if decrement < THETA / 2 else pace

    def _full_step(self, here: Barrier, d: Array) -> Barrier:
        if not (moved := self.at(here.point.z + d, here.weights)).inside:
            raise Failure("a short step left the barrier's domain; raise cost_weight")
        return moved

    def _phase_one(self, here: Barrier) -> Generator[Step, None, Barrier]:
        """POSS: follow the minimisers of ``f − f′(z₀)·z / ν`` as ν grows from one."""
        w = here.weights
        gradient = here.gradient()
        nu = 1.0
        bound = (
            w.tau
            + w.tau_norm
            + (here.scale * self.schedule.scales.cost if w.ceiling is None else w.k)
        )
        while True:
            self.factor(here)
            if here.newton(TIGHT)[1] <= THETA / 2:
                return here
            pace = _pace(THETA / 2, bound, -1)
            while True:
                d, decrement = here.newton(TIGHT, gradient / (nu * (1 + pace)))
                if decrement <= THETA / 2:
                    break
                if (pace := pace / 2) < ACCURACY:
                    raise Failure("the decrement exceeds θ for any update; raise cost_weight")
            here = self._full_step(here, d)
            nu = nu * (1 + pace)
            yield self.report(here, "phase one", decrement, 1.0)
