"""The promise that no result costs more than a feasible start."""

from __future__ import annotations

import numpy as np

from ...linalg.algebra.matrices import Matrix
from ...linalg.algebra.vectors import EPS, Array
from ..core.penalty import Penalty, Term
from ..core.step import Step
from ..core.workspace import Workspace

FEASIBLE = 1e-12  # a relative violation that is only rounding


def _is_like_a_square(L: Matrix) -> bool:
    """Whether ``L`` has the signs of a mass or stiffness matrix."""
    diagonal, sums = L.diagonal(), L @ np.ones(L.shape[1])
    return not L.ranks.any((diagonal < 0) | (sums < -1e-10 * diagonal) | (sums > 10 * diagonal))


def _is_convex(work: Workspace) -> bool:
    """Whether the problem is plainly a convex quadratic one, whose minima all cost the same."""
    if not work.model.quadratic:
        return False
    blocks = work.model.blocks()
    return blocks.Lyu.is_zero and _is_like_a_square(blocks.Lyy) and _is_like_a_square(blocks.Luu)


def feasible_cost(work: Workspace, start: Array) -> float | None:
    """The cost of ``start`` with its control's state, if that is feasible and could matter."""
    model, u = work.model, start[work.layout.u]
    if _is_convex(work) or work.ranks.any(work.box.clip(u) != u):
        return None
    with np.errstate(all="ignore"):
        solved = work.equation.solve(start)
    if solved is None:
        return None
    cost = model.objective(solved)
    terms = [Term(Penalty(constraint), solved) for constraint in model.constraints]
    return cost if all(term.infeasibility <= FEASIBLE for term in terms) else None


def exceeds(work: Workspace, step: Step, cost: float) -> bool:
    """Whether ``step`` costs more than ``cost``, beyond what the tolerance explains."""
    model, ranks, last = work.model, work.ranks, work.model.objective(step.z)
    if not last > cost + max(work.rtol, 10 * step.residuals.get("gap", 0.0)) * abs(last):
        return False
    # What the tolerance leaves of the state's error changes the cost to first and second order.
    z, accuracy = np.abs(step.z), max(work.rtol, EPS)
    slopes, y = np.abs(model.linearise(step.z).gradient), z[work.layout.y]
    allowed = accuracy * ranks.dot(slopes, z) + work.norms.floor * work.rtol
    allowed += (10 * accuracy) ** 2 * abs(ranks.dot(y, model.blocks().Lyy @ y))
    return last > cost + allowed
