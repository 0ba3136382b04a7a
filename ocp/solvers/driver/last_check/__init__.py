"""The check of a solution against the user's own forms, as plain Firedrake assembles them."""

from __future__ import annotations

from ....solution import Solution
from ...core.failures import Failure
from ...core.method import Solver
from ...core.step import Step
from ...core.workspace import Workspace
from .optimality import Optimality
from .values import Values


class Mismatch(Failure):
    """Plain Firedrake contradicts what the solver found."""


def confirm(work: Workspace, step: Step, result: Solution, solver: Solver) -> None:
    """Raise ``Mismatch`` unless ``result``, which was made from ``step``, is a KKT point.

    The model is left at ``step``.
    """
    values = Values(work.model, result, solver)
    try:
        found = values.mismatches() or Optimality(work, step, values).mismatches()
    finally:
        result._point = None
        work.model.move(step.z)
        if work.model.problem.time:
            work.model.write(step.z)
    if found:
        raise Mismatch(
            f"plain Firedrake does not confirm the solution: {'; '.join(found)}. "
            "If no data changed during the solve, run `ocp check` and report this as a fault"
        )
