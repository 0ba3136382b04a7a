"""The same problem on the next coarser mesh, for nested iteration.

In time it has half the steps, if there are enough.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.dag_traverser import DAGTraverser

from .. import upstream
from ..declaration.boundary import picks_own_nodes, value_of
from ..declaration.constraints import Bounds, Constraint, IntegralBounds
from ..declaration.cost import L1, Term, as_cost, mapped
from ..declaration.data import Cases, Data, Holder, is_one_value, shares_values
from ..declaration.elements import is_mixed
from ..declaration.expressions import (
    Symbolic,
    descend,
    has_operator,
    inputs,
    locate,
    mesh_of,
)
from ..declaration.loads import split_loads
from ..declaration.measures import resolve_form
from ..declaration.problem import Problem
from ..declaration.rates import placeholder, placeholders_in
from ..declaration.statement import Basis, Statement
from ..declaration.time import Time
from ..linalg.algebra.vectors import Array, Ranks
from ..upstream import Space
from . import transfer
from .fields import read, size, spans, write
from .nullspaces import null_functions

SYMBOLIC_PARTS = ("function", "expression", "form", "lower", "upper")  # of the constraints
FEWEST_STEPS = 8  # fewer would misplace the active sets in time, and save little
SAME_DOMAIN = 1e-3  # how far, over the domain's size, two levels' common vertices may lie apart


class _Mover(DAGTraverser):
    """Rebuilds expressions on another mesh."""

    def __init__(self, mesh: fd.MeshGeometry, functions: dict[fd.Function, fd.Function]) -> None:
        super().__init__()
        self.mesh = mesh
        self.functions = functions

    def process(self, node: ufl.classes.Expr) -> ufl.classes.Expr:
        if isinstance(node, fd.Function):
            return self.functions[node]
        if isinstance(node, ufl.Argument):
            return fd.Argument(space_on(self.mesh, node.function_space()), node.number())
        if isinstance(node, ufl.classes.GeometricQuantity):
            return type(node)(self.mesh)
        return self.reuse_if_untouched(node)

    def move(self, thing: Symbolic) -> Symbolic:
        if isinstance(thing, Term):
            return as_cost(thing).mapped(self.move, self.move)
        if isinstance(thing, ufl.Form):
            return ufl.Form(
                [i.reconstruct(self(i.integrand()), domain=self.mesh) for i in thing.integrals()]
            )
        return self(thing) if isinstance(thing, ufl.classes.Expr) else thing


def space_on(mesh: fd.MeshGeometry, space: Space) -> Space:
    if is_mixed(space):
        return fd.MixedFunctionSpace([space_on(mesh, part) for part in space])
    plain = fd.FunctionSpace(mesh, space.ufl_element())
    return fd.RestrictedFunctionSpace(plain, space.boundary_set) if space.boundary_set else plain


def _parts(constraint: Constraint) -> dict[str, Symbolic]:
    """A constraint's forms and expressions, but for a ``.sub(i)``, which no form may hold."""
    parts = {n: getattr(constraint, n) for n in SYMBOLIC_PARTS if hasattr(constraint, n)}
    if isinstance(constraint, IntegralBounds):
        parts["form"] = mapped(constraint.form, partial(resolve_form, argument=str(constraint)))
    if isinstance(own := parts.get("function"), fd.Function) and not placeholders_in(own):
        del parts["function"]
    return parts


def _expressions(problem: Statement) -> list[Symbolic]:
    found = [split_loads(problem.pde)[0], problem.cost, *map(value_of, problem.bcs)]
    found += [
        problem.initial,
        problem.final_cost,
        *(term.weight for term in as_cost(problem.cost).sparsity),
    ]
    found += [problem.time.t] if problem.time else []
    return found + [x for c in problem.constraints for x in _parts(c).values()]


