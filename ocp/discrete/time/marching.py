"""A nonlinear equation solved one step after the other.

Newton's method on all steps would keep the factors of each. From afar it also linearises about
states that are wrong at all times, and an unstable equation magnifies the error from step to step.
"""

from __future__ import annotations

from contextlib import suppress

import firedrake as fd
import numpy as np

from ...linalg.algebra.blocks import Structure
from ...linalg.algebra.vectors import Array
from ...linalg.errors import LinearSolveError
from ...linalg.options import Options
from ...linalg.time.stepping import StepInverse
from ..fields import write
from .clock import restoring
from .derivatives import Derivatives
from .sweeps import Sweeps

NEWTON_STEPS, HALVINGS = 25, 12  # in one time step
# Corrections, beside the state: from the first on the factors stay, and at the second all is done.
NEAR, ACCURACY = 1e-6, 1e-10


class Marching:
    def __init__(
        self, sweeps: Sweeps, derivatives: Derivatives, step: Structure, rate: fd.Function
    ) -> None:
        self._sweeps, self._ranks, self._keep = sweeps, step.ranks, ~step.held()
        self._residual, self._K, self._M = derivatives.of_one_step
        self._problem, self._rate, self._pivot = derivatives.problem, rate, not step.elliptic
        self._options = Options({}, "ocp_marching_")

    def states(self, guess: Array, controls: list[Array], initial: Array) -> tuple[Array, bool]:
        """The states, and whether all steps are solved.

        ``guess`` has the boundary values, and stays from the first step on that fails.
        """
        problem, sweeps, scheme = self._problem, self._sweeps, self._sweeps.stacking.scheme
        changed, y = [*problem.unknowns, self._rate, *sweeps.clock.affected], guess.T.copy()
        done = 0
        with restoring(changed), suppress(LinearSolveError), np.errstate(all="ignore"):
            for k in range(scheme.steps):
                sweeps.clock.set(k)
                for control, history in zip(problem.controls, controls, strict=True):
                    write(control, history[:, k % history.shape[1]].copy())
                sweeps.step.invalidate(changed)
                past = scheme.start[k] * initial
                for lag in range(1, min(scheme.order, k) + 1):
                    past += scheme.bands[lag, k] * y[k - lag]
                start = np.where(self._keep, y[max(k - 1, 0)], y[k])
                if (solved := self._newton(start, scheme.bands[0, k], past)) is None:
                    break
                y[k], done = solved, k + 1
        sweeps.step.invalidate(changed)
        return y.T, done == scheme.steps

    def _newton(self, y: Array, slope: float, past: Array) -> Array | None:
        """The rate is ``slope · y + past``. Steps are halved until the next would be shorter."""
        state, norm = self._problem.state, self._ranks.norm

        def residual(y: Array) -> Array:
            write(state, y), write(self._rate, slope * y + past)
            self._sweeps.step.invalidate([state, self._rate])
            return self._residual()

        def polished(y: Array, d: Array) -> Array:
            """Further corrections with the last factors, until rounding stops their fall."""
            size = np.inf
            while ACCURACY * norm(y) < norm(d) < size / 2:
                y, size = y + d, norm(d)
                d = inverse(-residual(y))
            return y + d if norm(d) < size else y

        c = residual(y)
        for _ in range(NEWTON_STEPS):
            matrix = self._K() + self._M().scaled(slope)
            if not np.isfinite(norm(c) + norm(matrix.diagonal())):
                return None
            inverse = StepInverse(matrix, self._keep, self._options, self._pivot)
            if norm(d := inverse(-c)) <= NEAR * norm(y):
                return polished(y, d)
            for t in 0.5 ** np.arange(HALVINGS):
                c = residual(y + t * d)
                if np.isfinite(norm(c)) and norm(following := inverse(-c)) < norm(d):
                    break
            else:
                return None
            y = y + t * d
            if norm(following) <= NEAR * norm(y):
                return polished(y, following)
        return None
