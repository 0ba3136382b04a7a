"""The ways in which a linear solve fails."""

from __future__ import annotations

from ..errors import ProblemError


class LinearSolveError(ArithmeticError):
    """A factorisation broke down, or Krylov steps did not converge."""


class TooHard(LinearSolveError):
    """Only a factorisation would solve this system."""


class TooLarge(ProblemError):
    """A factorisation would not fit in memory. No other start or step length can mend that."""
