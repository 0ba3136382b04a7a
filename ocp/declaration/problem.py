"""The problem that a user declares."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import ufl

from ..errors import ProblemError
from . import validation
from .constraints import Constraint, check_functional
from .cost import L1, Cost, as_cost
from .expressions import mesh_of
from .measures import resolve_form, resolve_tag


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Minimise ``cost`` over ``state`` and ``control``, subject to ``pde == 0`` and the rest.

    ``control``, ``bcs`` and ``constraints`` each take one item or a list. ``nullspace`` is the
    Firedrake basis of a singular equation's kernel; the state is kept orthogonal to it.
    A problem does not change, but the Constants and Functions in it may, between solves.
    """

    state: Any
    control: Any
    pde: Any
    cost: Any
    bcs: Any = ()
    constraints: Any = ()
    nullspace: Any = None
    _cache: dict[str, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        if isinstance(self.control, list | tuple):
            put("control", list(self.control))
        validation.check_unknowns(self.state, self.controls)
        put("bcs", _items(self.bcs, fd.DirichletBC, "bcs", "DirichletBC"))
        put("constraints", _items(self.constraints, Constraint, "constraints", "constraint"))
        put("bcs", tuple(self._resolved(bc) for bc in self.bcs))

        validation.check_equation(self.pde, self.state)
        put("pde", sum(self.loads, resolve_form(self.equation, "pde")))
        cost = as_cost(self.cost)
        check_functional(cost.form, "cost")
        form = resolve_form(cost.form, "cost")
        put("cost", Cost(form, cost.sparsity) if cost.sparsity else form)
        validation.check_problem(self)

    def _resolved(self, bc: Any) -> Any:
        if bc.parent_function_space != self.state.function_space():
            raise ProblemError("bcs: each DirichletBC must be on the state's space or a .sub(i)")
        tags = resolve_tag(self.mesh, "facet", bc.sub_domain, "bcs")
        if tags == tuple(bc.sub_domain):
            return bc
        where = tags[0] if len(tags) == 1 else tags
        return fd.DirichletBC(bc.function_space(), bc._original_arg, where)

    @property
    def mesh(self) -> Any:
        return mesh_of(self.state)

    @property
    def controls(self) -> tuple[Any, ...]:
        return tuple(self.control) if isinstance(self.control, list) else (self.control,)

    @property
    def unknowns(self) -> tuple[Any, ...]:
        return (self.state, *self.controls)

    @property
    def equation(self) -> ufl.Form:
        """The integrals of ``pde``."""
        return validation.split_loads(self.pde)[0]

    @property
    def loads(self) -> list[Any]:
        """The Cofunctions in ``pde``, such as point sources, with their factors."""
        return validation.split_loads(self.pde)[1]

    @property
    def smooth_cost(self) -> ufl.Form:
        return as_cost(self.cost).form

    @property
    def sparsity(self) -> tuple[L1, ...]:
        return as_cost(self.cost).sparsity

    def __repr__(self) -> str:
        controls = ", ".join(control.name() for control in self.controls)
        constraints = ", ".join(map(str, self.constraints))
        return (
            f"Problem(state={self.state.name()}, control={controls}, constraints=[{constraints}])"
        )


def _items(given: Any, kind: Any, argument: str, noun: str) -> tuple[Any, ...]:
    items = () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    for item in items:
        if not isinstance(item, kind):
            raise ProblemError(
                f"{argument} must be one {noun} or a list of them, but holds {type(item).__name__}"
            )
    return items
