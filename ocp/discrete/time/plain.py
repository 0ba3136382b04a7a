"""A plain time loop over a result, which shares nothing with the stacked model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import firedrake as fd
import numpy as np
import ufl

from ... import upstream
from ...declaration.expressions import has_operator
from ...declaration.statement import Statement
from ...linalg.time.scheme import BDF, Scheme
from ..fields import read, write
from .clock import Clock, restoring, time_of
from .trajectory import Trajectory

T = TypeVar("T")


class TimeLoop:
    """``state`` begins at ``t = 0``."""

    def __init__(
        self, problem: Statement, state: Trajectory, controls: Sequence[Trajectory | fd.Function]
    ) -> None:
        self.problem, self.state, self.controls = problem, state, controls
        time = time_of(problem)
        self.clock, self.scheme = Clock(time), Scheme(time.end, time.steps, time.order)

    def over(self, evaluate: Callable[[], T], first: int = 0) -> list[T]:
        """``evaluate`` with the problem's Functions at each step from ``first`` on."""
        problem, y, results = self.problem, self.state.entries, []
        rates = [] if problem.rate is None else [problem.rate]
        with restoring([*problem.unknowns, *rates, *self.clock.sources]):
            for k in range(first, self.scheme.steps):
                self.clock.set(k)
                write(problem.state, y[:, k + 1].copy())
                for own, found in zip(problem.controls, self.controls, strict=True):
                    varies = isinstance(found, Trajectory)
                    write(own, found.entries[:, k].copy() if varies else read(found))
                factors = BDF[min(self.scheme.order, k + 1)][::-1]
                for rate in rates:
                    write(rate, y[:, k + 2 - len(factors) : k + 2] @ factors / self.scheme.tau)
                results.append(evaluate())
        return results

    def integral(self, evaluate: Callable[[], T]) -> np.ndarray:
        return np.tensordot(self.scheme.weights, np.array(self.over(evaluate)), 1)

    def at_end(self, evaluate: Callable[[], T]) -> T:
        return self.over(evaluate, self.scheme.steps - 1)[0]

    def cost(self) -> float:
        """Without ``L1`` terms."""
        running, final = functional(self.problem.smooth_cost), functional(self.problem.final_form)
        return float(self.integral(running)) + self.at_end(final)


def functional(form: ufl.Form) -> Callable[[], float]:
    if form.empty():
        return lambda: 0.0
    if has_operator(form):
        return lambda: float(upstream.assemble(form))
    assemble = upstream.assembler(form)
    return lambda: float(assemble())
