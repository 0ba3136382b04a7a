"""Boundary values that are not affine in the controls, as rows ``s (y − g(u))`` of the equation.

Their nodes are unknowns like any others, so no method sees more than a nonlinear equation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from ..declaration.boundary import value_of
from ..declaration.expressions import depends, inputs, slope
from ..linalg.algebra.matrices import Diagonal, Matrix, Sparse, stack
from ..linalg.algebra.vectors import Array
from ..upstream import boundary_path
from .assembly import Assembler, Piece
from .dirichlet import Dirichlet
from .fields import entries, nodal_values, read, subspace, write
from .forms import directions
from .interpolation import linear_map


class _Condition:
    """``g`` is a function of the controls' components ``a``, which ``Eₐ`` takes to its nodes."""

    def __init__(self, assembler: Assembler, dirichlet: Dirichlet, number: int) -> None:
        problem = dirichlet.problem
        self._ranks = assembler.ranks
        bc = problem.bcs[number]
        space = problem.state.function_space()
        self._space = subspace(space, boundary_path(bc))
        own = entries(space, boundary_path(bc))
        self._nodes = np.flatnonzero(dirichlet.owner[own] == number)
        self._rows = Sparse.selection(self._ranks, own[self._nodes], dirichlet.owner.size)
        value = value_of(bc)
        shape = self._space.value_shape
        ones = ufl.as_tensor(np.ones(shape).tolist()) if shape else 1
        components = [
            (u, unit) for u in problem.controls if depends(value, [u]) for unit in directions(u)
        ]

        def to_nodes(control: fd.Function, unit: Expr) -> Piece[Matrix]:
            component = ufl.inner(control, unit) * ones
            maps = [linear_map(assembler, component, u, self._space) for u in problem.controls]
            return assembler.derived(lambda: stack([[E() for E in maps]]).rows(self._nodes), maps)

        self._maps = [to_nodes(*component) for component in components]
        self._first = [slope(value, *component) for component in components]
        self._second = [[slope(g, *component) for component in components] for g in self._first]

    def _at_nodes(self, expression: Expr) -> Array:
        return nodal_values(expression, self._space)[self._nodes]

    def jacobian(self) -> Matrix:
        pairs = zip(self._maps, self._first, strict=True)
        first, *others = (E().scaled(self._at_nodes(g)) for E, g in pairs)
        return self._rows.T @ sum(others, first)

    def hessian(self, adjoint: Array) -> Matrix:
        p = self._rows @ adjoint
        first, *others = (
            E().T @ F().scaled(p * self._at_nodes(g))
            for E, row in zip(self._maps, self._second, strict=True)
            for F, g in zip(self._maps, row, strict=True)
        )
        return sum(others, first)


class BoundaryRows:
    """``adjoint`` is that of the other rows, and so stands for the test function in a form."""

    def __init__(self, assembler: Assembler, dirichlet: Dirichlet, adjoint: fd.Function) -> None:
        self._assembler = assembler
        self._dirichlet = dirichlet
        self._problem = problem = dirichlet.problem
        self._conditions = [_Condition(assembler, dirichlet, n) for n in dirichlet.nonlinear]
        self._sources = {x for n in dirichlet.nonlinear for x in inputs(value_of(problem.bcs[n]))}
        self.mask = np.isin(dirichlet.owner, dirichlet.nonlinear)
        self.scale = 1.0
        self.adjoint = self._whole_adjoint = adjoint
        if self._conditions:
            self.adjoint = rest = fd.Function(adjoint.function_space())
            assembler.define(rest, lambda: write(rest, read(adjoint) * ~self.mask), [adjoint])

    def scale_like(self, operator: Callable[[], Matrix]) -> None:
        """Give the rows the size of those that they replace, so that norms weigh them alike."""
        if self._conditions:
            sizes = np.abs(operator().diagonal()[self.mask])
            self.scale = max(self._assembler.ranks.max(sizes[np.isfinite(sizes)]), 0.0) or 1.0

    def in_residual(self, residual: Piece[Array]) -> Piece[Array]:
        if not self._conditions:
            return residual
        state = self._problem.state

        def compute() -> Array:
            misfit = read(state) - self._dirichlet.applied()
            return np.where(self.mask, self.scale * misfit, residual())

        return self._assembler.piece(compute, {state, *residual.sources, *self._sources})

    def in_jacobian(self, jacobian: Piece[Matrix], by: Sequence[fd.Function]) -> Piece[Matrix]:
        if not self._conditions:
            return jacobian
        by_controls = by[0] is self._problem.controls[0]

        def compute() -> Matrix:
            matrix = jacobian().scaled(1.0 * ~self.mask)
            if by[0] is self._problem.state:
                return matrix + Diagonal(matrix.ranks, self.scale * self.mask)
            for condition in self._conditions if by_controls else ():
                matrix += condition.jacobian().scaled(-self.scale)
            return matrix

        sources = jacobian.sources | self._sources if by_controls else jacobian.sources
        return self._assembler.piece(compute, sources)

    def second_derivatives(self) -> list[Piece[Matrix]]:
        """What the rows add to ``L_uu``."""

        def piece(condition: _Condition) -> Piece[Matrix]:
            return self._assembler.piece(
                lambda: condition.hessian(-self.scale * read(self._whole_adjoint)),
                {self._whole_adjoint, *self._sources},
            )

        return list(map(piece, self._conditions))
