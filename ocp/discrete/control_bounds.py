"""The controls' nodes: which are unknowns, their masses, their bounds and their L1 weights."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..declaration.constraints import Bounds, IntegralBounds
from ..declaration.expressions import depends, is_real, locate
from ..declaration.measures import resolve_form, resolve_region
from ..declaration.problem import Problem
from ..errors import ProblemError
from ..linalg.algebra.matrices import Matrix
from ..linalg.algebra.vectors import Array, Ranks
from .fields import entries, nodal_values, place, spans, standalone
from .masses import nodal_weights

Region = tuple[str, Any]  # an integral type and a tag


def checked_interval(constraint: Any, space: Any, region: Array) -> tuple[Array, Array]:
    """A constraint's bounds at the nodes of ``space``, infinite outside ``region``."""
    ranks, sides = Ranks(space.comm), []
    for side, default in (("lower", -np.inf), ("upper", np.inf)):
        bound = getattr(constraint, side, None)
        values = np.where(region, default if bound is None else nodal_values(bound, space), default)
        if ranks.any(bad := np.isnan(values) | (values == -default)):
            raise ProblemError(
                f"{constraint}: {side} is NaN or {-default} {place(space, bad)}; "
                f"make it a number there, or {default} for no bound"
            )
        sides.append(values)
    check_order(sides[0], sides[1], space, str(constraint))
    return sides[0], sides[1]


def check_order(lower: Array, upper: Array, space: Any, name: str) -> None:
    """Bounds may cross by rounding only, and are then made equal in place."""
    ranks = Ranks(space.comm)
    crossing = np.maximum(lower - upper, 0)
    if ranks.any(crossing):
        finite = np.isfinite(lower) & np.isfinite(upper)
        if ranks.max(crossing) > 1e-14 * ranks.max(
            np.minimum(np.abs(lower), np.abs(upper))[finite]
        ):
            raise ProblemError(
                f"{name}: lower exceeds upper by {ranks.max(crossing):.3g} "
                f"{place(space, crossing)}; the bounds are crossed, so make lower ≤ upper"
            )
        np.minimum(lower, upper, out=lower)


def region_weights(problem: Problem, constraint: Any, space: Any) -> Array:
    weights = nodal_weights(space, resolve_region(problem.mesh, constraint.where, str(constraint)))
    if not Ranks(space.comm).any(weights):
        raise ProblemError(f"{constraint}: where is an empty region; check its measure and tag")
    return weights


class ControlBounds:
    """Arrays over the owned entries of all controls."""

    lower: Array
    upper: Array
    l1: Array  # the cost holds Σ l1ᵢ|uᵢ|
    free: Array  # the unknowns: nodes that something touches, with room between their bounds

    def __init__(self, problem: Problem, lift: Matrix) -> None:
        self.problem, self.ranks = problem, lift.ranks
        spaces = [control.function_space() for control in problem.controls]
        self.spans = spans(spaces)
        lifted = abs(lift).mult_transpose(np.ones(lift.shape[0])) > 0
        masses = []
        self.regions: list[list[Region]] = []  # where each control acts
        for control, span in zip(problem.controls, self.spans, strict=True):
            masses.append(self._own_mass(control, lifted[span]))
        mass = np.concatenate(masses)
        self.used = mass > 0
        self.mass = np.where(self.used, mass, 1.0)
        self.constraints = [c for c in problem.constraints if self.bounds_a_control(c)]
        self._regions = {c: self._region(c) for c in self.constraints}
        self._sparsity = [(term, *self._l1_weights(term.control)) for term in problem.sparsity]
        self.refresh()

    def bounds_a_control(self, constraint: Any) -> bool:
        return isinstance(constraint, Bounds) and bool(
            locate(constraint.function, self.problem.controls)
        )

    def entries(self, function: Any) -> Array:
        """Where a control, or a ``.sub(i)`` of one, lies among the controls' entries."""
        root, path = locate(function, self.problem.controls) or (function, ())
        return self.spans[self._number(root)].start + entries(root.function_space(), path)

    def _number(self, control: Any) -> int:
        return [other is control for other in self.problem.controls].index(True)

    def owner(self, constraint: Bounds) -> int:
        """The number of the control that a constraint bounds."""
        return self._number((locate(constraint.function, self.problem.controls) or [None])[0])

    def _own_mass(self, control: Any, lifted: Array) -> Array:
        """The lumped mass of the cells where the control appears; failing that, of the facets."""
        problem, space = self.problem, control.function_space()
        forms = [problem.equation, problem.smooth_cost]
        forms += [
            resolve_form(c.form, str(c))
            for c in problem.constraints
            if isinstance(c, IntegralBounds)
        ]
        regions = dict.fromkeys(
            (integral.integral_type(), integral.subdomain_id())
            for form in forms
            for integral in form.integrals()
            if depends(integral.integrand(), [control])
        )
        measures = [
            ufl.Measure(kind, problem.mesh, tag)
            for kind, tag in regions
            if tag == "everywhere" or (kind, "everywhere") not in regions
        ]
        cells = [measure for measure in measures if measure.integral_type() == "cell"]
        mass = nodal_weights(space, cells)
        acts = [(m.integral_type(), m.subdomain_id()) for m in cells or measures]
        self.regions.append(acts or [("exterior_facet", "everywhere")])
        mass = np.where(
            mass > 0, mass, nodal_weights(space, [m for m in measures if m not in cells])
        )
        for fallback in (ufl.ds, ufl.dx):
            if self.ranks.any(missing := lifted & (mass == 0)):
                mass = np.where(missing, nodal_weights(space, [fallback]), mass)
        if not self.ranks.any(mass):
            raise ProblemError(
                f"control: {control.name()} appears only in an empty region, or in a boundary "
                "condition that a later one overrides; check the measures and tags"
            )
        return mass

    def _region(self, constraint: Bounds) -> tuple[Array, Array]:
        own = self.entries(constraint.function)
        region = self.used[own]
        if constraint.where is not None:
            space = standalone(constraint.function.function_space())
            region = region & (region_weights(self.problem, constraint, space) > 0)
            if not self.ranks.any(region):
                raise ProblemError(f"{constraint}: where holds no node at which the control acts")
        return own, region

    def _l1_weights(self, function: Any) -> tuple[Array, Array]:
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
            space = standalone(constraint.function.function_space())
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
