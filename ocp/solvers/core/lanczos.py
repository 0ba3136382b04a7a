"""The ends of the reduced Hessian's spectrum, from solves with the Newton matrix."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ...linalg.algebra.vectors import INDEPENDENT, Array, Ranks
from ...linalg.system import NewtonSystem

Operator = Callable[[Array], Array]

LOOSE, TIGHT = 1e-2, 1e-8  # Krylov tolerances: to find a direction, and to trust its sign
BUDGET = 9  # Krylov steps for the search; the coarsest level has seen all but marginal directions
MOST_STEPS = 100  # with a factorisation that has no inertia, which leaves all to the search


class Lanczos:
    """Lanczos's method for ``H⁻¹ M``, on vectors with ``size`` own entries.

    ``solve`` inverts the reduced Hessian ``H``, and ``metric`` applies a symmetric ``M`` ≥ 0.
    """

    def __init__(self, ranks: Ranks, size: int, solve: Operator, metric: Operator) -> None:
        self.ranks = ranks
        self.size = size
        self.solve = solve
        self.metric = metric
        self.basis: list[Array] = []  # orthonormal in M
        self.images: list[Array] = []

    def advance(self) -> bool:
        """Take one step. The result is false once the space is invariant."""
        dot = self.ranks.dot
        # A start with a mean of 0.1 has a smooth part too, which white noise all but lacks.
        v = self.images[-1].copy() if self.images else self.ranks.random(self.size) - 1.4
        before = dot(v, self.metric(v))
        for _ in range(2):
            weighted = self.metric(v)
            v -= sum(dot(weighted, other) * other for other in self.basis)
        square = dot(v, self.metric(v))
        if not square > INDEPENDENT * before:
            return False
        self.basis.append(v / square**0.5)
        self.images.append(self.solve(self.metric(self.basis[-1])))
        return True

    def ritz_pair(self, number: int) -> tuple[float, Array]:
        """The Ritz value of this number, in rising order, and its vector's image."""
        local = np.array(
            [[np.vdot(m, w) for w in self.images] for m in map(self.metric, self.basis)]
        )
        projected = self.ranks.comm.allreduce(local)
        values, vectors = np.linalg.eigh((projected + projected.T) / 2)
        factors = self.ranks.comm.bcast(vectors[:, number])
        return float(values[number]), sum(c * w for c, w in zip(factors, self.images, strict=True))


def is_indefinite(system: NewtonSystem, weights: Array) -> bool:
    """Whether the inertia, or a search where that is not exact, shows negative curvature.

    The search keeps only controls, and measures them with the diagonal ``weights``.
    """
    layout = system.layout

    def solve(rhs: Array, rtol: float = LOOSE) -> Array:
        return system.solve(partial(layout.join, u=rhs), rtol)[layout.u].copy()

    lanczos = Lanczos(system.ranks, weights.size, solve, partial(np.multiply, weights))
    before = system.iterations
    while system.convex() and not system.inertia_is_exact:
        budget = MOST_STEPS if system.exact else BUDGET
        if system.iterations - before < budget and lanczos.advance():
            continue
        if not lanczos.basis:
            return False
        value, direction = lanczos.ritz_pair(0)
        if value >= 0:
            return False
        rhs = weights * direction
        return system.ranks.dot(rhs, solve(rhs, TIGHT)) < 0 or not system.convex()
    return not system.convex()
