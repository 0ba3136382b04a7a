"""The controls' nodes: which are unknowns, their masses, their bounds and their L1 weights."""

from __future__ import annotations

from functools import partial

import firedrake as fd
import numpy as np
import ufl

from ..declaration.constraints import Bounds
from ..declaration.expressions import inputs, is_real, locate, mesh_of
from ..errors import ProblemError
from ..linalg.algebra.matrices import Matrix
from ..linalg.algebra.vectors import Array, compact
from .fields import entries, place
from .intervals import bounded_space, check_order, checked_interval, region_weights
from .masses import nodal_weights
from .stacked.chain import Chain
from .stacked.stacking import in_all_columns, side_by_side
from .support import support


def moving_entries(lift: Matrix) -> Array:
    """The mask of the control entries that move a boundary value."""
    return abs(lift).mult_transpose(np.ones(lift.shape[0])) > 0


def _shared(values: Array, twin: Array) -> Array:
    """The entries of ``values``, in the memory of ``twin`` if they are the same."""
    return twin if np.array_equal(values.ravel(), twin) else compact(values.ravel())


class _StepBounds:
    """Arrays over the controls' entries in one column."""

    def __init__(self, chain: Chain, lifted: Array) -> None:
        self.problem = problem = chain.problem
        self.ranks = chain.ranks
        self.spans = chain.stacking.step_spans
        supports = [
            support(problem, control, lifted[span], chain.calculus.interpolated_entries(control))
            for control, span in zip(problem.controls, self.spans, strict=True)
        ]
        self.regions = [regions for _, regions in supports]
        mass = np.concatenate([mass for mass, _ in supports])
        self.used = mass > 0
        self.mass = np.where(self.used, mass, 1.0)
        self.constraints = {
            constraint: self._region(constraint)
            for constraint in problem.constraints
            if isinstance(constraint, Bounds) and problem.kind_of(constraint) == "control bounds"
        }
        self._sparsity = [(term, *self._l1_weights(term.control)) for term in problem.sparsity]

    def entries(self, function: ufl.classes.Expr) -> Array:
        """Where a control, or a ``.sub(i)`` of one, lies among the controls' entries."""
        root, path = locate(function, self.problem.controls) or (function, ())
        return self.spans[self._number(root)].start + entries(root.function_space(), path)

    def _number(self, control: fd.Function) -> int:
        return [other is control for other in self.problem.controls].index(True)

    def owner(self, constraint: Bounds) -> int:
        return self._number((self.problem.bounded(constraint) or [None])[0])

    def _region(self, constraint: Bounds) -> tuple[Array, Array]:
        own = self.entries(constraint.function)
        region = self.used[own]
        if constraint.where is not None:
            space = bounded_space(self.problem, constraint)
            region = region & (region_weights(self.problem, constraint, space) > 0)
            if not self.ranks.any(region):
                raise ProblemError(f"{constraint}: where holds no node at which the control acts")
        return own, region

    def _l1_weights(self, function: fd.Function) -> tuple[Array, Array]:
        own = self.entries(function)
        root, _ = locate(function, self.problem.controls) or (None, ())
        if self.regions[self._number(root)][0][0] != "cell":
            return own, (self.mass * self.used)[own]
        if is_real(root):
            return own, np.full(own.size, fd.assemble(1 * ufl.dx(mesh_of(root))))
        return own, nodal_weights(function.function_space(), [ufl.dx])

    def evaluate(self) -> list[Array]:
        """The lower and upper bounds, the L1 weights, and both sides of each constraint."""
        lower = np.full(self.mass.size, -np.inf)
        upper = np.full(self.mass.size, np.inf)
        sides: list[Array] = []
        for constraint, (own, region) in self.constraints.items():
            space = bounded_space(self.problem, constraint)
            sides += checked_interval(constraint, space, region)
            a = np.maximum(lower[own], sides[-2])
            b = np.minimum(upper[own], sides[-1])
            name = f"{constraint} with the bounds before it"
            check_order(a, b, self.ranks, partial(place, space), name)
            lower[own] = a
            upper[own] = b
        l1 = np.zeros(self.mass.size)
        for term, own, weights in self._sparsity:
            l1[own] += term.value() * weights
        return [lower, upper, l1, *sides]


