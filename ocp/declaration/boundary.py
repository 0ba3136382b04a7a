"""Dirichlet conditions: whose they are, where they hold, and what their values now are."""

from __future__ import annotations

import firedrake as fd
import ufl

from .. import upstream
from ..errors import ProblemError
from .expressions import depends
from .measures import resolve_tag
from .statement import Statement


def value_of(bc: fd.DirichletBC) -> ufl.classes.Expr:
    """The expression that ``bc`` now interpolates."""
    value = upstream.boundary_value(bc)
    element = bc.function_space().ufl_element()
    while isinstance(value, ufl.Interpolate) and value.ufl_element() == element:
        (value,) = value.ufl_operands
    return value


def picks_own_nodes(bc: fd.DirichletBC) -> bool:
    """Whether a subclass chooses the nodes, as to fix one point, so that tags mean nothing."""
    return type(bc) is not fd.DirichletBC


def resolve_conditions(problem: Statement) -> None:
    """Check that each condition is the state's, and put numbers for its tags' names.

    The user's own objects change, so that a later ``set_value`` on them reaches the problem.
    """
    for bc in problem.bcs:
        _check_space(bc, problem)
        try:
            bc.sub_domain = resolve_tag(problem.mesh, "facet", tuple(bc.sub_domain), "bcs")
        except ProblemError:
            if not picks_own_nodes(bc):
                raise


def _check_space(bc: fd.DirichletBC, problem: Statement) -> None:
    """Firedrake takes two spaces of one element for equal, so identity and names decide."""
    space = bc.parent_function_space
    state = problem.state.function_space()
    for control in problem.controls:
        own = control.function_space()
        name = control.name()
        named = own.name is not None and space.name == own.name != state.name
        chosen = space is not state and (space is own or named)
        if space == own and (space != state or (chosen and not depends(value_of(bc), [control]))):
            raise ProblemError(
                f"bcs: a DirichletBC is on the space of the control {name}, but bcs are for the "
                f"state. To fix {name} on the boundary, add Bounds({name}, g, g, where=ds) to "
                "constraints; to fix the state, build the condition on the state's space"
            )
    if space != state:
        raise ProblemError("bcs: each DirichletBC must be on the state's space or a .sub(i)")
