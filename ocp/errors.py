"""The two errors that ocp raises."""

from __future__ import annotations

from typing import Any

import firedrake


class ProblemError(ValueError):
    """A declaration that cannot work. The message names the argument and a remedy."""


class ConvergenceError(firedrake.ConvergenceError):
    """A solve that did not reach its tolerance. ``result`` holds the last iterate."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result
