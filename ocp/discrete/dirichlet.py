"""Dirichlet conditions, whose values are data or affine in the controls."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from ..declaration.expressions import depends
from ..declaration.problem import Problem
from ..errors import ProblemError
from ..linalg.algebra.matrices import Matrix, Sparse, stack
from ..linalg.algebra.vectors import Array
from .assembly import Assembler
from .fields import entries, read, size, standalone


class Dirichlet:
    """Where conditions overlap, as at a corner, the later one holds, as in Firedrake."""

    def __init__(self, assembler: Assembler, problem: Problem) -> None:
        self.problem, self.ranks = problem, assembler.ranks
        space = problem.state.function_space()
        owner = np.full(size(space), -1)
        self._entries = [entries(space, bc._indices) for bc in problem.bcs]
        for number, (bc, own) in enumerate(zip(problem.bcs, self._entries, strict=True)):
            own = own.reshape(-1, bc.function_space().block_size)
            nodes = bc.nodes[bc.nodes < len(own)]
            if not self.ranks.count(np.ones(nodes.size)):
                raise ProblemError(
                    f"bcs: the condition on {bc.sub_domain} is empty: the space has no nodes there"
                )
            owner[own[nodes]] = number
        self.mask, self._owner = owner >= 0, owner
        self._maps = {
            (number, control): assembler.linear_map(
                bc._original_arg, control, standalone(bc.function_space())
            )
            for number, bc in enumerate(problem.bcs)
            for control in problem.controls
            if depends(bc._original_arg, [control])
        }
        self.lift = assembler.derived(self._lift, self._maps.values())

    def _lift(self) -> Matrix:
        """The derivative of the state's Dirichlet entries with respect to the controls."""
        states = self.mask.size
        columns = {
            u: Matrix(self.ranks, (states, size(u.function_space()))) for u in self.problem.controls
        }
        for (number, control), linear in self._maps.items():
            own = self._entries[number]
            block = linear().scaled(self._owner[own] == number)
            if self.problem.bcs[number]._indices:
                block = Sparse.selection(self.ranks, own, states).T @ block
            columns[control] += block.pruned() if isinstance(block, Sparse) else block
        return stack([list(columns.values())])

    def values(self) -> Array:
        """A state-sized array with the boundary values for what the controls now hold."""
        function = fd.Function(self.problem.state.function_space())
        for bc in self.problem.bcs:
            bc.apply(function)
        return read(function)
