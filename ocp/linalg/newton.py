"""Backtracking, and the damped Newton method that solves every nonlinear state equation."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from .algebra.vectors import EPS, Array, Ranks
from .errors import LinearSolveError

T = TypeVar("T")
Correction = Callable[[Array, Array], Array]  # Newton's correction of a point with this residual

ACCURACY = 1e-10  # of a solution, relative to its size; the next correction would be rounding
MOST_STEPS = 100  # an exponential gives up about one unit of the unknown in each step
CHORD = 1e-2  # while corrections shrink so fast, a new factorisation would save none of them


def backtrack(attempt: Callable[[float], T | None], longest: float, shortest: float) -> T | None:
    """What ``attempt`` gives for the first of ``longest``, half of it, … that it accepts."""
    t = longest
    while t >= shortest:
        if (accepted := attempt(t)) is not None:
            return accepted
        t /= 2
    return None


class Equation(Protocol):
    ranks: Ranks

    def residual(self, x: Array) -> Array: ...

    def norm(self, residual: Array) -> float: ...

    def linearised(self, x: Array) -> Correction:
        """Factorise the Jacobian at ``x``, the point of the last call of ``residual``."""


class _Trial(NamedTuple):
    length: float
    x: Array
    residual: Array
    correction: Array  # the simplified one, with the Jacobian of the step that led here


def damped_newton(
    equation: Equation,
    x: Array,
    tolerance: float = 0.0,
    steps: int = MOST_STEPS,
    shortest: float = EPS,
) -> Array | None:
    """A solution near ``x``, to the absolute ``tolerance`` or to rounding; None if there is none.

    This is Deuflhard's error-oriented method (Newton Methods for Nonlinear Problems, section 3.3).
    """
    with suppress(LinearSolveError), np.errstate(all="ignore"):
        return _iterate(equation, x, tolerance, steps, shortest)
    return None


def _iterate(
    equation: Equation, x: Array, tolerance: float, steps: int, shortest: float
) -> Array | None:
    norm = equation.ranks.norm
    vanished = ACCURACY * norm(x)  # stands for the size of a solution that is zero
    residual = equation.residual(x)
    d = None
    longest = 1.0
    for _ in range(steps):
        if not np.isfinite(equation.norm(residual)):
            return None
        if d is None:
            correction = equation.linearised(x)
            d = correction(x, residual)
        size = max(norm(x + d), vanished)
        enough = max(tolerance, ACCURACY * size)
        if norm(d) <= enough < np.inf:
            return x + d
        attempt = partial(_monotone, equation, correction, x, equation.norm(residual), d, size)
        if (trial := backtrack(attempt, longest, shortest)) is None:
            return None
        contraction = norm(trial.correction) / norm(d)
        if trial.length == 1 and contraction <= 0.5 and norm(trial.correction) <= enough:
            return trial.x + trial.correction
        if trial.length == 1 and contraction > 0.5 and _is_rounding(norm(d), size):
            return trial.x
        x, residual = trial.x, trial.residual
        d = trial.correction if trial.length == 1 and contraction <= CHORD else None
        longest = min(4 * trial.length, 1.0)
    return None


def _is_rounding(correction: float, size: float) -> bool:
    """Whether Newton's method must have converged: the error that it leaves is the square."""
    return correction**2 <= EPS * size**2


def _monotone(
    equation: Equation,
    correction: Correction,
    x: Array,
    before: float,
    d: Array,
    size: float,
    t: float,
) -> _Trial | None:
    """``x + t d``, if the residual or the simplified correction is smaller there."""
    norm = equation.ranks.norm
    trial = x + t * d
    residual = equation.residual(trial)
    after = equation.norm(residual)
    if not np.isfinite(after) or (before and after > before / EPS):  # it would overflow a solver
        return None
    following = correction(trial, residual)
    gain = 1 - t / 4  # his restricted test; a mere decrease lets the iterates cycle
    if after < gain * before or norm(following) < gain * norm(d) or _is_rounding(norm(d), size):
        return _Trial(t, trial, residual, following)
    return None
