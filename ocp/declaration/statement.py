"""The parts of a problem, as plain data. ``Problem`` adds their validation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
import ufl

from .constraints import Bounds, Constraint, NormBound
from .cost import L1, Cost, as_cost
from .elements import field_space, is_nodal
from .expressions import locate, mesh_of
from .loads import Load, split_loads
from .time import Time, rates_in

Basis: TypeAlias = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis


@dataclass(frozen=True, eq=False, repr=False)
class Statement:
    state: fd.Function
    control: fd.Function | Sequence[fd.Function]
    pde: ufl.BaseForm
    cost: ufl.Form | Cost | L1
    bcs: tuple[fd.DirichletBC, ...]
    constraints: tuple[Constraint, ...]
    nullspace: Basis | None
    transpose_nullspace: Basis | None
    time: Time | None
    initial: float | ufl.classes.Expr | None
    final_cost: ufl.Form | None
    steady: tuple[fd.Function, ...]

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The mesh of the state and the controls."""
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
    def equation(self) -> ufl.Form:
        """The integrals of ``pde``."""
        return split_loads(self.pde)[0]

    @property
    def loads(self) -> list[Load]:
        """The Cofunctions in ``pde``, such as point sources, with their factors."""
        return split_loads(self.pde)[1]

    @property
    def smooth_cost(self) -> ufl.Form:
        """The integrals of ``cost``."""
        return as_cost(self.cost).form

    @property
    def sparsity(self) -> tuple[L1, ...]:
        """The ``L1`` terms of ``cost``."""
        return as_cost(self.cost).sparsity

    @cached_property
    def rate(self) -> fd.Function | None:
        """The Function that stands for ``Dt(state)`` in ``pde``, if that holds it."""
        return next(iter(rates_in(self.equation)), None)

    @property
    def final_form(self) -> ufl.Form:
        """``final_cost``, or an empty form."""
        return ufl.Form([]) if self.final_cost is None else self.final_cost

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
