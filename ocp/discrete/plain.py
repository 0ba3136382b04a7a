"""The user's own forms, as plain Firedrake evaluates them for what the unknowns now hold.

Nothing here is cached, rewritten or shared with ``Model``, so that each can check the other.
"""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd

from .. import upstream
from ..declaration.statement import Statement
from ..linalg.algebra.vectors import Array
from .fields import read, restricted_entries, view, write

PROJECTION_ERROR = 1e-6  # Firedrake projects by an iteration, to a relative residual of 1e-8


def smooth_cost(problem: Statement) -> float:
    form = problem.smooth_cost
    return 0.0 if form.empty() else float(upstream.assemble(form))


def free_rows(problem: Statement) -> Array:
    """The mask of the rows of ``pde`` that must vanish."""
    space = problem.state.function_space()
    marks = fd.Function(space)
    for bc in problem.bcs:
        bc.set(marks, 1.0)
    return (view(marks) == 0) & ~restricted_entries(space)


def boundary_misfit(problem: Statement) -> Callable[[], Array]:
    """A function that gives what applying ``bcs`` would add to the state."""
    applied = fd.Function(problem.state.function_space())

    def misfit() -> Array:
        state = read(problem.state)
        write(applied, state)
        for bc in problem.bcs:
            bc.apply(applied)
        return view(applied) - state

    return misfit


def boundary_accuracy(problem: Statement) -> float:
    """The relative error with which Firedrake itself finds the boundary values."""
    return PROJECTION_ERROR * any(map(upstream.is_projected, problem.bcs))
