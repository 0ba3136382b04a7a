"""The check of a solution against the user's own forms, as plain Firedrake assembles them.

An error counts against the size of the terms that make it up, so that no verdict depends on
units. Those sizes are measured by disturbing the unknowns and assembling again. Each test is a
sum of such sizes, cheapest first, and it ends as soon as they explain the error: for most right
results one assembly of the equation is all that it takes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import firedrake as fd
import numpy as np

from ... import upstream
from ...declaration.constraints import Bounds, Constraint, IntegralBounds, NormBound
from ...declaration.expressions import number
from ...declaration.measures import resolve_form
from ...declaration.problem import Problem
from ...discrete import nullspaces, plain
from ...discrete.constraints.points import expression_of, points_of
from ...discrete.fields import entries, nodal_values, place, read, size, spans, standalone, write
from ...discrete.intervals import bounded_space, region_weights
from ...linalg.algebra.vectors import EPS, Array, Ranks
from ...solution import Solution
from ..core.failures import Failure
from ..core.method import Solver
from .levels import Level

SLACK = 10  # over the method's own tolerances, since its norms are not quite the same
LEAST_RTOL = 1e-8  # below this, two right assemblies may disagree
ROUNDING = 100 * EPS  # of a sum, over the magnitudes of its terms
STEP = 1e-4  # the relative disturbance that measures terms
COST_STEP = 1e-6  # its square times the Hessian's terms covers the rounding of a quadratic cost
VANISHED = 1e-6  # a field that ends below this share of its peak is judged against that share
FADED = 1e-3  # the same for a constrained quantity


class Mismatch(Failure):
    """Plain Firedrake contradicts what the solver found."""


def confirm(check: Check) -> None:
    """Raise ``Mismatch`` if the forms contradict the result, which the unknowns now hold."""
    problem = check.problem
    found = [check.boundary_values(), check.equation(), check.objective()]
    found += map(check.feasibility, problem.constraints)
    if any(found):
        Level.discard(problem)
        raise Mismatch(
            f"plain Firedrake does not confirm the solution: {'; '.join(filter(None, found))}. "
            "If no data changed during the solve, run `ocp check` and report this as a fault"
        )


class Check:
    """Each public method gives words for a mismatch, or nothing."""

    faded = FADED

    def __init__(self, problem: Problem, result: Solution, solver: Solver) -> None:
        assert result._claims is not None, "a loaded result has no problem to be checked against"
        self.problem, self.result, self.claims = problem, result, result._claims
        self.ranks = Ranks(problem.mesh.comm)
        self.rtol, self.atol = max(SLACK * solver.rtol, LEAST_RTOL), SLACK * solver.atol
        self.space = standalone(problem.state.function_space())
        self.fields = spans(self.space)
        self._random = np.random.default_rng(self.ranks.comm.rank)
        # A method with a fixed penalty or smoothing says that it leaves constraints violated.
        self.relaxed = result.residuals.get("violation", 0.0) > solver.rtol or bool(
            result.options.get("epsilon") or result.options.get("final_epsilon")
        )

    def _excess(self, errors: Array | float, sizes: Iterable[Array | float]) -> float | None:
        """The largest relative error, unless the sum of ``sizes`` explains them all."""
        total, pending = 0.0 * np.asarray(errors), iter(sizes)
        while not np.all(errors <= self.rtol * total + self.atol):
            if (more := next(pending, None)) is None:
                return float(np.max(errors / np.maximum(total, np.finfo(float).tiny)))
            total = total + np.nan_to_num(more, nan=0.0, posinf=0.0)
        return None

    def _disturbed(self, evaluate: Callable[[], Array], changes: dict[fd.Function, Array]) -> Array:
        """``evaluate`` with ``changes`` added to the unknowns for the moment."""
        before = {function: read(function) for function in changes}
        try:
            for function, change in changes.items():
                write(function, before[function] + change)
            return evaluate()
        finally:
            for function, values in before.items():
                write(function, values)

    def _rough(self, values: Array) -> Array:
        """With random signs, under which the terms of a sum cannot cancel."""
        return values * self._random.choice([-1.0, 1.0], values.size)

    def _peaks(self) -> dict[fd.Function, Array]:
        """Each unknown at the largest size that its fields had during the solve."""
        peaks = iter(self.claims.peaks)
        return {
            f: np.concatenate([np.full(size(part), next(peaks)) for part in f.function_space()])
            for f in self.problem.unknowns
        }

    def _sums(self, values: Array) -> Array:
        return np.array([self.ranks.sum(np.abs(values[span])) for span in self.fields])

    def _maxima(self, values: Array) -> Array:
        return np.array([self.ranks.max(np.abs(values[span])) for span in self.fields])

    def boundary_values(self) -> str:
        if not self.problem.bcs:
            return ""
        misfit = np.nan_to_num(plain.boundary_misfit(self.problem), nan=np.inf)

        def sizes() -> Iterator[Array]:
            share = 1 + plain.boundary_accuracy(self.problem) / self.rtol
            yield share * self._maxima(read(self.problem.state))
            yield VANISHED * np.array(self.claims.peaks[: len(self.fields)])

        if self._excess(self._maxima(misfit), sizes()) is None:
            return ""
        where = place(self.space, np.abs(misfit))
        return f"the state misses its boundary values by {max(self._maxima(misfit)):.3g} {where}"

    def equation(self) -> str:
        problem, state, ranks = self.problem, self.problem.state, self.ranks
        residual, free = plain.residual(problem), plain.free_rows(problem)
        error = residual * free
        for vector in nullspaces.bases(problem)[1]:
            error -= ranks.dot(vector, error) * vector

        def terms(changes: dict[fd.Function, Array]) -> Array:
            steps = {function: STEP * change for function, change in changes.items()}
            changed = self._disturbed(partial(plain.residual, problem), steps)
            return self._sums((changed - residual) * free) / STEP

        def sizes() -> Iterator[Array]:
            yield self._sums(residual * ~free)  # the flux through the Dirichlet boundary
            yield terms({state: -read(state)})
            yield terms({u: -read(u) for u in problem.controls})
            # Where the terms cancel, as for a harmonic state, the operator's own count: times h²,
            # which makes those of a second-order one independent of the mesh.
            h2 = ranks.sum(free.size) ** (-2 / problem.mesh.topological_dimension)
            yield (h2 + ROUNDING / self.rtol) * terms({state: self._rough(read(state))})
            for function, peak in self._peaks().items():
                yield VANISHED * terms({function: self._rough(peak) if function is state else peak})

        if (excess := self._excess(self._sums(error), sizes())) is None:
            return ""
        return (
            f"the residual of pde is {excess:.3g} times the size of its terms, and is largest "
            f"{place(self.space, np.nan_to_num(np.abs(error)))}"
        )

    def objective(self) -> str:
        """The result's objective is assembled plainly. The solver's own must be the same."""
        problem, ours, theirs = self.problem, self.claims.objective, self.result.objective

        def cost() -> Array:
            return np.array(plain.smooth_cost(problem))

        def sizes() -> Iterator[Array | float]:
            yield abs(theirs) * LEAST_RTOL / self.rtol
            here = cost()
            for _ in range(2):
                changes = {f: COST_STEP * self._rough(read(f)) for f in problem.unknowns}
                yield abs(self._disturbed(cost, changes) - here) / self.rtol

        if self._excess(abs(ours - theirs), sizes()) is None:
            return ""
        return f"the cost is {theirs:.10g}, where the solver had {ours:.10g}"

    def feasibility(self, constraint: Constraint) -> str:
        if self.relaxed and self.problem.kind_of(constraint) != "control bounds":
            return ""
        if isinstance(constraint, IntegralBounds):
            return self._integral(constraint)
        if isinstance(constraint, Bounds) and self.problem.bounded(constraint):
            return self._nodal(constraint)
        return self._expression(constraint)

    def _violation(
        self,
        constraint: Constraint,
        values: Array,
        bound: Callable[[object], Array],
        region: Array | bool = True,
    ) -> Array:
        violation = np.where(np.isfinite(values), 0.0, np.inf)
        for sign, side in ((-1, getattr(constraint, "lower", None)), (1, constraint.upper)):
            if side is not None:
                violation = np.fmax(violation, sign * (values - bound(side)))
        return np.where(region, violation, 0.0)

    def _verdict(
        self,
        constraint: Constraint,
        violation: Array,
        evaluate: Callable[[], Array],
        where: Callable[[Array], str],
        count: float = 1.0,
    ) -> str:
        """``count`` is the number of terms in each value, if that grows with the mesh."""

        def sizes() -> Iterator[float]:
            yield self.ranks.max(np.abs(values := evaluate()))
            for function, peak in self._peaks().items():
                present = np.abs(read(function))
                for change in (present, self._rough(present) * count**0.5, self.faded * peak):
                    changed = self._disturbed(evaluate, {function: STEP / count**0.5 * change})
                    yield self.ranks.max(np.abs(changed - values)) * count**0.5 / STEP

        worst = max(self.ranks.max(violation), 0.0)
        if self._excess(worst, sizes()) is None:
            return ""
        return f"{constraint} is violated by {worst:.3g} {where(violation)}".rstrip()

    def _nodal(self, constraint: Bounds) -> str:
        problem, space = self.problem, bounded_space(self.problem, constraint)
        root, path = problem.bounded(constraint) or (problem.state, ())
        own = entries(root.function_space(), path) if path else slice(None)
        used = {
            u: mask[own]
            for u, mask in zip(problem.controls, self.claims.used, strict=True)
            if u is root
        }
        bound = partial(nodal_values, space=space)
        violation = self._violation(constraint, read(root)[own], bound, used.get(root, True))
        if constraint.where is not None:
            violation = np.where(region_weights(problem, constraint, space) > 0, violation, 0.0)
        return self._verdict(constraint, violation, lambda: read(root)[own], partial(place, space))

    def _expression(self, constraint: Bounds | NormBound) -> str:
        points = points_of(self.problem, constraint, self.result._regions)
        expression = expression_of(constraint)

        def evaluate() -> Array:
            values = points.values(expression)
            if isinstance(constraint, Bounds):
                return values
            return np.linalg.norm(
                values.reshape(-1, np.prod(expression.ufl_shape, dtype=int)), axis=1
            )

        violation = self._violation(constraint, evaluate(), points.values, points.weights > 0)
        return self._verdict(constraint, violation, evaluate, points.place)

    def _integral(self, constraint: IntegralBounds) -> str:
        form = resolve_form(constraint.form, str(constraint))

        def evaluate() -> Array:
            return np.array([float(upstream.assemble(form))])

        violation = self._violation(constraint, evaluate(), lambda side: np.array([number(side)]))
        count = self.ranks.sum(size(self.space))
        return self._verdict(constraint, violation, evaluate, lambda _: "", count)
