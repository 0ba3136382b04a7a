"""The ways in which a linear solve fails."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from ..errors import ProblemError


class LinearSolveError(ArithmeticError):
    """A factorisation broke down, or Krylov steps did not converge."""


class TooHard(LinearSolveError):
    """Only a factorisation would solve this system."""


class NotFinite(LinearSolveError):
    """The right side is NaN or infinite, so no other route would do better."""


class TooLarge(ProblemError):
    """A factorisation would not fit in memory. No other start or step length can mend that."""


@contextmanager
def own_exceptions() -> Iterator[None]:
    """Raise what a Python callback raised, in place of the PETSc error that wraps it."""
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException = error
        while isinstance(cause, PETSc.Error) and cause.__cause__ is not None:
            cause = cause.__cause__
        raise cause from cause.__cause__
