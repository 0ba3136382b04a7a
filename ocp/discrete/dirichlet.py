"""Dirichlet conditions: their nodes, and the values that are data or affine in the controls."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from ..declaration.boundary import value_of
from ..declaration.expressions import depends, is_affine
from ..declaration.statement import Statement
from ..errors import ProblemError
from ..linalg.algebra.matrices import Matrix, Sparse, stack
from ..linalg.algebra.vectors import Array
from ..upstream import boundary_path
from .assembly import Assembler
from .fields import entries, read, restricted_entries, size, subspace
from .interpolation import linear_map


class Dirichlet:
    """Where conditions overlap, as at a corner, the later one holds, as in Firedrake.

    The nodes that a restricted space leaves out, and no condition sets, keep the state's values.
    Those of the ``nonlinear`` conditions are not in ``mask``: see ``boundary_rows``.
    """

    def __init__(self, assembler: Assembler, problem: Statement) -> None:
        self.problem = problem
        self.ranks = assembler.ranks
        space = problem.state.function_space()
        marks = fd.Function(space)
        for number, bc in enumerate(problem.bcs):
            if not self.ranks.any(len(bc.nodes)):
                raise ProblemError(
                    f"bcs: the condition on {bc.sub_domain} is empty: the space has no nodes there"
                )
            bc.set(marks, number + 1.0)
        self.owner = read(marks).astype(np.int32) - 1  # the condition that sets each entry
        affine = [is_affine(value_of(bc), problem.controls) for bc in problem.bcs]
        self.nonlinear = [number for number, own in enumerate(affine) if not own]
        self.mask = (self.owner >= 0) | restricted_entries(space)
        self.mask &= ~np.isin(self.owner, self.nonlinear)
        self._maps = {
            (number, control): linear_map(
                assembler, value_of(bc), control, subspace(space, boundary_path(bc))
            )
            for number, bc in enumerate(problem.bcs)
            for control in problem.controls
            if affine[number] and depends(value_of(bc), [control])
        }
        self.lift = assembler.derived(self._lift, self._maps.values())

    def _lift(self) -> Matrix:
        """The derivative of the state's Dirichlet entries with respect to the controls."""
        states = self.mask.size
        columns = {
            u: Matrix(self.ranks, (states, size(u.function_space()))) for u in self.problem.controls
        }
        for (number, control), linear in self._maps.items():
            path = boundary_path(self.problem.bcs[number])
            own = entries(self.problem.state.function_space(), path)
            block = linear().scaled(self.owner[own] == number)
            if path:
                block = Sparse.selection(self.ranks, own, states).T @ block
            columns[control] += block.pruned() if isinstance(block, Sparse) else block
        return stack([list(columns.values())])

    def applied(self) -> Array:
        """The values of all conditions for what the controls now hold, and zero elsewhere."""
        function = fd.Function(self.problem.state.function_space())
        for bc in self.problem.bcs:
            bc.apply(function)
        return read(function)

    def values(self, state: Array) -> Array:
        """The entries in ``mask``, from the conditions or else from ``state``; zero elsewhere."""
        return np.where(self.mask, np.where(self.owner < 0, state, self.applied()), 0.0)
