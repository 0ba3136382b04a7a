"""The test that every step of every method must pass.

A trial point is first brought back to the state equation. It is then accepted if the method's
merit function falls (Armijo), or if a convex quadratic model has predicted the Lagrangian there.
The second case lets active-set and primal-dual steps act as they do on a convex quadratic
problem, where they converge without being monotone.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...discrete.model import Point
from ...linalg.algebra.vectors import EPS, Array
from ...linalg.errors import LinearSolveError
from ...linalg.newton import backtrack
from ..core.step import Multipliers
from ..core.workspace import Workspace

ARMIJO = 0.3  # of the slope; a weaker demand lets steps zigzag across a near-kink
MODEL_ERROR = 0.25  # of dᵀWd; the model promises a decrease of half of that
# Shares of the step's terms in the equation.
NEARLY_LINEAR = 0.1  # a remainder below this is left to the next Newton step
RESTORED = 1e-3  # any other is brought down to this
CONTRACTION = 0.3  # corrections with the step's matrix that gain less are dearer than new factors
SHORTEST_ESCAPE = 1e-4  # of the controls' size; curvature that only so short a step sees is none
RESTORATION_STEPS = 10  # of Newton's method for the state; beyond them a shorter step is cheaper
TRUSTED = 1 / 8  # of a Newton step; if less of it passes, its model says nothing of the rest
ROUNDING = 100 * EPS  # of a sum, over its terms


@dataclass(frozen=True)
class Trial:
    z: Array
    length: float
    change: float  # of the cost, with the first-order effect of the equation's residual
    model_error: float = 0.0  # how far the Lagrangian is above its quadratic model
    resolved: bool = False  # Newton's method replaced the state, so the adjoint is out of date


Merit = Callable[[Trial], float]  # the change of the merit function; the model is at the trial
Pull = Callable[[Trial], Array]  # the right side that draws it back to curved constraints
Room = Callable[[Array], tuple[Array, Array]]  # bounds for corrections of a trial control


class LineSearch:
    """Along ``d`` from ``point``, at which the Newton system has been factored.

    ``multipliers`` are those in the Hessian, and ``room`` confines the controls.
    """

    def __init__(
        self,
        work: Workspace,
        point: Point,
        d: Array,
        convex: bool,
        multipliers: Multipliers | None = None,
        room: Room | None = None,
        pull: Pull | None = None,
    ) -> None:
        self.work = work
        self.point = point
        self.d = d
        self.convex = convex
        self.room = room
        self.pull = pull
        self.model, self.layout, self.ranks = work.model, work.layout, work.ranks
        layout, dot, blocks = self.layout, self.ranks.dot, point.blocks
        z = point.z
        self._c = point.residual[layout.p]
        self._adjoint = z[layout.p] + d[layout.p]
        self.energy = abs(work.system.curvature(d))

        # The step makes this Lagrangian stationary: J + ⟨p + dp, c⟩ + ⟨linear, z⟩.
        Ady = blocks.A @ d[layout.y]
        Bdu = blocks.B @ d[layout.u]
        self._linear = -(point.residual + blocks.apply(layout, d))[layout.x]
        self._curvature = dot(d, blocks.hessian(layout, d))
        # Each curved constraint with its multiplier, its values and its derivatives here.
        self._curved = [
            (c, multiplier, point.values(c), point.linearised(c))
            for c, multiplier in (multipliers or {}).items()
            if not c.affine
        ]
        self.slope = dot(point.gradient, d) + dot(self._adjoint, Ady + Bdu)

        # Off the equation, a step may have to pay for removing the residual.
        adjoints = np.abs(z[layout.p]) + np.abs(d[layout.p])
        self.worth_of_residual = 2 * dot(adjoints, np.abs(self._c))

        norm = work.equation.norm
        sizes = np.abs(blocks.A.diagonal() * z[layout.y])
        sizes += np.abs(point.Ay) + np.abs(point.Bu)
        self._terms = norm(self._c) + norm(Ady) + norm(Bdu)
        self._rounding_of_equation = ROUNDING * norm(sizes)
        cost_terms = abs(point.cost) + dot(np.abs(point.gradient), np.abs(z))
        self.rounding = ROUNDING * (cost_terms + dot(np.abs(self._adjoint), sizes))

    def run(
        self, accepts: Callable[[Trial], bool], longest: float, shortest: float
    ) -> Trial | None:
        """The trial point at the first of ``longest``, half of that, … that is accepted."""

        def attempt(t: float) -> Trial | None:
            trial = self.trial(self.point.z + t * self.d, t)
            if trial and accepts(trial):
                return trial
            if trial and (corrected := self._pulled(trial)) and accepts(corrected):
                return corrected
            return None

        return backtrack(attempt, longest, shortest)

    def descend(self, merit: Merit, slope: float, longest: float, shortest: float) -> Trial | None:
        """The first point that ``passes``. ``slope`` is the merit's."""
        return self.run(lambda trial: self.passes(trial, merit(trial), slope), longest, shortest)

    def escape(
        self, merit: Merit, curvature: float, longest: float, promise: float
    ) -> Trial | None:
        """Armijo's rule along a direction with the negative ``curvature`` = ``dᵀWd``.

        The gain must exceed the Newton step's ``promise``, or short escapes would go on for ever.
        """

        def attempt(t: float) -> Trial | None:
            trial = self.trial(self.point.z + t * self.d, t)
            if trial and self.pull:
                trial = self._pulled(trial)
            wanted = min(ARMIJO * curvature * t * t, -promise) / 2 - self.rounding
            return trial if trial and merit(trial) < wanted else None

        return backtrack(attempt, longest, longest * SHORTEST_ESCAPE)

    def passes(self, trial: Trial, change: float, slope: float) -> bool:
        if not np.isfinite(change):
            return False
        credit = min(max(slope + self.energy / 2, 0.0), self.worth_of_residual)
        if change <= trial.length * (credit + ARMIJO * min(slope - credit, 0.0)) + self.rounding:
            return True
        allowed = MODEL_ERROR * trial.length * self.energy + self.rounding
        return self.convex and (trial.model_error <= allowed or self._is_negligible())

    def _is_negligible(self) -> bool:
        """Whether the square of the step, by which the merit changes, is rounding."""
        top, z = self.ranks.max, self.point.z
        return all(
            top(np.abs(self.d[span])) <= ROUNDING**0.5 * top(np.abs(z[span]))
            for span in self.model.spans[:-1]
        )

    def _pulled(self, trial: Trial) -> Trial | None:
        """A second-order correction; without it, curved constraints refuse good steps."""
        if self.pull is None:
            return None
        try:
            return self.trial(
                trial.z + self.work.system.solve(self.pull(trial), RESTORED), trial.length
            )
        except LinearSolveError:
            return None

    def trial(self, z: Array, t: float) -> Trial | None:
        """None if the forms are undefined there, or the equation has no solution nearby."""
        model, layout, dot = self.model, self.layout, self.ranks.dot
        bounds = self.room(z[layout.u]) if self.room else None
        z = self._confined(z, bounds)
        c = model.equation(z)
        owed = (1 - t) * self._c  # what the step was not meant to remove
        remainder = self.work.equation.norm(c - owed)
        resolved = False
        tolerated = RESTORED if model.control_in_operator else NEARLY_LINEAR
        if not remainder <= tolerated * t * self._terms + self._rounding_of_equation:
            enough = RESTORED * t * self._terms + self._rounding_of_equation
            z, remainder = self._corrected(z, c - owed, owed, enough, bounds)
            resolved = not remainder <= enough
        if resolved:
            tolerance = RESTORED * t * self.ranks.norm(self.d[layout.y])
            restored = self.work.equation.newton(z, tolerance, RESTORATION_STEPS, TRUSTED, owed)
            if restored is None:
                return None
            z = restored

        cost, c = model.evaluate(z)
        change = cost - self.point.cost + dot(self._adjoint, c - self._c)
        moved = z - self.point.z
        error = change + dot(self._linear, moved[layout.x]) + (t - t * t / 2) * self._curvature
        for constraint, multiplier, values, linearised in self._curved:
            missed = constraint.values(z) - values - linearised.derivative(moved)
            error += constraint.inner(multiplier, missed)
        return Trial(z, t, change, error, resolved) if np.isfinite(error) else None

    def _confined(self, z: Array, bounds: tuple[Array, Array] | None) -> Array:
        if bounds is None:
            return z
        return self.model.with_control(z, np.clip(z[self.layout.u], *bounds))

    def _corrected(
        self, z: Array, rest: Array, owed: Array, enough: float, bounds: tuple[Array, Array] | None
    ) -> tuple[Array, float]:
        """Second-order corrections, and the remainder after them. They need no new factorisation.

        They move the control too. So they keep active constraints, pass points at which the state
        operator is singular, and bend the step along a curved valley of the cost.
        """
        norm = self.work.equation.norm
        size = norm(rest)
        with suppress(LinearSolveError):
            while enough < size < np.inf:
                correction = self.work.system.solve(self.layout.join(p=-rest), RESTORED)
                corrected = self._confined(z + correction, bounds)
                rest = self.model.equation(corrected) - owed
                if not norm(rest) <= max(CONTRACTION * size, enough):
                    break
                z = corrected
                size = norm(rest)
        return z, size
