"""The same problem on the next coarser mesh, for nested iteration."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.dag_traverser import DAGTraverser

from .. import upstream
from ..declaration.boundary import picks_own_nodes, value_of
from ..declaration.constraints import Bounds, Constraint, IntegralBounds
from ..declaration.cost import L1, Cost
from ..declaration.elements import is_mixed
from ..declaration.expressions import (
    Symbolic,
    descend,
    has_operator,
    inputs,
    is_real,
    locate,
    mesh_of,
)
from ..declaration.measures import resolve_form
from ..declaration.problem import Problem
from ..declaration.statement import Basis, Statement
from ..linalg.algebra.vectors import Array, Ranks
from ..upstream import Space
from . import transfer
from .fields import read, spans, write
from .nullspaces import null_functions

SYMBOLIC_PARTS = ("function", "expression", "form", "lower", "upper")  # of the constraints
SAME_DOMAIN = 1e-3  # how far, over the domain's size, two levels' common vertices may lie apart


class _Mover(DAGTraverser):
    """Rebuilds expressions on another mesh."""

    def __init__(self, mesh: fd.MeshGeometry, functions: dict[fd.Function, fd.Function]) -> None:
        super().__init__()
        self.mesh, self.functions = mesh, functions

    def process(self, node: ufl.classes.Expr) -> ufl.classes.Expr:
        if isinstance(node, fd.Function):
            return self.functions[node]
        if isinstance(node, ufl.Argument):
            return fd.Argument(space_on(self.mesh, node.function_space()), node.number())
        if isinstance(node, ufl.classes.GeometricQuantity):
            return type(node)(self.mesh)
        return self.reuse_if_untouched(node)

    def move(self, thing: Symbolic) -> Symbolic:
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
        parts["form"] = resolve_form(constraint.form, str(constraint))
    if isinstance(parts.get("function"), fd.Function):
        del parts["function"]
    return parts


def _expressions(problem: Statement) -> list[Symbolic]:
    found = [problem.equation, problem.smooth_cost, *map(value_of, problem.bcs)]
    found += [problem.initial, problem.final_cost, *(term.weight for term in problem.sparsity)]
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
    # If only this level's coordinates were moved, the coarser mesh is another domain.
    ranks, coarse = Ranks(mesh.comm), read(parent.coordinates)
    if mesh.coordinates.ufl_element() != parent.coordinates.ufl_element():
        return False
    if upstream.is_discontinuous(mesh.coordinates.function_space()):
        return True
    moved = transfer.inject(read(mesh.coordinates), mesh.coordinates.function_space()) - coarse
    return ranks.max(np.abs(moved)) <= SAME_DOMAIN * (ranks.max(coarse) - ranks.min(coarse))


class Coarsened:
    """``problem`` is ``fine`` one level down; ``update`` brings the data along."""

    def __init__(self, fine: Statement) -> None:
        self.fine, self._boundary_values = fine, [value_of(bc) for bc in fine.bcs]
        mesh = transfer.coarser(fine.mesh)
        self._twins = twins = {
            f: fd.Function(space_on(mesh, f.function_space()), name=f.name())
            for f in _functions(fine)
        }
        self.update()
        move = _Mover(mesh, twins).move
        state = twins[fine.state]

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
            pde=move(fine.equation),
            cost=Cost(
                move(fine.smooth_cost),
                tuple(L1(piece(t.control), move(t.weight)) for t in fine.sparsity),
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
            **self._in_time(move),
        )

    def _in_time(self, move: Callable[[Symbolic], Symbolic]) -> dict[str, Any]:
        """The arguments that only a time-dependent problem has."""
        return {}

    def is_current(self) -> bool:
        """Whether the fine problem's boundary values are still the expressions that were moved."""
        return self._boundary_values == [value_of(bc) for bc in self.fine.bcs]

    def update(self) -> None:
        for function, twin in self._twins.items():
            values = read(function)
            write(
                twin,
                values if is_real(twin) else transfer.inject(values, function.function_space()),
            )

    def prolong_field(self, values: Array, coarse: Space, fine: Space) -> Array:
        return transfer.prolong(values, coarse, fine)

    def prolong(self, z: Array) -> Array:
        """A coarse iterate as a fine one."""
        fine, coarse = (
            [f.function_space() for f in (*problem.unknowns, problem.state)]
            for problem in (self.fine, self.problem)
        )
        parts = zip(spans(coarse), coarse, fine, strict=True)
        return np.concatenate([transfer.prolong(z[span], old, new) for span, old, new in parts])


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
