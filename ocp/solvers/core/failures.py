"""Why a method gives up. The driver tells them apart by type."""


class Failure(Exception):
    """Raised by a method that cannot go on. The driver makes a ``ConvergenceError`` of it."""


class Stalled(Failure):
    """No step makes progress. It says nothing of the problem, so another start may succeed."""


class Infeasible(Failure):
    """The violation of the constraints is stationary, and not zero."""


class Unbounded(Failure):
    """The cost falls without limit along a ray of feasible points."""
