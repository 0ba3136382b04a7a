"""The promise that no result costs more than a feasible start."""

from __future__ import annotations

import numpy as np

from ...linalg.algebra.vectors import Array
from ...linalg.newton import ACCURACY
from ..core.penalty import GAP_MARGIN, Penalty, Term
from ..core.step import Step
from ..core.workspace import Workspace


def feasible_cost(work: Workspace, start: Array) -> float | None:
    """The cost of ``start`` with its control's state, if that is feasible."""
    model = work.model
    u = start[work.layout.u]
    if work.ranks.any(work.box.clip(u) != u):
        return None
    with np.errstate(all="ignore"):
        if (solved := work.equation.solve(start)) is None:
            return None
        cost = model.objective(solved)
        terms = [Term(Penalty(constraint), solved) for constraint in model.constraints]
        return cost if all(term.infeasibility <= ACCURACY for term in terms) else None


def exceeds(work: Workspace, step: Step, cost: float) -> bool:
    """Whether ``step`` costs more than ``cost``, beyond what the tolerance explains."""
    model = work.model
    ranks = work.ranks
    last = work.model.objective(step.z)
    if not last > cost + max(work.rtol, GAP_MARGIN * step.residuals.get("gap", 0.0)) * abs(last):
        return False
    # What the tolerance leaves of the state's error changes the cost to first and second order.
    z = np.abs(step.z)
    y = z[work.layout.y]
    point = model.linearise(step.z)
    slopes = np.abs(point.gradient)
    allowed = work.rtol * ranks.dot(slopes, z) + work.norms.floor * work.rtol
    allowed += (GAP_MARGIN * work.rtol) ** 2 * abs(ranks.dot(y, point.blocks.Lyy @ y))
    return last > cost + allowed
