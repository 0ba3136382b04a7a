"""Whether a feasible result meets the adjoint equation, stationarity and complementarity.

They are judged with the solver's derivative of the Lagrangian, which ``Differences`` confirms,
whatever the method has claimed.
"""

from __future__ import annotations

import numpy as np

from ....declaration.constraints import NormBound
from ....discrete.constraints import DiscreteConstraint
from ...core.penalty import constraint_gradient
from ...core.step import Step
from ...core.workspace import Workspace
from .values import FADED, SLACK, Values

AGREEMENT = 1e-5  # of a difference quotient, over its terms: rounding allows no less on fine meshes


class Optimality:
    """Errors have the units of the cost: what it would gain if each field moved by its own size."""

    def __init__(self, work: Workspace, step: Step, values: Values) -> None:
        self.work = work
        self.values = values
        self.ranks = work.ranks
        self.layout = work.layout
        self.z = values.z
        self.multipliers = {c: m for c, m in step.multipliers.items() if work.ranks.any(m)}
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
        found = [self._stationarity()]
        found += map(self._complementarity, self.multipliers)
        return list(filter(None, found))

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
            change = box.clip(u - np.copysign(size, slope))
            change -= u
            change *= slope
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
