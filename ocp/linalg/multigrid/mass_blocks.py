"""The blocks ``H`` and ``C`` of ``[[H, Aᵀ], [A, −C]]`` on each level of multigrid.

At most nodes ``A`` dwarfs them. Row sums then serve for their coarse versions, and cost next to
nothing. Where they are strong, lumping would stiffen them: a penalty on a curve would hold the
state's slope as well as its value. Those nodes get Galerkin products.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from ..algebra.matrices import Diagonal, Matrix, Shifted, Sparse
from ..algebra.memo import Memo
from ..algebra.vectors import Array
from .grids import Grids

WEAK = 1e-3  # the largest strength, HC over A², that is lumped
MASS_LIKE = 0.99  # a mass matrix's row sums are at least its diagonal


@dataclass(frozen=True, eq=False)
class MassBlock:
    """The block ``diag(lumped) + rest``."""

    lumped: Array
    rest: Matrix

    @cached_property
    def diagonal(self) -> Array:
        return self.lumped if self.rest.is_zero else self.lumped + self.rest.diagonal()

    @cached_property
    def whole(self) -> Matrix:
        return self.rest + Diagonal(self.rest.ranks, self.lumped).simplified()


@dataclass(frozen=True)
class LevelBlocks:
    H: MassBlock
    A: Matrix
    C: MassBlock
    stiff: Array  # the nodes at which H or C outweighs A


class MassBlocks:
    """Takes the blocks down the grids, and forms again only what has changed.

    Without ``lumping``, every node counts as strong.
    """

    def __init__(self, grids: Grids, lumping: bool) -> None:
        self.grids = grids
        self.ranks = grids.ranks
        self._lumped_levels = grids.averaging * lumping
        self._remember = Memo()
        self._lowered: dict[tuple[str, int], tuple[MassBlock, Array, MassBlock]] = {}

    @PETSc.Log.EventDecorator("ocp.coarsen")
    def levels(self, H: Matrix, A: Matrix, C: Matrix) -> list[LevelBlocks]:
        operators = self.grids.operators(A)
        remember = self._remember
        # A node's strength pairs its own entry of one block with a typical one of the other.
        typical = {
            name: remember(f"size of {name}", block, partial(typical_entry, block))
            for name, block in (("H", C), ("C", H))
        }
        nodes = [self.ranks.sum(operator.shape[0]) for operator in operators]
        found: dict[str, MassBlock] = {}
        strengths: dict[str, Array] = {}
        levels = []
        for level, operator in enumerate(operators):
            weights = remember(f"A {level}", operator, partial(inverse_squares, operator))
            volume = nodes[0] / nodes[level]
            for name, block in (("H", H), ("C", C)):
                if level:
                    coarsening = (nodes[level - 1] / nodes[level]) ** 2
                    found[name] = self._lower(
                        name, level, found[name], coarsening * strengths[name] > WEAK
                    )
                else:
                    found[name] = self._finest(name, block, typical[name] * weights)
                strengths[name] = np.abs(found[name].diagonal) * (volume * typical[name]) * weights
            stiff = np.maximum(*strengths.values()) > 1
            levels.append(LevelBlocks(found["H"], operator, found["C"], stiff))
        return levels

    def _finest(self, name: str, block: Matrix, weights: Array) -> MassBlock:
        """A sparse block is lumped if it is like a mass matrix, and weak off its diagonal."""
        ranks = self.ranks
        remember = self._remember
        zero = Matrix(ranks, block.shape)
        if not isinstance(block, Sparse):
            return remember(name, block, lambda: MassBlock(block.diagonal(), zero))
        lumped, exact = remember(
            name,
            block,
            lambda: (
                MassBlock(block @ np.ones(block.shape[1]), zero),
                MassBlock(block.shift, block.core)
                if isinstance(block, Shifted)
                else MassBlock(zero.diagonal(), block),
            ),
        )
        sums, diagonal = np.abs(lumped.diagonal), np.abs(exact.diagonal)
        unfit = (sums < MASS_LIKE * diagonal) | ((sums - diagonal) * weights > WEAK)
        return exact if not self._lumped_levels or ranks.any(unfit) else lumped

    def _lower(self, name: str, level: int, fine: MassBlock, strong: Array) -> MassBlock:
        strong |= level > self._lumped_levels
        old = self._lowered.get((name, level))
        if old and old[0] is fine and not self.ranks.any(old[1] != strong):
            return old[2]
        P = self.grids.prolongations[level - 1]
        rest = fine.rest.projected(P)
        kept = fine.lumped * strong
        if not self.ranks.any(~strong):
            rest += Diagonal(self.ranks, kept).simplified().projected(P)
        elif self.ranks.any(kept):
            rows = P.scaled(strong)
            assert isinstance(rows, Sparse)
            rest += rows.prune(0.0).transposed() @ rows.scaled(kept)
        coarse = MassBlock(P.mult_transpose(fine.lumped - kept), rest)
        self._lowered[name, level] = fine, strong, coarse
        return coarse


def typical_entry(block: Matrix) -> float:
    """The geometric mean of the sizes of the diagonal entries that are not zero."""
    ranks = block.ranks
    values = block.diagonal()
    sizes = np.abs(values[values != 0])
    count = ranks.sum(sizes.size)
    return float(np.exp(ranks.sum(np.log(sizes)) / count)) if count else 0.0


def inverse_squares(A: Matrix) -> Array:
    squares = A.diagonal() ** 2
    return (squares > 0) / np.where(squares > 0, squares, 1.0)
