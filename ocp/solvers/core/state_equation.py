"""The state and adjoint equations, for a control that is held fixed."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ...discrete.model import Model
from ...linalg.algebra.blocks import Blocks
from ...linalg.algebra.matrices import Matrix
from ...linalg.algebra.vectors import EPS, Array
from ...linalg.errors import LinearSolveError
from ...linalg.kkt.system import NewtonSystem

ACCURACY = 1e-10  # of a state, relative to its size; the next correction would be rounding
FORCING = 1e-6  # Krylov tolerance: tighter than any single Newton step can use
STEPS_FROM_AFAR = 100  # an exponential gives up about one unit of the state in each step
SUFFICIENT = 1e-4  # Armijo's constant


class StateEquation:
    """Has a linear solver of its own, so the factorised Newton system outlives its calls."""

    def __init__(self, model: Model, system: NewtonSystem) -> None:
        self.model, self.layout, self.ranks = model, model.layout, model.ranks
        self.system = system.sibling()
        self._factorised: Matrix | None = None

    def factor(self, A: Matrix) -> None:
        if A is not self._factorised:
            n, m = self.layout.states, self.layout.controls
            zeros = (Matrix(self.ranks, shape) for shape in ((n, m), (n, n), (n, m), (m, m)))
            self._factorised = None
            self.system.factor(Blocks(A, *zeros), np.zeros(m, bool))
            self._factorised = A

    def inverse(self, rhs: Array, rtol: float = FORCING) -> Array:
        """``A⁻¹ rhs``, which is zero at the Dirichlet nodes."""
        return self.system.solve(self.layout.join(p=rhs), rtol)[self.layout.y]

    def inverse_transpose(self, rhs: Array, rtol: float = FORCING) -> Array:
        return self.system.solve(self.layout.join(y=rhs), rtol)[self.layout.p]

    def norm(self, residual: Array) -> float:
        """The sum of the absolute entries that a state can remove."""
        structure = self.model.structure
        rows = np.where(structure.dirichlet, 0.0, residual)
        return self.ranks.sum(np.abs(structure.orthogonal(rows, transpose=True)))

    def solve(self, z: Array) -> Array | None:
        """``z`` with the state of its control, however poor its own; None if none is found."""
        layout, (z, is_solved) = self.layout, self.model.state_guess(z)
        if is_solved:
            return self.model.with_control(z, z[layout.u])
        zero, positive = z.copy(), z.copy()
        zero[layout.y] = 0
        positive[layout.y] = self.ranks.random(layout.states)
        attempts = [(z, True), (self.model.with_control(z, z[layout.u]), False)]
        attempts += [(zero, True)] * self.ranks.any(z[layout.y])
        attempts += [(positive, True)]  # diffusion may degenerate wherever y or ∇y vanishes
        for start, damped in attempts:
            shortest = 1e-12 if damped else None
            if (solved := self.newton(start, STEPS_FROM_AFAR, shortest)) is not None:
                return solved
        return None

    def newton(
        self,
        z: Array,
        steps: int,
        shortest: float | None,
        tolerance: float = 0.0,
        rhs: Array | float = 0.0,
    ) -> Array | None:
        """Newton's method for ``c(y, u) = rhs``, until a correction is below ``tolerance``.

        A step is halved, down to ``shortest``, until the residual falls or the next correction
        with the same matrix is shorter (Deuflhard's test). None means full steps throughout.
        The boundary values move with the steps, so that a jump in them distorts no cell.
        """
        with suppress(LinearSolveError), np.errstate(all="ignore"):
            return self._newton(z, steps, shortest, tolerance, rhs)
        return None

    def _newton(
        self, z: Array, steps: int, shortest: float | None, tolerance: float, rhs: Array | float
    ) -> Array | None:
        model, ranks, y = self.model, self.ranks, self.layout.y
        boundary = model.with_control(z, z[self.layout.u])[y]
        c, t, first = model.equation(z) - rhs, 1.0, ranks.norm(z[y])

        def correction(z: Array, c: Array) -> Array:
            jump = (boundary - z[y]) * model.structure.dirichlet
            return jump + self.inverse(-c - A @ jump)

        def finished(z: Array) -> Array:
            return model.with_control(z, z[self.layout.u])

        if not self.norm(c) and not ranks.any((boundary != z[y]) & model.structure.dirichlet):
            return finished(z)
        for _ in range(steps):
            A = model.state_operator()
            if not np.isfinite(self.norm(c) + self.norm(A.diagonal())):
                return None
            self.factor(A)
            d = correction(z, c)
            residual = self.norm(c) or self.norm(A.diagonal()) * ranks.max(np.abs(d))
            length, t = ranks.norm(d), min(8 * t, 1.0)
            while True:
                trial = z + self.layout.join(t * d)
                enough = max(tolerance, ACCURACY * max(ranks.norm(trial[y]), ACCURACY * first))
                c = model.equation(trial) - rhs
                if self.norm(c) <= residual / EPS and np.isfinite(enough):  # no overflow
                    following = correction(trial, c)
                    size, gain = ranks.norm(following), 1 - SUFFICIENT * t
                    at_rounding = length <= 1e3 * enough and size > 0.5 * length
                    if t == 1 and (size <= min(enough, 0.5 * length) or length <= enough):
                        return finished(trial + self.layout.join(following))
                    if t == 1 and at_rounding:
                        return finished(trial)
                    if shortest is None or size < gain * length or self.norm(c) < gain * residual:
                        break
                if shortest is None or (t := t / 2) < shortest:
                    return None
            z = trial
        return None
