"""The same problem on the next coarser mesh, for nested iteration."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.dag_traverser import DAGTraverser

from ..declaration.constraints import Bounds, IntegralBounds
from ..declaration.cost import L1, Cost
from ..declaration.expressions import descend, inputs, is_real, locate, mesh_of, nodes
from ..declaration.measures import resolve_form
from ..declaration.problem import Problem
from ..linalg.algebra.vectors import Array, Ranks
from . import transfer
from .fields import read, spans, write


class _Mover(DAGTraverser):
    """Rebuilds expressions on another mesh."""

    def __init__(self, mesh: Any, functions: dict[Any, Any]) -> None:
        super().__init__()
        self.mesh, self.functions = mesh, functions

    def process(self, node: Any) -> Any:
        if isinstance(node, fd.Function):
            return self.functions[node]
        if isinstance(node, ufl.Argument):
            return fd.Argument(space_on(self.mesh, node.function_space()), node.number())
        if isinstance(node, ufl.classes.GeometricQuantity):
            return type(node)(self.mesh)
        return self.reuse_if_untouched(node)

    def move(self, thing: Any) -> Any:
        if isinstance(thing, ufl.Form):
            return ufl.Form(
                [i.reconstruct(self(i.integrand()), domain=self.mesh) for i in thing.integrals()]
            )
        return self(thing) if isinstance(thing, ufl.classes.Expr) else thing


def space_on(mesh: Any, space: Any) -> Any:
    if len(space) > 1:
        return fd.MixedFunctionSpace([space_on(mesh, part) for part in space])
    return fd.FunctionSpace(mesh, space.ufl_element())


def _expressions(problem: Problem) -> list[Any]:
    found = [problem.equation, problem.smooth_cost, *(bc._original_arg for bc in problem.bcs)]
    for constraint in problem.constraints:
        found += [
            getattr(constraint, name, None) for name in ("lower", "upper", "expression", "form")
        ]
    return found


def _functions(problem: Problem) -> list[Any]:
    """In order of creation, which keeps the coarse forms' signatures and so their kernels."""
    found = set(problem.unknowns).union(*map(inputs, _expressions(problem)))
    return sorted((f for f in found if isinstance(f, fd.Function)), key=lambda f: f.count())


def _null_vectors(basis: Any) -> list[Any]:
    parts = basis if isinstance(basis, fd.MixedVectorSpaceBasis) else [basis]
    return [v for part in parts if isinstance(part, fd.VectorSpaceBasis) for v in part._vecs]


def can_coarsen(problem: Problem) -> bool:
    mesh = problem.mesh
    parent = transfer.coarser(mesh)
    operators = ufl.classes.BaseFormOperator
    if (
        parent is None
        or problem.loads
        or any(isinstance(n, operators) for thing in _expressions(problem) for n in nodes(thing))
    ):
        return False
    functions = [mesh.coordinates, *_functions(problem), *_null_vectors(problem.nullspace)]
    if not all(mesh_of(f) is mesh and transfer.transferable(f.function_space()) for f in functions):
        return False
    # If only this level's coordinates were moved, the coarser mesh is another domain.
    ranks, coarse = Ranks(mesh.comm), read(parent.coordinates)
    if mesh.coordinates.ufl_element() != parent.coordinates.ufl_element():
        return False
    if mesh.coordinates.function_space().finat_element.is_dg():
        return True
    moved = transfer.inject(read(mesh.coordinates), mesh.coordinates.function_space()) - coarse
    return ranks.max(np.abs(moved)) <= 1e-3 * (ranks.max(coarse) - ranks.min(coarse))


class Coarsened:
    """``problem`` is ``fine`` one level down; ``update`` brings the data along."""

    def __init__(self, fine: Problem) -> None:
        self.fine = fine
        mesh = transfer.coarser(fine.mesh)
        self._twins = twins = {
            f: fd.Function(space_on(mesh, f.function_space()), name=f.name())
            for f in _functions(fine)
        }
        self.update()
        move = _Mover(mesh, twins).move
        state = twins[fine.state]

        def piece(function: Any) -> Any:
            root, path = locate(function, fine.unknowns) or (None, ())
            return descend(twins[root], path)

        def moved(constraint: Any) -> Any:
            names = [n for n in ("lower", "upper", "expression") if hasattr(constraint, n)]
            changes = {name: move(getattr(constraint, name)) for name in names}
            if isinstance(constraint, Bounds):
                changes["function"] = piece(constraint.function)
            if isinstance(constraint, IntegralBounds):
                changes["form"] = move(resolve_form(constraint.form, str(constraint)))
            return replace(constraint, **changes)

        self.problem = Problem(
            state=state,
            control=[twins[control] for control in fine.controls],
            pde=move(fine.equation),
            cost=Cost(
                move(fine.smooth_cost), tuple(L1(piece(t.control), t.weight) for t in fine.sparsity)
            ),
            bcs=[
                fd.DirichletBC(
                    descend(state.function_space(), bc._indices),
                    move(bc._original_arg),
                    bc.sub_domain[0] if isinstance(bc.sub_domain[0], str) else bc.sub_domain,
                )
                for bc in fine.bcs
            ],
            constraints=[moved(constraint) for constraint in fine.constraints],
            nullspace=_basis_on(fine.nullspace, state.function_space()),
        )

    def update(self) -> None:
        for function, twin in self._twins.items():
            values = read(function)
            write(
                twin,
                values if is_real(twin) else transfer.inject(values, function.function_space()),
            )

    def prolong(self, z: Array) -> Array:
        """A coarse iterate as a fine one."""
        fine, coarse = (
            [f.function_space() for f in (*problem.unknowns, problem.state)]
            for problem in (self.fine, self.problem)
        )
        parts = zip(spans(coarse), coarse, fine, strict=True)
        return np.concatenate([transfer.prolong(z[span], old, new) for span, old, new in parts])


def _basis_on(basis: Any, space: Any) -> Any:
    if isinstance(basis, fd.MixedVectorSpaceBasis):
        parts = [_basis_on(part, space.sub(i)) or space.sub(i) for i, part in enumerate(basis)]
        return fd.MixedVectorSpaceBasis(space, parts)
    if not isinstance(basis, fd.VectorSpaceBasis):
        return None
    vectors = [
        write(fd.Function(space), transfer.inject(read(v), v.function_space())) for v in basis._vecs
    ]
    return fd.VectorSpaceBasis(vectors, constant=basis._constant, comm=space.comm)