def _functions(problem: Statement) -> list[fd.Function]:
    """In order of creation, which keeps the coarse forms' signatures and so their kernels."""
    found = set(problem.unknowns).union(*map(inputs, _expressions(problem)))
    return sorted((f for f in found if isinstance(f, fd.Function)), key=lambda f: f.count())


def can_coarsen(problem: Statement) -> bool:
    mesh = problem.mesh
    parent = transfer.coarser(mesh)
    if (
        parent is None
        or problem.loads
        or any(map(has_operator, _expressions(problem)))
        or any(map(picks_own_nodes, problem.bcs))
    ):
        return False
    functions = [mesh.coordinates, *_functions(problem), *null_functions(problem)]
    if not all(mesh_of(f) is mesh and transfer.transferable(f.function_space()) for f in functions):
        return False
    holders = {holder for holder in problem.holders if isinstance(holder, fd.Function)}
    if any(f is not holder and shares_values(f, holder) for f in functions for holder in holders):
        return False  # a part's twin would not share the values of the whole's
    # If only this level's coordinates were moved, the coarser mesh is another domain.
    ranks = Ranks(mesh.comm)
    coarse = read(parent.coordinates)
    if mesh.coordinates.ufl_element() != parent.coordinates.ufl_element():
        return False
    if upstream.is_discontinuous(mesh.coordinates.function_space()):
        return True
    moved = transfer.inject(read(mesh.coordinates), mesh.coordinates.function_space()) - coarse
    return ranks.max(np.abs(moved)) <= SAME_DOMAIN * (ranks.max(coarse) - ranks.min(coarse))


