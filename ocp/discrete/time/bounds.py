"""The controls' masses, bounds and L1 weights at all steps."""

from __future__ import annotations

from dataclasses import fields, replace

import numpy as np
import ufl

from ...declaration.cost import Cost
from ...declaration.expressions import depends, inputs
from ...declaration.statement import Statement
from ...errors import ProblemError
from ...linalg.algebra.matrices import Matrix
from ...linalg.algebra.vectors import Array, compact
from ..control_bounds import ControlBounds
from .stacking import in_all_steps, side_by_side
from .sweeps import Sweeps


def _with_all_uses(problem: Statement) -> Statement:
    """A stationary statement whose controls act wherever those of ``problem`` do."""
    form = problem.smooth_cost + problem.final_form
    if depends(problem.initial, problem.controls):
        form += ufl.inner(problem.initial, problem.initial) * ufl.dx(problem.mesh)
    plain = Statement(**{f.name: getattr(problem, f.name) for f in fields(Statement)})
    return replace(plain, cost=Cost(form, problem.sparsity))


def _shared(values: Array, twin: Array) -> Array:
    """The entries of ``values``, in the memory of ``twin`` if they are the same."""
    return twin if np.array_equal(values.ravel(), twin) else compact(values.ravel())


class TimeBounds(ControlBounds):
    """A steady control must meet the bounds of every step. Masses hold the steps' lengths."""

    def __init__(self, problem: Statement, sweeps: Sweeps, lift: Matrix) -> None:
        """``lift`` has an entry wherever that of some step has."""
        self.problem, self.ranks, self._sweeps = problem, lift.ranks, sweeps
        stacking = sweeps.stacking
        self._step = step = sweeps.last(
            lambda: ControlBounds(_with_all_uses(problem), lift), sweeps.clock.sources
        )
        self.spans, self.regions, self.lifted = stacking.spans, step.regions, step.lifted
        self.constraints, self.used = step.constraints, stacking.constant_controls(step.used)
        self.mass = stacking.controls(np.outer(step.mass, stacking.weights))
        self._regions = {}
        for constraint, (own, region) in step._regions.items():
            number = step.owner(constraint)
            within, count = own - step.spans[number].start, stacking.repeats[number]
            entries = self.spans[number].start + in_all_steps(within, count)
            self._regions[constraint] = entries, region.repeat(count)
        self.refresh()

    def refresh(self) -> None:
        step, stacking = self._step, self._sweeps.stacking
        data = [side for c in self.constraints for side in (c.lower, c.upper)]
        data += [term.weight for term in self.problem.sparsity]

        def evaluate() -> tuple[Array, ...]:
            step.refresh()
            sides = (side for c in self.constraints for side in step._intervals[c])
            return step.lower, step.upper, step.l1, *sides

        found = self._sweeps.over(evaluate, (x for item in data for x in inputs(item)))
        columns = map(side_by_side, zip(*found, strict=True))
        self.lower = compact(stacking.controls(next(columns), np.max))
        self.upper = compact(stacking.controls(next(columns), np.min))
        self.l1 = compact(stacking.controls(next(columns) * stacking.weights))
        self.sparse = self.ranks.any(self.l1)
        self._intervals = {}
        for constraint in self.constraints:
            lower, upper = next(columns), next(columns)
            if stacking.steady[self.owner(constraint)]:
                lower, upper = lower.max(axis=1), upper.min(axis=1)
            self._intervals[constraint] = _shared(lower, self.lower), _shared(upper, self.upper)
        if self.ranks.any(self.lower > self.upper):
            raise ProblemError(
                "Bounds: a steady control's lower bound at one time exceeds its upper bound at "
                "another; widen them, or let the control change in time"
            )
        self.free = self.used & (self.lower < self.upper)
