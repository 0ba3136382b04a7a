"""The state and adjoint equations, for a control that is held fixed."""

from __future__ import annotations

import numpy as np

from ...discrete.model import Model
from ...linalg.algebra.blocks import Blocks
from ...linalg.algebra.matrices import Matrix
from ...linalg.algebra.vectors import EPS, Array
from ...linalg.errors import LinearSolveError
from ...linalg.newton import MOST_STEPS, Correction, damped_newton
from ...linalg.system import NewtonSystem

FORCING = 1e-6  # Krylov tolerance: tighter than any single Newton step can use


class StateEquation:
    """Has a linear solver of its own, so the factorised Newton system outlives its calls."""

    def __init__(self, model: Model, system: NewtonSystem) -> None:
        self.model = model
        self.layout = model.layout
        self.ranks = model.ranks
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
        layout = self.layout
        z, is_solved = self.model.state_guess(z)
        if is_solved:
            return self.model.with_control(z, z[layout.u])
        guesses = [z[layout.y]]
        if self.ranks.any(z[layout.y]):  # a steep reaction overflows at any other
            guesses.append(np.zeros(layout.states))
        guesses.append(self.ranks.random(layout.states))  # diffusion may vanish with y or ∇y
        for y in guesses:
            if (solved := self.newton(layout.join(y, z[layout.u], z[layout.p]))) is not None:
                return solved
        return None

    def newton(
        self,
        z: Array,
        tolerance: float = 0.0,
        steps: int = MOST_STEPS,
        shortest: float = EPS,
        rhs: Array | float = 0.0,
    ) -> Array | None:
        """``z`` with the state that solves ``c(y, u) = rhs``, starting from its own."""
        layout = self.layout
        equation = _ForTheState(self, z, rhs)
        y = damped_newton(equation, z[layout.y], tolerance, steps, shortest)
        if y is None:
            return None
        return self.model.with_control(layout.join(y, p=z[layout.p]), z[layout.u])


class _ForTheState:
    """The boundary values move with the steps, so that a jump in them distorts no cell."""

    def __init__(self, equation: StateEquation, z: Array, rhs: Array | float) -> None:
        self.equation = equation
        self.model = model = equation.model
        self.ranks = model.ranks
        self.norm = equation.norm
        self._z = z
        self._rhs = rhs
        self._boundary = model.with_control(z, z[model.layout.u])[model.layout.y]

    def residual(self, x: Array) -> Array:
        layout, z = self.model.layout, self._z
        self._c = self.model.equation(layout.join(x, z[layout.u], z[layout.p])) - self._rhs
        return self._c

    def _jump(self, y: Array) -> Array:
        return (self._boundary - y) * self.model.structure.dirichlet

    def linearised(self, x: Array) -> Correction:
        if not self.norm(self._c) and not self.ranks.any(self._jump(x)):
            return lambda y, c: 0 * y  # a solution, at which the operator may well be singular
        A = self.model.state_operator()
        if not np.isfinite(self.norm(A.diagonal())):
            raise LinearSolveError("the state operator is not finite")
        self.equation.factor(A)

        def correction(y: Array, c: Array) -> Array:
            jump = self._jump(y)
            return jump + self.equation.inverse(-c - A @ jump)

        return correction
