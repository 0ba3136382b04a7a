"""Warnings about declarations that work, but may not mean what they seem to."""

from __future__ import annotations

import warnings

from finat.ufl import FiniteElementBase

from .constraints import Bounds
from .elements import degree_of, field_space, is_bounded_by_nodes, lagrange_element_of
from .statement import Statement


def _nodal_element(problem: Statement, constraint: Bounds) -> FiniteElementBase | None:
    if not (found := problem.bounded(constraint)):
        return lagrange_element_of(constraint.function)
    return field_space(found[0].function_space(), found[1]).ufl_element()


def warn_of_overshoot(problem: Statement) -> None:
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
