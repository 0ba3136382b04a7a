"""The parts of a problem, as plain data. ``Problem`` adds their validation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import firedrake as fd
import ufl

from .. import upstream
from .constraints import Bounds, Constraint, IntegralBounds, NormBound
from .cost import L1, Cost, Term, as_cost
from .data import Cases, Holder, is_one_value, shares_values
from .elements import field_space, is_nodal
from .expressions import depends, inputs, integrals_of, locate, mesh_of
from .loads import Load, split_loads
from .measures import resolve_form
from .rates import RATE, placeholders_in
from .schemes import Rewrite
from .time import Time

Basis: TypeAlias = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis


@dataclass(frozen=True)
class Shaped:
    """What a problem with a ``Shape`` was pulled back from, and what was added to its cost."""

    shape: fd.Function
    declared: Statement  # the user's own forms, which hold on the moved mesh
    weight: fd.Function  # of the distortion, in each cell; each solve sets it
    size: fd.Constant  # of the domain
    quality: ufl.Form


@dataclass(frozen=True, eq=False, repr=False)
class Statement:
    state: fd.Function
    control: fd.Function | Sequence[fd.Function]
    pde: ufl.BaseForm
    cost: ufl.Form | Term
    bcs: tuple[fd.DirichletBC, ...]
    constraints: tuple[Constraint, ...]
    nullspace: Basis | None
    transpose_nullspace: Basis | None
    time: Time | None
    initial: float | ufl.classes.Expr | None
    final_cost: ufl.Form | Term | None
    steady: tuple[fd.Function, ...]
    cases: Cases | None
    state_parameters: Mapping[str, Any] | None
    shaped: Shaped | None = None

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The mesh of the state."""
        return mesh_of(self.state)

    @property
    def controls(self) -> tuple[fd.Function, ...]:
        """``control`` as a tuple, also if there is only one."""
        return tuple(self.control) if isinstance(self.control, list) else (self.control,)

    @property
    def unknowns(self) -> tuple[fd.Function, ...]:
        """The state, then the controls."""
        return (self.state, *self.controls)

    @property
    def holders(self) -> list[Holder]:
        """The Functions and Constants whose values differ between steps or cases."""
        found = [] if self.time is None else [self.time.t, *(self.time.data or ())]
        return found + list(self.cases.data if self.cases else ())

    @property
    def changing_data(self) -> list[Holder]:
        """The holders, other than ``t``, whose values change in time."""
        found = list(self.time.data or ()) if self.time else []
        for holder, values in (self.cases.data if self.cases else {}).items():
            if not all(is_one_value(holder, value) for value in values):
                found.append(holder)
        return found

    @cached_property
    def _rewrite(self) -> Rewrite | None:
        if self.time is None:
            return None
        controls = [control for control in self.controls if not self.is_steady(control)]
        pde = split_loads(self.pde)[0]
        return Rewrite(self.time, self.state, controls, self.changing_data, pde)

    @cached_property
    def equation(self) -> ufl.Form:
        """The integrals of ``pde``, as they hold in one step."""
        form = split_loads(self.pde)[0]
        return self._rewrite.over_step(form) if self._rewrite else form

    @cached_property
    def loads(self) -> list[Load]:
        """The Cofunctions in ``pde``, such as point sources, with their factors."""
        loads = split_loads(self.pde)[1]
        if rewrite := self._rewrite:
            return [Load(rewrite.over_step(weight), cofunction) for weight, cofunction in loads]
        return loads

    @cached_property
    def objective(self) -> Cost:
        """``cost`` and ``final_cost``, in the forms of one step."""
        cost = as_cost(self.cost)
        rewrite = self._rewrite
        if rewrite is None:
            return cost
        instants = list(cost.instants)
        if self.final_cost is not None:
            instants.append((rewrite.time.end, as_cost(self.final_cost)))
        return replace(
            cost.running.mapped(rewrite.over_step, rewrite.over_step),
            sparsity=tuple(
                L1(term.control, rewrite.over_step(term.weight)) for term in cost.sparsity
            ),
            instants=tuple((time, part.mapped(rewrite.at_end)) for time, part in instants),
            priors=cost.priors,
        )

    def integral(self, constraint: IntegralBounds) -> Cost:
        """What ``constraint`` bounds, in the forms of one step."""
        total = as_cost(constraint.form).mapped(partial(resolve_form, argument=str(constraint)))
        return total.mapped(self._rewrite.at_end) if self._rewrite else total

    @property
    def instants(self) -> list[float]:
        """The times of all ``at`` terms."""
        bounded = [c.form for c in self.constraints if isinstance(c, IntegralBounds)]
        return [time for term in (self.cost, *bounded) for time, _ in as_cost(term).instants]

    def integrals(self) -> list[ufl.Integral]:
        """All those of one step."""
        bounded = [self.integral(c) for c in self.constraints if isinstance(c, IntegralBounds)]
        return [i for part in (self.equation, self.objective, *bounded) for i in integrals_of(part)]

    def expression(self, constraint: Bounds | NormBound) -> ufl.classes.Expr:
        """What ``constraint`` bounds at each of its points, in one step."""
        own = constraint.function if isinstance(constraint, Bounds) else constraint.expression
        return self._rewrite.at_end(own) if self._rewrite else own

    def mesh_for(self, constraint: Bounds | NormBound) -> fd.MeshGeometry:
        """The mesh on which ``constraint`` holds: that of its first unknown."""
        if found := self.bounded(constraint):
            return mesh_of(found[0])
        expression = self.expression(constraint)
        variables = *self.unknowns, *placeholders_in(expression)
        return next((mesh_of(f) for f in variables if depends(expression, [f])), self.mesh)

    @property
    def smooth_cost(self) -> ufl.Form:
        """The plain integrals of ``cost``."""
        return self.objective.form

    @property
    def sparsity(self) -> tuple[L1, ...]:
        """The ``L1`` terms of ``cost``."""
        return self.objective.sparsity

    @property
    def final_form(self) -> ufl.Form:
        """The plain integrals that count at one time, such as those of ``final_cost``."""
        return sum((part.form for _, part in self.objective.instants), ufl.Form([]))

    @cached_property
    def placeholders(self) -> list[fd.Function]:
        """The Functions that stand for rates and for earlier states. See ``placeholders_in``."""
        parts = [self.equation, self.objective]
        for c in self.constraints if self.time else ():
            parts.append(self.integral(c) if isinstance(c, IntegralBounds) else self.expression(c))
        found = {function for part in parts for function in placeholders_in(part)}
        return sorted(found, key=lambda function: function.count())

    @property
    def variables(self) -> tuple[fd.Function, ...]:
        """The Functions in a step's forms that depend on the unknowns."""
        return (*self.unknowns, *self.placeholders)

    @property
    def rate(self) -> fd.Function | None:
        """The Function that stands for ``Dt(state)``, if a form holds it."""
        of_state = (f for f in self.placeholders if f.stands_for[0] is self.state)
        return next((f for f in of_state if f.stands_for[1] == RATE), None)

    def data(self) -> list[Holder | fd.Cofunction]:
        """The Functions and Constants whose values the problem reads."""
        parts = [split_loads(self.pde)[0], self.cost, self.final_cost, self.initial]
        parts += [upstream.boundary_value(bc) for bc in self.bcs]
        parts += [term.weight for term in as_cost(self.cost).sparsity]
        parts += [part for constraint in self.constraints for part in vars(constraint).values()]
        parts += [load.weight for load in self.loads]
        found = set().union(*map(inputs, parts), (load.cofunction for load in self.loads))
        found = {f for f in found if not any(shares_values(f, own) for own in self.variables)}
        return sorted(found, key=lambda source: (isinstance(source, fd.Constant), source.count()))

    def is_steady(self, control: fd.Function) -> bool:
        return any(control is own for own in self.steady)

    def bounded(self, constraint: Constraint) -> tuple[fd.Function, tuple[int, ...]] | None:
        """The unknown, and the ``.sub(i)`` of it, whose own entries ``constraint`` bounds.

        It is None for a constraint on anything else, such as an expression or an integral.
        """
        found = isinstance(constraint, Bounds) and locate(constraint.function, self.unknowns)
        if not found:
            return None
        return found if is_nodal(field_space(found[0].function_space(), found[1])) else None

    def kind_of(self, constraint: Constraint) -> str:
        """The constraint's class, as a method's ``handles`` names it."""
        if not isinstance(constraint, Bounds):
            return "NormBound" if isinstance(constraint, NormBound) else "IntegralBounds"
        if (found := self.bounded(constraint)) is None:
            return "mixed bounds"
        return "state bounds" if found[0] is self.state else "control bounds"

    @property
    def features(self) -> list[str]:
        """What a method must handle: the kinds of constraint, and ``"L1"``."""
        kinds = [*map(self.kind_of, self.constraints), *["L1"] * bool(self.sparsity)]
        return list(dict.fromkeys(kinds))
