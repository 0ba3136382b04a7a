"""The check of a solution against the user's own forms, as plain Firedrake assembles them."""

from __future__ import annotations

import firedrake as fd

from ...declaration.problem import Problem
from ...result import Result
from ..core.method import Failure, Solver


def confirm(problem: Problem, result: Result, solver: Solver) -> None:
    """Raise ``Failure`` if the forms contradict ``result``, which the unknowns now hold."""
    if not problem.sparsity:
        cost = float(fd.assemble(problem.smooth_cost))
        if abs(cost - result.objective) > 1e-8 * abs(cost):
            raise Failure(f"Firedrake assembles the cost {cost}, not {result.objective}")
