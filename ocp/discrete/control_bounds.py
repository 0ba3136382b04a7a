"""The controls' nodes: which are unknowns, their masses, their bounds and their L1 weights."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl

from ..declaration.constraints import Bounds
from ..declaration.expressions import is_real, locate
from ..declaration.statement import Statement
from ..errors import ProblemError
from ..linalg.algebra.matrices import Matrix
from ..linalg.algebra.vectors import Array
from .fields import entries, spans
from .intervals import bounded_space, check_order, checked_interval, region_weights
from .masses import nodal_weights
from .support import support


def moving_entries(lift: Matrix) -> Array:
    """The mask of the control entries that move a boundary value."""
    return abs(lift).mult_transpose(np.ones(lift.shape[0])) > 0


class ControlBounds:
    """Arrays over the owned entries of all controls."""

    lower: Array
    upper: Array
    l1: Array  # the cost holds Σ l1ᵢ|uᵢ|
    free: Array  # the unknowns: nodes that something touches, with room between their bounds

    def __init__(self, problem: Statement, lift: Matrix) -> None:
        self.problem, self.ranks = problem, lift.ranks
        self.spans = spans([control.function_space() for control in problem.controls])
        self.lifted = moving_entries(lift)
        supports = [
            support(problem, control, self.lifted[span])
            for control, span in zip(problem.controls, self.spans, strict=True)
        ]
        self.regions = [regions for _, regions in supports]  # where each control acts
        mass = np.concatenate([mass for mass, _ in supports])
        self.used = mass > 0
        self.mass = np.where(self.used, mass, 1.0)
        self.constraints = [
            constraint
            for constraint in problem.constraints
            if isinstance(constraint, Bounds) and problem.kind_of(constraint) == "control bounds"
        ]
        self._regions = {c: self._region(c) for c in self.constraints}
        self._sparsity = [(term, *self._l1_weights(term.control)) for term in problem.sparsity]
        self.refresh()

    def entries(self, function: ufl.classes.Expr) -> Array:
        """Where a control, or a ``.sub(i)`` of one, lies among the controls' entries."""
        root, path = locate(function, self.problem.controls) or (function, ())
        return self.spans[self._number(root)].start + entries(root.function_space(), path)

    def _number(self, control: fd.Function) -> int:
        return [other is control for other in self.problem.controls].index(True)

    def owner(self, constraint: Bounds) -> int:
        """The number of the control that a constraint bounds."""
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
            return own, np.full(own.size, fd.assemble(1 * ufl.dx(self.problem.mesh)))
        return own, nodal_weights(function.function_space(), [ufl.dx])

    def refresh(self) -> None:
        """Evaluate the bounds and weights for the data's present values."""
        self.lower, self.upper = np.full(self.mass.size, -np.inf), np.full(self.mass.size, np.inf)
        self._intervals = {}
        for constraint, (own, region) in self._regions.items():
            space = bounded_space(self.problem, constraint)
            lower, upper = self._intervals[constraint] = checked_interval(constraint, space, region)
            lower, upper = np.maximum(self.lower[own], lower), np.minimum(self.upper[own], upper)
            check_order(lower, upper, space, f"{constraint} with the bounds before it")
            self.lower[own], self.upper[own] = lower, upper
        self.free = self.used & (self.lower < self.upper)
        self.l1 = np.zeros(self.mass.size)
        for term, own, weights in self._sparsity:
            self.l1[own] += term.value() * weights
        self.sparse = self.ranks.any(self.l1)

    def clip(self, u: Array) -> Array:
        return np.clip(u, self.lower, self.upper)

    def inside(self, u: Array) -> Array:
        """The unknowns that are at no bound, and not at the kink of an L1 term."""
        free = self.free & (self.lower < u) & (u < self.upper)
        return free & ((u != 0) | (self.l1 == 0)) if self.sparse else free

    def project(self, u: Array, gradient: Array, stiffness: Array) -> Array:
        """The minimiser of ``gradient·(v − u) + stiffness/2 (v − u)² + l1|v|`` in the bounds."""
        v = u - gradient / stiffness
        if self.sparse:
            v = np.sign(v) * np.maximum(np.abs(v) - self.l1 / stiffness, 0)
        return self.clip(np.where(self.used, v, u))

    def multipliers(self, lower: Array, upper: Array) -> dict[Bounds, Array]:
        """Share out the densities of the lower and upper multipliers, as two rows each.

        Where two constraints give the same bound, the first takes its multiplier.
        """
        lower, upper, shares = lower.copy(), upper.copy(), {}
        for constraint, (own, _) in self._regions.items():
            a, b = self._intervals[constraint]
            sides = lower[own] * (a >= self.lower[own]), upper[own] * (b <= self.upper[own])
            lower[own] -= sides[0]
            upper[own] -= sides[1]
            shares[constraint] = np.array(sides)
        return shares
