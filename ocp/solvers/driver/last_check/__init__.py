"""The check of a solution against the user's own forms, as plain Firedrake assembles them."""

from __future__ import annotations

import numpy as np

from ....discrete.references import Reference
from ....solution import Solution
from ...core.failures import Failure
from ...core.method import Solver
from ...core.step import Step
from ...core.workspace import Workspace
from .differences import Differences
from .optimality import Optimality
from .shape import mismatches_when_moved, require_valid_mesh
from .values import Values


class Mismatch(Failure):
    """Plain Firedrake contradicts what the solver found."""


def _mismatches(work: Workspace, step: Step, result: Solution, solver: Solver) -> list[str]:
    model = work.model
    if shaped := model.problem.shaped:
        model.write(step.z)
        require_valid_mesh(shaped, work.ranks)
    sparsity = work.ranks.dot(work.box.l1, np.abs(step.z[work.layout.u]))
    cost = result.objective - sparsity + result._quality  # the objective was assembled plainly
    values = Values(work, Reference(model), result, solver, cost)
    found = values.mismatches(values.point.cost)
    if shaped and not found:
        found = mismatches_when_moved(work, shaped, step.z, result, solver)
    if found:
        return found
    optimality = Optimality(work, step, values)
    found = optimality.mismatches()
    result._point = None  # the differences need its memory
    differences = Differences(optimality)
    del optimality
    return differences.mismatches() or found


def confirm(work: Workspace, step: Step, result: Solution, solver: Solver) -> None:
    """Raise ``Mismatch`` unless ``result``, which was made from ``step``, is a KKT point.

    The user's Functions are left at ``step``.
    """
    try:
        found = _mismatches(work, step, result, solver)
    finally:
        result._point = None
        work.model.write(step.z)
    if found:
        raise Mismatch(
            f"plain Firedrake does not confirm the solution: {'; '.join(found)}. "
            "If no data changed during the solve, run `ocp check` and report this as a fault"
        )