class ControlBounds:
    """Arrays over the owned entries of all controls. Masses hold the columns' weights.

    A control that several columns share must meet the bounds of each.
    """

    lower: Array
    upper: Array
    l1: Array  # the cost holds Σ l1ᵢ|uᵢ|
    free: Array  # the unknowns: nodes that something touches, with room between their bounds

    def __init__(self, chain: Chain, lift: Matrix) -> None:
        """``lift`` is of one column, and has an entry wherever that of some column has."""
        self.problem = chain.problem
        self.ranks = chain.ranks
        self._sweeps = sweeps = chain.sweeps
        self._stacking = stacking = chain.stacking
        self.spans = stacking.spans
        self.lifted = moving_entries(lift)
        self._step = step = sweeps.last(
            partial(_StepBounds, chain, self.lifted), chain.clock.sources
        )
        self.regions = step.regions  # where each control acts
        self.constraints = list(step.constraints)
        self.used = stacking.constant_controls(step.used)
        self.mass = stacking.controls(np.outer(step.mass, stacking.weights))
        self.refresh()

    def owner(self, constraint: Bounds) -> int:
        """The number of the control that a constraint bounds."""
        return self._step.owner(constraint)

    def _entries(self, constraint: Bounds) -> Array | slice:
        number = self.owner(constraint)
        span, in_step = self.spans[number], self._step.spans[number]
        within = self._step.constraints[constraint][0] - in_step.start
        if within.size == in_step.stop - in_step.start:
            return span
        return span.start + in_all_columns(within, self._stacking.repeats[number])

    def refresh(self) -> None:
        """Evaluate the bounds and weights for the data's present values."""
        stacking = self._stacking
        data = [side for c in self.constraints for side in (c.lower, c.upper)]
        data += [term.weight for term in self.problem.sparsity]
        found = self._sweeps.over(self._step.evaluate, (x for item in data for x in inputs(item)))
        columns = map(side_by_side, zip(*found, strict=True))
        self.lower = stacking.kept(stacking.controls(next(columns), np.max))
        self.upper = stacking.kept(stacking.controls(next(columns), np.min))
        self.l1 = stacking.kept(stacking.controls(next(columns) * stacking.weights))
        self.sparse = self.ranks.any(self.l1)
        self._intervals = {}
        for constraint in self.constraints:
            count = stacking.repeats[self.owner(constraint)]
            shape = -1, stacking.columns // count, count
            lower = next(columns).reshape(shape).max(axis=1)
            upper = next(columns).reshape(shape).min(axis=1)
            self._intervals[constraint] = _shared(lower, self.lower), _shared(upper, self.upper)
        if self.ranks.any(self.lower > self.upper):
            raise ProblemError(
                "Bounds: a control's lower bound at one time or case exceeds its upper bound at "
                "another, though it is the same in both; widen them, or let it change in time"
            )
        self.free = self.used & (self.lower < self.upper)

    def clip(self, u: Array) -> Array:
        return np.clip(u, self.lower, self.upper)

    def inside(self, u: Array) -> Array:
        """The unknowns that are at no bound, and not at the kink of an L1 term."""
        free = self.free & (self.lower < u) & (u < self.upper)
        return free & ((u != 0) | (self.l1 == 0)) if self.sparse else free

    def project(self, u: Array, gradient: Array, stiffness: Array) -> Array:
        """The minimiser of ``gradient·(v − u) + stiffness/2 (v − u)² + l1|v|`` in the bounds."""
        v = gradient / stiffness
        np.subtract(u, v, out=v)
        if self.sparse:
            v = np.sign(v) * np.maximum(np.abs(v) - self.l1 / stiffness, 0)
        np.copyto(v, u, where=~self.used)
        return np.clip(v, self.lower, self.upper, out=v)

    def multipliers(self, lower: Array, upper: Array) -> dict[Bounds, tuple[Array, Array]]:
        """Share out the densities of the lower and upper multipliers.

        Where two constraints give the same bound, the first takes its multiplier.
        """
        taken = np.zeros((2, lower.size), bool)
        shares = {}
        for constraint in self.constraints:
            own = self._entries(constraint)
            a, b = self._intervals[constraint]
            gives = np.array([a >= self.lower[own], b <= self.upper[own]]) & ~taken[:, own]
            taken[:, own] |= gives
            shares[constraint] = lower[own] * gives[0], upper[own] * gives[1]
        return shares
