"""The last check of a time-dependent problem: a plain loop over its steps.

The method's tolerances are for all steps together, so errors and sizes are summed over them too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import firedrake as fd
import numpy as np

from .... import upstream
from ....declaration.constraints import Constraint, IntegralBounds
from ....declaration.expressions import number
from ....declaration.measures import resolve_form
from ....declaration.problem import Problem
from ....discrete import nullspaces, plain
from ....discrete.fields import read, view
from ....discrete.loads import load_vector
from ....discrete.time.plain import TimeLoop, functional
from ....linalg.algebra.vectors import Array
from ....solution import Solution
from ...core.method import Solver
from ..last_check import COST_STEP, LEAST_RTOL, ROUNDING, STEP, VANISHED, Check

Changes = Callable[[], dict[fd.Function, Array]]


class TimeCheck(Check):
    faded = 1.0  # a constraint is judged by the size of the fields over all steps

    def __init__(self, problem: Problem, result: Solution, solver: Solver) -> None:
        super().__init__(problem, result, solver)
        self.loop = TimeLoop(problem, result.state, result.controls)

    def _first(self, test: Callable[[], str]) -> str:
        """The words of the first step that fails a stationary test."""
        found = zip(self.loop.over(test), self.loop.clock.times, strict=True)
        return next((f"{words}, t = {time:.6g}" for words, time in found if words), "")

    def boundary_values(self) -> str:
        return self._first(super().boundary_values) if self.problem.bcs else ""

    def equation(self) -> str:
        problem, state, loop = self.problem, self.problem.state, self.loop
        free, left = plain.free_rows(problem), nullspaces.bases(problem)[1]
        assemble, loads = upstream.assembler(problem.equation), problem.loads

        def residual() -> Array:
            return view(assemble()) + (load_vector(loads) if loads else 0.0)

        def error_and_flux() -> list[Array]:
            whole = residual()
            error = whole * free
            for vector in left:
                error -= self.ranks.dot(vector, error) * vector
            return [self._sums(error), self._sums(whole * ~free)]

        def terms(changes: Changes) -> Array:
            def one() -> Array:
                steps = {function: STEP * change for function, change in changes().items()}
                return self._sums((self._disturbed(residual, steps) - residual()) * free) / STEP

            return loop.integral(one)

        def sizes() -> Iterator[Array]:
            yield flux
            yield terms(lambda: {u: -read(u) for u in problem.controls})
            yield terms(lambda: {state: -read(state)})
            if (rate := problem.rate) is not None:
                yield terms(lambda: {rate: -read(rate)})
            # Where terms cancel, the operator's own count, as in a stationary problem.
            h2 = self.ranks.sum(free.size) ** (-2 / problem.mesh.topological_dimension)
            share = h2 + ROUNDING / self.rtol
            yield share * terms(lambda: {state: self._rough(read(state))})
            if rate is not None:
                yield share * terms(lambda: {rate: read(state) / loop.scheme.tau})
            for function, peak in self._peaks().items():
                yield VANISHED * terms(partial(dict, {function: self._rough(peak)}))

        found = np.array(loop.over(error_and_flux))
        errors, flux = np.tensordot(loop.scheme.weights, found, 1)
        if (excess := self._excess(errors, sizes())) is None:
            return ""
        worst = loop.clock.times[np.argmax(found[:, 0].sum(axis=1))]
        return (
            f"the residual of pde is {excess:.3g} times the size of its terms, and is largest at "
            f"t = {worst:.6g}"
        )

    def _change(self, evaluate: Callable[[], float], step: float, rough: bool) -> float:
        """How much a functional moves when the unknowns move by this share."""
        changes = {f: step * read(f) for f in self.problem.unknowns}
        changes = {f: self._rough(c) if rough else c for f, c in changes.items()}
        return abs(float(self._disturbed(lambda: np.array(evaluate()), changes)) - evaluate())

    def objective(self) -> str:
        problem, ours, theirs = self.problem, self.claims.objective, self.result.objective

        def sizes() -> Iterator[Array | float]:
            yield abs(theirs) * LEAST_RTOL / self.rtol
            running, final = (
                partial(self._change, functional(form), COST_STEP, True)
                for form in (problem.smooth_cost, problem.final_form)
            )
            for _ in range(2):
                yield (self.loop.integral(running) + self.loop.at_end(final)) / self.rtol

        if self._excess(abs(ours - theirs), sizes()) is None:
            return ""
        return f"the cost is {theirs:.10g}, where the solver had {ours:.10g}"

    def feasibility(self, constraint: Constraint) -> str:
        if not isinstance(constraint, IntegralBounds):
            return self._first(partial(super().feasibility, constraint))
        evaluate = functional(resolve_form(constraint.form, str(constraint)))
        value = self.loop.integral(evaluate).reshape(1)
        (violation,) = self._violation(constraint, value, lambda side: np.array([number(side)]))

        def sizes() -> Iterator[Array | float]:
            yield abs(value[0])
            yield self.loop.integral(partial(self._change, evaluate, STEP, False)) / STEP
            count = self.ranks.sum(read(self.problem.state).size) ** 0.5  # random signs cancel
            yield count * self.loop.integral(partial(self._change, evaluate, STEP, True)) / STEP

        if self.relaxed or self._excess(violation, sizes()) is None:
            return ""
        return f"{constraint} is violated by {violation:.3g}"
