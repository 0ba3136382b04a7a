"""A plain loop over steps and cases, which shares no matrix or rewritten form with the model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import TypeVar

import firedrake as fd
import numpy as np
import ufl

from ... import upstream
from ...declaration.cost import Cost, Functional
from ...declaration.expressions import has_operator, number
from ...declaration.rates import RATE
from ...declaration.statement import Statement
from ...linalg.algebra.vectors import Array
from ..fields import write
from ..priors import plain_value, prior_weights, priors_of
from .clock import Clock, restoring

T = TypeVar("T")
Histories = Sequence[Array]  # the columns of the state, and then those of each control
Column = Callable[[int], Array]

LINE = 8  # numbers in a line of the cache


class Loop:
    def __init__(self, problem: Statement) -> None:
        self.problem = problem
        self.clock = Clock(problem)

    def over(
        self, histories: Histories, evaluate: Callable[[], T], steps: Sequence[int] = ()
    ) -> list[T]:
        """``evaluate`` with the problem's Functions at all steps, or at ``steps``, of each case."""
        problem = self.problem
        clock = self.clock
        results = []
        last = None
        controls = list(map(_columns, histories[1:]))
        with restoring([*problem.variables, *clock.sources]):
            self._set_controls(controls, 0)
            initial = clock.initial_states() if problem.placeholders else None
            for case, y in enumerate(np.split(histories[0], clock.scheme.cases, axis=1)):
                column = _columns(y)
                for k in steps or range(clock.steps):
                    now = case * clock.steps + k
                    clock.set(now, clock.differing(last, now))
                    last = now
                    write(problem.state, column(k))
                    self._set_controls(controls, k)
                    if initial is not None:
                        lags = range(len(clock.scheme.factors))
                        states = [column(k - lag) if lag <= k else initial[case] for lag in lags]
                        self._set_placeholders(histories, k, np.array(states))
                    results.append(evaluate())
        return results

    def _set_controls(self, columns: Sequence[Column], k: int) -> None:
        for control, column in zip(self.problem.controls, columns, strict=False):
            write(control, column(k))

    def _set_placeholders(self, histories: Histories, k: int, states: Array) -> None:
        """``states`` has a row for this step, and one for each before it that the scheme reads."""
        problem = self.problem
        scheme = self.clock.scheme
        for placeholder in problem.placeholders:
            function, lag = placeholder.stands_for
            if function is not problem.state:
                u = histories[[f is function for f in problem.unknowns].index(True)]
                write(placeholder, (u[:, k] - u[:, max(k - 1, 0)]) / scheme.lengths[k])
            else:
                write(placeholder, scheme.factors[:, k] @ states if lag == RATE else states[lag])

    def totals(self, histories: Histories, cost: Cost) -> Array:
        """The smooth terms of ``cost`` in each case."""
        time = self.problem.time
        scheme = self.clock.scheme
        running = self.over(histories, _evaluator(cost.running))
        totals = np.reshape(running, (scheme.cases, -1)) @ scheme.step_weights
        for prior in priors_of(cost):
            values = np.reshape(self.over(histories, plain_value(prior)), (scheme.cases, -1))
            totals += values @ prior_weights(self.problem, prior, scheme.step_weights)
        for instant, part in cost.instants if time else ():
            totals += self.over(
                histories, _evaluator(part), [time.step_at(instant)] if time else ()
            )
        return totals


def _columns(history: Array) -> Column:
    """They repeat after the last. Each lies scattered, so neighbours are read together."""
    block = lru_cache(2)(lambda number: history[:, number * LINE : (number + 1) * LINE].T.copy())

    def column(k: int) -> Array:
        number, within = divmod(k % history.shape[1], LINE)
        return block(number)[within]

    return column


def _evaluator(cost: Cost) -> Callable[[], float]:
    terms = [_integral(cost.form), *map(_composition, cost.functionals)]
    return lambda: sum(term() for term in terms)


def _composition(functional: Functional) -> Callable[[], float]:
    integrals = list(map(_integral, functional.integrals))
    return lambda: number(functional.of(*(fd.Constant(integral()) for integral in integrals)))


def _integral(form: ufl.Form) -> Callable[[], float]:
    if form.empty():
        return lambda: 0.0
    assemble = assembler(form)
    return lambda: float(assemble())


def assembler(form: ufl.Form) -> Callable[..., fd.Cofunction | float]:
    """A kept assembler would keep the values of each ``interpolate(...)`` too."""
    return partial(upstream.assemble, form) if has_operator(form) else upstream.assembler(form)
