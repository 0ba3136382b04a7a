"""Why steps end without a solution. The controller tells the reasons apart by type."""

from __future__ import annotations

from ...linalg.algebra.vectors import Array


class Failure(Exception):
    """Raised by a method that cannot go on. The driver makes a ``ConvergenceError`` of it."""


class Stalled(Failure):
    """No step makes progress. It says nothing of the problem, so another start may succeed."""


class Infeasible(Failure):
    """The violation of the constraints is stationary, and not zero."""


class Unbounded(Failure):
    """The cost falls without limit along a ray of feasible points."""


class WorseThanStart(Failure):
    """The result costs more than a feasible start."""


class Abandoned(Failure):
    """A method's own steps cannot be trusted here. A descent may go on from ``z``."""

    def __init__(self, reason: str, z: Array) -> None:
        super().__init__(reason)
        self.z = z


class SaddlePoint(Abandoned):
    """The residuals vanish at ``z``, but the reduced Hessian is indefinite."""

    def __init__(self, z: Array) -> None:
        super().__init__("the stationary point is a saddle, not a minimum", z)
