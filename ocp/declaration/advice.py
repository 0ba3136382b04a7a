"""Warnings about declarations that work, but may not mean what they seem to."""

from __future__ import annotations

import warnings

from finat.ufl import FiniteElementBase

from .constraints import Bounds, IntegralBounds
from .elements import degree_of, field_space, is_bounded_by_nodes, lagrange_element_of
from .expressions import depends
from .statement import Statement


def _nodal_element(problem: Statement, constraint: Bounds) -> FiniteElementBase | None:
    if not (found := problem.bounded(constraint)):
        return lagrange_element_of(problem.expression(constraint))
    return field_space(found[0].function_space(), found[1]).ufl_element()


def advise(problem: Statement) -> None:
    _warn_of_overshoot(problem)
    _warn_of_steady_integrals(problem)


def _warn_of_steady_integrals(problem: Statement) -> None:
    """A budget on a design is seldom meant to grow with the length of time."""
    time = problem.time
    if time is None or problem.mesh.comm.rank:
        return
    changing = [f for f in problem.variables if not problem.is_steady(f)]
    changing += [time.t, *(time.data or ())]
    for constraint in problem.constraints:
        if isinstance(constraint, IntegralBounds):
            running = problem.integral(constraint).running
            if depends(running, problem.steady) and not depends(running, changing):
                warnings.warn(
                    "IntegralBounds: the form holds only steady controls, but is integrated over "
                    f"time, and so multiplied by {time.end:g}. To count it once, write "
                    f"ocp.at({time.end:.12g}, form)",
                    stacklevel=3,
                )


def _warn_of_overshoot(problem: Statement) -> None:
    """Warn, on rank 0, of each ``Bounds`` that a Function can exceed between its nodes."""
    for constraint in problem.constraints:
        element = _nodal_element(problem, constraint) if isinstance(constraint, Bounds) else None
        if element is None or is_bounded_by_nodes(element) or problem.mesh.comm.rank:
            continue
        remedy = 'variant="equispaced"' if degree_of(element) == 1 else "degree 0 or 1"
        warnings.warn(
            f"{constraint} holds at the nodes only, and a Function of this element can exceed "
            f"its bounds elsewhere. To bound it everywhere, use a CG or DG space with {remedy}",
            stacklevel=2,
        )