class Coarsened:
    """``problem`` is ``fine`` one level down; ``update`` brings the data along."""

    def __init__(self, fine: Statement) -> None:
        self.fine = fine
        self._boundary_values = [value_of(bc) for bc in fine.bcs]
        mesh = transfer.coarser(fine.mesh)
        self._twins: dict[fd.Function, fd.Function] = {}
        twins = self._twins
        for f in _functions(fine):
            if hasattr(f, "stands_for"):
                twins[f] = placeholder(twins[f.stands_for[0]], f.stands_for[1])
            else:
                twins[f] = fd.Function(space_on(mesh, f.function_space()), name=f.name())
        self.update()
        move = _Mover(mesh, twins).move
        state = twins[fine.state]
        cost = as_cost(fine.cost)
        self._stride = _stride(fine)

        def piece(function: fd.Function) -> fd.Function:
            root, path = locate(function, fine.unknowns) or (None, ())
            return descend(twins[root], path)

        def moved(constraint: Constraint) -> Constraint:
            changes: dict[str, Any] = {n: move(part) for n, part in _parts(constraint).items()}
            if isinstance(constraint, Bounds) and "function" not in changes:
                changes["function"] = piece(constraint.function)
            return replace(constraint, **changes)

        self.problem = Problem(
            state=state,
            control=[twins[control] for control in fine.controls],
            pde=move(split_loads(fine.pde)[0]),
            cost=replace(
                cost.mapped(move, move),
                sparsity=tuple(L1(piece(t.control), move(t.weight)) for t in cost.sparsity),
                priors=tuple(term.moved(move) for term in cost.priors),
            ),
            bcs=[
                fd.DirichletBC(
                    descend(state.function_space(), upstream.boundary_path(bc)),
                    move(value_of(bc)),
                    bc.sub_domain,
                )
                for bc in fine.bcs
            ],
            constraints=[moved(constraint) for constraint in fine.constraints],
            nullspace=_basis_on(fine.nullspace, state.function_space()),
            transpose_nullspace=_basis_on(fine.transpose_nullspace, state.function_space()),
            time=self._time(fine.time) if fine.time else None,
            initial=move(fine.initial),
            final_cost=move(fine.final_cost),
            steady=[twins[control] for control in fine.steady],
            cases=self._cases(fine.cases) if fine.cases else None,
            state_parameters=None if transfer.coarser(mesh) is None else fine.state_parameters,
        )

    def _present(self, data: Data | None) -> dict[Holder, Holder]:
        """The coarse holder for each that the coarse forms may hold."""
        found = {h: h if isinstance(h, fd.Constant) else self._twins.get(h) for h in data or ()}
        return {holder: twin for holder, twin in found.items() if twin is not None}

    def _value(self, value: Any, twin: Holder) -> Any:
        if isinstance(value, fd.Function) and isinstance(twin, fd.Function):
            return write(fd.Function(twin.function_space()), _injected(value))
        return value

    def _in_steps(self, values: Sequence[Any], twin: Holder) -> list[Any]:
        kept = range(len(values) - 1, -1, -self._stride)
        return [self._value(values[k], twin) for k in reversed(kept)]

    def _time(self, time: Time) -> Time:
        t = self._twins[time.t] if isinstance(time.t, fd.Function) else time.t
        holders = self._present(time.data)
        data = {twin: self._in_steps((time.data or {})[h], twin) for h, twin in holders.items()}
        times = time.times[:: self._stride]
        return Time(t, order=time.order, data=data, times=times, scheme=time.scheme)

    def _cases(self, cases: Cases) -> Cases:
        # The coarse forms may hold none of the keys, and there must be one.
        data: dict[Holder, list[Any]] = {fd.Constant(0.0): list(range(cases.count))}
        for holder, twin in self._present(cases.data).items():
            data[twin] = [
                self._value(own, twin) if is_one_value(holder, own) else self._in_steps(own, twin)
                for own in cases.data[holder]
            ]
        return Cases(data, cases.shares.tolist())

    def is_current(self) -> bool:
        """Whether no list of data can have changed, and the boundary values are those moved."""
        fine = self.fine
        listed = fine.cases or fine.changing_data
        return not listed and self._boundary_values == [value_of(bc) for bc in fine.bcs]

    def update(self) -> None:
        for function, twin in self._twins.items():
            write(twin, _injected(function))

    def prolong_field(self, values: Array, coarse: Space, fine: Space, steps: int) -> Array:
        """Columns in runs of ``steps``. It is linear in time, and constant before the first."""
        columns = int(Ranks(coarse.comm).sum(values.size) / Ranks(coarse.comm).sum(size(coarse)))
        history = values.reshape(-1, columns).T
        found = np.array([_prolonged(column, coarse, fine) for column in history])
        found = found.reshape(columns // steps, steps, size(fine))
        if steps > 1 and self._stride > 1:
            found = found.repeat(2, axis=1)
            found[:, 2::2] = (found[:, 1:-1:2] + found[:, 3::2]) / 2
        return found.transpose(2, 0, 1).ravel()


def _injected(function: fd.Function) -> Array:
    fields = function.subfunctions
    return np.concatenate([transfer.inject(read(own), own.function_space()) for own in fields])


def _prolonged(values: Array, coarse: Space, fine: Space) -> Array:
    fields = zip(spans(coarse), coarse, fine, strict=True)
    return np.concatenate([transfer.prolong(values[span].copy(), *own) for span, *own in fields])


def _stride(problem: Statement) -> int:
    """2 if the coarse problem can have every other step."""
    time = problem.time
    if time is None or time.steps % 2 or time.steps < 2 * FEWEST_STEPS:
        return 1
    return 2 if all(time.step_at(instant) % 2 for instant in problem.instants) else 1


def _basis_on(basis: Basis | None, space: Space) -> Basis | None:
    if isinstance(basis, fd.MixedVectorSpaceBasis):
        parts = [_basis_on(part, space.sub(i)) or space.sub(i) for i, part in enumerate(basis)]
        return fd.MixedVectorSpaceBasis(space, parts)
    if not isinstance(basis, fd.VectorSpaceBasis):
        return None
    functions, constant = upstream.basis_vectors(basis)
    vectors = [
        write(fd.Function(space), transfer.inject(read(f), f.function_space())) for f in functions
    ]
    return fd.VectorSpaceBasis(vectors, constant=constant, comm=space.comm)
