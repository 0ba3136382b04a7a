"""The problem that a user declares."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from types import UnionType
from typing import Any

import firedrake as fd
import ufl

from ..errors import ProblemError
from ..upstream import keep_submesh_maps, require_real_double
from . import boundary, time_validation, validation
from .constraints import Constraint
from .cost import Term, checked_cost, mapped
from .data import Cases
from .expressions import mesh_of
from .loads import with_loads
from .measures import resolve_form
from .shapes.transformation import pulled_back
from .statement import Basis, Statement
from .time import Time


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Problem(Statement):
    """Minimise ``cost`` over ``state`` and ``control``, subject to ``pde == 0`` and the rest.

    Parameters
    ----------
    state
        The Function that solves the equation. Its values are the first guess, and ``solve``
        writes the optimum to it. In forms, take a mixed state apart with ``split(state)``.
    control
        The Function to optimise, or a list of them. A scalar parameter is a Function in
        ``FunctionSpace(mesh, "R", 0)``. The values are the start, and receive the optimum.
        With an ``ocp.Shape`` among them, the attributes hold the forms pulled back to the mesh.
    pde
        The residual, as for ``solve(pde == 0, state)``: a form in the state, the controls and
        one test function. Cofunctions may be added to it.
    cost
        A functional of state and controls. It may hold ``L1``, ``Functional`` and ``at`` terms.
    bcs
        A ``DirichletBC`` on the state, or a list. A value may depend on the controls.
    constraints
        A ``Bounds``, ``NormBound`` or ``IntegralBounds``, or a list of them.
    nullspace
        The Firedrake basis of a singular equation's kernel. The state is kept orthogonal to it.
    transpose_nullspace
        The basis of the transposed operator's kernel, if that is another one, as with advection.
        The residual's part along it is ignored.
    time
        An ``ocp.Time``, for a problem with ``ocp.Dt(state)`` in ``pde``. Then ``cost``, ``L1`` and
        ``IntegralBounds`` are integrated over time, and all else holds at every step.
    initial
        The state at ``t = 0``: a number, Function or expression, which may be affine in the steady
        controls. By default it is zero.
    final_cost
        A functional of the state and the controls at the last time, which is added to the cost.
    steady
        The controls that do not change in time.
    cases
        An ``ocp.Cases``: several loads or experiments, each with a state, that share the controls.
    state_parameters
        The ``solver_parameters`` with which Firedrake solves ``pde == 0``, in time for one step.

    A problem does not change, but its Constants, data Functions and boundary values may, between
    solves.

    Examples
    --------
    Heat a plate towards 1, with a source between 0 and 30:

    >>> V = FunctionSpace(UnitSquareMesh(32, 32), "CG", 1)
    >>> y, u, v = Function(V), Function(V), TestFunction(V)
    >>> problem = ocp.Problem(
    ...     state=y,
    ...     control=u,
    ...     pde=inner(grad(y), grad(v)) * dx - u * v * dx,
    ...     cost=(y - 1) ** 2 * dx + 1e-4 * u**2 * dx,
    ...     bcs=DirichletBC(V, 0, "on_boundary"),
    ...     constraints=ocp.Bounds(u, 0, 30),
    ... )
    >>> ocp.solve(problem).converged
    True
    """

    _cache: dict[str, Any] = field(init=False)  # what solves keep for the next one

    def __init__(
        self,
        state: fd.Function,
        control: fd.Function | Sequence[fd.Function],
        pde: ufl.BaseForm,
        cost: ufl.Form | Term,
        bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = (),
        constraints: Constraint | Sequence[Constraint] | None = (),
        nullspace: Basis | None = None,
        transpose_nullspace: Basis | None = None,
        *,
        time: Time | None = None,
        initial: float | ufl.classes.Expr | None = None,
        final_cost: ufl.Form | Term | None = None,
        steady: fd.Function | Sequence[fd.Function] | None = (),
        cases: Cases | None = None,
        state_parameters: Mapping[str, Any] | None = None,
    ) -> None:
        require_real_double()
        control = list(control) if isinstance(control, list | tuple) else control
        validation.check_unknowns(state, control if isinstance(control, list) else [control])
        for unknown in control if isinstance(control, list) else [control]:
            keep_submesh_maps(mesh_of(unknown))
        equation, loads = validation.checked_equation(pde, state)
        if final_cost is not None:
            final_cost = _resolved(final_cost, "final_cost")
        if state_parameters is not None and not (
            isinstance(state_parameters, Mapping)
            and all(isinstance(k, str) for k in state_parameters)
        ):
            raise ProblemError("state_parameters must be a dict of Firedrake's solver options")
        super().__init__(
            state,
            control,
            with_loads(resolve_form(equation, "pde"), loads),
            _resolved(cost, "cost"),
            _items(bcs, fd.DirichletBC, "bcs", "DirichletBC"),
            _items(constraints, Constraint, "constraints", "constraint"),
            nullspace,
            transpose_nullspace,
            time,
            initial,
            final_cost,
            _items(steady, fd.Function, "steady", "control"),
            cases,
            dict(state_parameters) if state_parameters else None,
        )
        object.__setattr__(self, "_cache", {})
        boundary.resolve_conditions(self)
        time_validation.check_time(self)
        validation.check_problem(self)
        if changes := pulled_back(self):
            parts = {part.name: getattr(self, part.name) for part in fields(Statement)}
            vars(self).clear()  # with what was derived from the user's forms
            vars(self).update(parts | changes, _cache={})

    def __repr__(self) -> str:
        controls = ", ".join(control.name() for control in self.controls)
        constraints = ", ".join(map(str, self.constraints))
        parts = f"state={self.state.name()}, control={controls}, constraints=[{constraints}]"
        parts += f", time={self.time}" if self.time else ""
        parts += f", cases={self.cases}" if self.cases else ""
        return f"Problem({parts})"


def _resolved(cost: ufl.Form | Term, argument: str) -> ufl.Form | Term:
    return mapped(checked_cost(cost, argument), partial(resolve_form, argument=argument))


def _items(given: object, kind: type | UnionType, argument: str, noun: str) -> tuple[Any, ...]:
    items = () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    for item in items:
        if not isinstance(item, kind):
            raise ProblemError(
                f"{argument} must be one {noun} or a list of them, but holds {type(item).__name__}"
            )
    return items
