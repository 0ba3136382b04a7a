"""Whether the solver's derivative of the Lagrangian is that of the user's forms.

Differences of the plain Lagrangian along a random direction confirm it, as in Freivalds' test of a
matrix product. They need no new kernel, and owe nothing to UFL's derivatives.
"""

from __future__ import annotations

import numpy as np

from ....declaration.boundary import value_of
from ....declaration.constraints import IntegralBounds
from ....declaration.expressions import depends
from ....linalg.algebra.vectors import Array
from .optimality import AGREEMENT, Optimality
from .values import ROUNDING, SLACK

STEPS = 1e-7 * 100.0 ** np.arange(12)  # the long ones lift a field that has vanished above rounding


class Differences:
    """Of the solver's derivative it keeps only the slopes along its direction."""

    def __init__(self, optimality: Optimality) -> None:
        self.values = values = optimality.values
        self.multipliers = optimality.multipliers
        self.terms = optimality.terms
        self.ranks, self.layout = values.ranks, values.layout
        self.z = values.z
        y, u = self.layout.y, self.layout.u
        self.direction = direction = values.random.random(optimality.sizes.size)
        direction *= optimality.sizes
        np.negative(direction[u], out=direction[u], where=self.z[u] >= values.work.box.upper)
        self.by_state = self.ranks.dot(optimality.slope[y], direction[y])
        self.by_control = self.ranks.dot(optimality.slope[u], direction[u])

    def mismatches(self) -> list[str]:
        with np.errstate(all="ignore"):
            if (error := self._disagreement(self.by_state + self.by_control)) is None:
                return []
            self.direction[self.layout.u] = 0
            of_state = self._disagreement(self.by_state) is not None
        return [
            f"the solver's {'adjoint equation' if of_state else 'gradient'} differs from that of "
            f"the forms by {error / (self.terms or 1.0):.3g} times the size of its terms"
        ]

    def _disagreement(self, slope: float) -> float | None:
        """The error of the solver's ``slope``, if no difference confirms it."""
        values, total = self.values, self.ranks.sum
        least = np.inf
        cost = max(abs(values.cost), abs(values.result.objective))
        for h in STEPS:
            allowed = AGREEMENT * self.terms + ROUNDING * cost / h
            forward = self._quotients(h)
            if abs(total(forward) - slope) <= allowed:
                return None
            backward = self._quotients(-h)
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

    def _quotients(self, h: float) -> Array:
        """The difference quotient of each term of the Lagrangian, or this rank's share of it."""
        values, reference = self.values, self.values.reference
        ranks = self.ranks.comm.size
        z = self._moved(h)
        cost = (reference.cost(z) - values.cost) / ranks
        equation = reference.residual(z)
        equation -= values.residual
        equation *= self.z[self.layout.p]
        changes = [np.array([cost]), equation]
        for constraint, multiplier in self.multipliers.items():
            declared = constraint.declaration
            change = values.constrained[declared].values(z) - values.bounded[declared]
            masses = (constraint.weights * multiplier).ravel()
            holders = ranks if isinstance(declared, IntegralBounds) else 1
            changes.append(masses * change[:, constraint.columns].ravel() / holders)
        del z
        return np.concatenate(changes) / h

    def _moved(self, h: float) -> Array:
        reference, problem, x = self.values.reference, self.values.problem, self.layout.x
        z = np.zeros(self.z.size)
        np.multiply(h, self.direction, out=z[x])
        z[x] += self.z[x]
        if any(depends(value_of(bc), problem.controls) for bc in problem.bcs):
            z[self.layout.y] += reference.boundary_misfit(z) - reference.boundary_misfit(self.z)
        return z
