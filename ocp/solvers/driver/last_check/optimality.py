"""Whether a feasible result meets the adjoint equation, stationarity and complementarity.

Differences of the plain Lagrangian along a random direction confirm the solver's derivative of it,
as in Freivalds' test of a matrix product. They need no new kernel, and owe nothing to UFL's
derivatives. The conditions are then judged with that derivative, whatever the method has claimed.
"""

from __future__ import annotations

import numpy as np

from ....declaration.boundary import value_of
from ....declaration.constraints import IntegralBounds, NormBound
from ....declaration.expressions import depends
from ....discrete.constraints import DiscreteConstraint
from ....linalg.algebra.vectors import Array
from ...core.penalty import constraint_gradient
from ...core.step import Step
from ...core.workspace import Workspace
from .values import FADED, ROUNDING, SLACK, Values

AGREEMENT = 1e-5  # of a difference quotient, over its terms: rounding allows no less on fine meshes
STEPS = 1e-7 * 100.0 ** np.arange(12)  # the long ones lift a field that has vanished above rounding


class Optimality:
    """Errors have the units of the cost: what it would gain if each field moved by its own size."""

    def __init__(self, work: Workspace, step: Step, values: Values) -> None:
        self.work = work
        self.step = step
        self.values = values
        self.ranks = work.ranks
        self.layout = work.layout
        self.z = values.z
        self.multipliers = {c: m for c, m in step.multipliers.items() if work.ranks.any(m)}
        if self.multipliers:
            work.model.move(self.z)
        for constraint in self.multipliers:
            constraint.values(self.z)  # a derivative is that of the last evaluation
        self.added = constraint_gradient(self.multipliers)
        point, y, u = values.point, self.layout.y, self.layout.u
        self.slope = point.residual[self.layout.x].copy()
        if self.added is not None:
            self.slope[y] += self.added[y]
        self.slope[y] *= values.reference.free
        self.slope[u] = work.gradient(point, self.added)
        self.sizes = np.concatenate([values.reference.free, work.box.free], dtype=float)
        for field, peak in zip(values.fields, values.peaks, strict=True):
            self.sizes[field] *= self.ranks.max(np.abs(self.z[field])) or peak or 1.0
        self.terms = self.ranks.dot(work.box.l1, self.sizes[u])
        for part in (y, u):
            self.terms += self.ranks.dot(np.abs(point.gradient[part]), self.sizes[part])
            of_equation = point.residual[part] - point.gradient[part]
            self.terms += self.ranks.dot(np.abs(of_equation, out=of_equation), self.sizes[part])

    def mismatches(self) -> list[str]:
        found = [self._derivative() or self._stationarity()]
        found += map(self._complementarity, self.multipliers)
        return list(filter(None, found))

    def _summands(self, cost: float, residual: Array, bounded: list[Array]) -> Array:
        """This rank's share of the terms of the Lagrangian."""
        ranks = self.ranks.comm.size
        parts = [np.array([cost / ranks]), self.z[self.layout.p] * residual]
        for (constraint, multiplier), own in zip(self.multipliers.items(), bounded, strict=True):
            holders = ranks if isinstance(constraint.declaration, IntegralBounds) else 1
            parts.append(
                (constraint.weights * multiplier).ravel()
                * own[:, constraint.columns].ravel()
                / holders
            )
        return np.concatenate(parts)

    def _lagrangian(self, direction: Array, h: float) -> Array:
        values, reference, x = self.values, self.values.reference, self.layout.x
        z = np.zeros(self.z.size)
        np.multiply(h, direction, out=z[x])
        z[x] += self.z[x]
        problem = values.problem
        if any(depends(value_of(bc), problem.controls) for bc in problem.bcs):
            z[self.layout.y] += reference.boundary_misfit(z) - reference.boundary_misfit(self.z)
        bounded = [values.constrained[c.declaration].values(z) for c in self.multipliers]
        return self._summands(reference.cost(z), reference.residual(z), bounded)

    def _disagreement(self, direction: Array) -> float | None:
        """The error of the solver's slope along ``direction``, if no difference confirms it."""
        values, total = self.values, self.ranks.sum
        bounded = [values.bounded[c.declaration] for c in self.multipliers]
        here = self._summands(values.cost, values.residual, bounded)
        slope = self.ranks.dot(self.slope, direction)
        least = np.inf
        cost = max(abs(values.cost), abs(values.result.objective))
        for h in STEPS:
            allowed = AGREEMENT * self.terms + ROUNDING * cost / h
            forward = (self._lagrangian(direction, h) - here) / h
            if abs(total(forward) - slope) <= allowed:
                return None
            backward = (here - self._lagrangian(direction, -h)) / h
            error = abs(total(forward + backward) / 2 - slope)
            if h == STEPS[0]:
                # The two sides differ by rounding, and at a kink. At the edge of the forms' domain
                # one is NaN, and then there is no derivative to confirm.
                allowed += SLACK * total(np.abs(forward - backward))
                if not np.isfinite(allowed):
                    return None
            if error <= allowed:
                return None
            least = np.fmin(least, error)
        return float(least)

    def _derivative(self) -> str:
        layout, box = self.layout, self.work.box
        direction = self.values.random.random(self.sizes.size)
        direction *= self.sizes
        u = self.z[layout.u]
        np.negative(direction[layout.u], out=direction[layout.u], where=u >= box.upper)
        with np.errstate(all="ignore"):
            if (error := self._disagreement(direction)) is None:
                return ""
            direction[layout.u] = 0
            of_state = self._disagreement(direction) is not None
        return (
            f"the solver's {'adjoint equation' if of_state else 'gradient'} differs from that of "
            f"the forms by {error / (self.terms or 1.0):.3g} times the size of its terms"
        )

    def _gains(self) -> dict[str, float]:
        """The gap of Frank and Wolfe, in a box of each field's own size."""
        layout, box = self.layout, self.work.box
        adjoint = self.work.model.structure.orthogonal(self.slope[layout.y])
        u = self.z[layout.u]
        slope = self.slope[layout.u]
        size = self.sizes[layout.u]
        if box.sparse:
            ends = box.clip(u - size), box.clip(u + size)
            moves = [end - u for end in (*ends, np.clip(0.0, *ends))]
            changes = [slope * d + box.l1 * (np.abs(u + d) - np.abs(u)) for d in moves]
            change = np.minimum.reduce(changes)
        else:
            change = slope * (box.clip(u - np.copysign(size, slope)) - u)
        return {
            "adjoint": self.ranks.dot(np.abs(adjoint), self.sizes[layout.y]),
            "control": -self.ranks.dot(change, box.free),
        }

    def _stationarity(self) -> str:
        """If the cost has something to gain, the method's own norms must explain it.

        They know of a solution that vanishes, of an exact fit, and of a penalty's rounding.
        """
        work = self.work
        gains = self._gains()
        if sum(gains.values()) <= AGREEMENT * self.terms:
            return ""
        residuals = self.values.measured(self.added)
        words = {"adjoint": "the adjoint equation", "control": "the projected gradient"}
        return "; ".join(
            f"{words[name]} has a relative residual of {residuals[name]:.3g}"
            for name, gain in gains.items()
            if not (residuals[name] <= SLACK * work.goal or gain <= AGREEMENT * self.terms)
        )

    def _complementarity(self, constraint: DiscreteConstraint) -> str:
        """The multiplier must be an outward normal: no feasible value pairs higher with it."""
        values, declared = self.values, constraint.declaration
        own = values.constrained[declared]
        whole = values.bounded[declared]
        g, lower, upper = (
            np.broadcast_to(part, whole.shape)[:, constraint.columns]
            for part in (whole, own.lower, own.upper)
        )
        masses = (constraint.weights * self.multipliers[constraint]).reshape(g.shape)
        if isinstance(declared, NormBound):
            length = np.linalg.norm(masses, axis=2, keepdims=True)
            highest = length * np.where(length > 0, upper, 0.0)
        else:
            highest = masses * np.where(masses > 0, upper, np.where(masses < 0, lower, 0.0))
        gaps = np.maximum(highest - (masses * g).sum(axis=2, keepdims=True), 0)
        costs = [abs(row["objective"]) for row in values.result.history]
        sizes = [
            self.ranks.sum(np.abs(masses * g)),
            abs(values.result.objective),
            self.terms * max(AGREEMENT / values.rtol, 1.0),
            FADED * max(costs, default=0.0),
        ]
        gap = self.ranks.sum(gaps)
        if values.relaxed or values.excess(gap, sizes) is None:
            return ""
        where = own.place(gaps)
        return f"{declared} has a multiplier where it is inactive, worth {gap:.3g} {where}".rstrip()
