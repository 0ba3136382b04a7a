"""Nonlinear Gauss–Seidel in a band of nodes, which finds the active sets there.

A Newton step moves the edge of a state bound's active set by about one node. That is a local
matter, and sweeps over a thin band deal with it for a fraction of the step's cost. They solve the
bounded problem of each node's state, control and adjoint exactly, so the control must have the
state's nodes. What they leave is smooth, and the next Newton step removes it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from petsc4py import PETSc

from ..algebra.blocks import Blocks, Structure
from ..algebra.matrices import Matrix, Sparse
from ..algebra.projection import LAYERS, MOST_SWEEPS, REDUCTION
from ..algebra.vectors import Array
from ..multigrid.gauss_seidel import relaxes_well
from ..multigrid.local import LocalRows, Pairs
from .schur import has_own_nodes

BATCH = 10  # sweeps between two looks at how far they move the state
LARGEST_BAND = 0.3  # as a share of all nodes; beyond it Newton steps are cheaper
SOFT = 1e-3  # a penalty of less strength, HC over A², acts far beyond the band, so sweeps are lost
FAR = 1e150  # stands for an infinite bound, which compiled loops may not know


@dataclass(frozen=True)
class NodalBounds:
    """Distances from the present values to the bounds, for all own nodes."""

    floor: Array  # of the state
    ceiling: Array
    below: Array  # the weight of the penalty ``below · min(dy − floor, 0)² / 2``
    above: Array
    lower: Array  # of the control, which meets its bounds exactly
    upper: Array


@dataclass(frozen=True)
class Band:
    nodes: Array
    data: Array  # a C struct Node for each


class BandRelaxation:
    """For the ``blocks`` of a linear-quadratic problem that it ``suits``."""

    @staticmethod
    def suits(structure: Structure, blocks: Blocks) -> bool:
        space, A = structure.in_space(blocks.A)
        return (
            space.elliptic
            and structure.lift.is_zero
            and blocks.Lyu.is_zero
            and not structure.ranks.any(structure.parameters)
            and has_own_nodes(blocks.B)
            and relaxes_well([A], space.block_size == 1)
        )

    def __init__(self, structure: Structure, blocks: Blocks) -> None:
        self.structure = structure
        self.blocks = blocks
        self.ranks = structure.ranks
        self._links = abs(blocks.A)
        self._symmetric = blocks.A.is_symmetric(), blocks.B.is_symmetric()

    def grown(self, nodes: Array) -> Array:
        """With their neighbours."""
        return self._links @ nodes > 0

    @PETSc.Log.EventDecorator("ocp.settle")
    def band(self, residual: Array, bounds: NodalBounds, changed: Array) -> Band | None:
        """The problem near the ``changed`` nodes; None if it is not worth solving.

        ``residual`` is the Lagrangian's gradient without the penalties in ``bounds``.
        """
        ranks, layout, blocks = self.ranks, self.structure.layout, self.blocks
        if ranks.max(np.maximum(bounds.below, bounds.above) * self._strength) < SOFT:
            return None
        if not ranks.any((near := self._near(changed)).size):
            return None
        columns = chain(
            (M.diagonal()[near] for M in (blocks.A, blocks.B, blocks.Lyy, blocks.Luu)),
            (residual[part][near] for part in (layout.y, layout.u, layout.p)),
            (np.clip(values[near], -FAR, FAR) for values in vars(bounds).values()),
        )
        return Band(near, np.column_stack(list(columns)))

    @cached_property
    def _strength(self) -> Array:
        """That of a unit penalty."""
        a, b, cost = (M.diagonal() for M in (self.blocks.A, self.blocks.B, self.blocks.Luu))
        return (b / a) ** 2 / np.where(cost > 0, cost, np.inf)

    @PETSc.Log.EventDecorator("ocp.settle")
    def step(self, band: Band) -> Array | None:
        """The step that solves the band's problem; None if the sweeps do not converge."""
        if not (solved := self._solved(band)):
            return None
        layout = self.structure.layout
        x, u = solved
        step = np.zeros(layout.size)
        step[layout.y][band.nodes], step[layout.p][band.nodes] = x.own.T
        step[layout.u][band.nodes] = u.own[:, 0]
        return step

    def _solved(self, band: Band) -> tuple[Pairs, Pairs] | None:
        """The steps of state and adjoint, and of the control."""
        ranks, blocks = self.ranks, self.blocks
        size = band.nodes.size

        def local(whole: Matrix, symmetric: bool = True) -> tuple[LocalRows, LocalRows | None]:
            """The rows of a block, and those of its transpose if they differ."""
            ranks.free_garbage()
            M = whole.restricted(band.nodes, band.nodes)
            return _rows(M), None if symmetric else _rows(M.transposed())

        (A, At), (B, Bt) = map(local, (blocks.A, blocks.B), self._symmetric)
        rows = [A, At or LocalRows(None), B, Bt or B, local(blocks.Lyy)[0], local(blocks.Luu)[0]]
        ghosts = np.unique(np.concatenate([part.ghosts for part in rows]))
        x, u = Pairs(ranks, size, ghosts), Pairs(ranks, size, ghosts)
        moved = np.zeros(1)
        for part in rows:
            part.number_for(x)
        struct = tuple(part.struct for part in rows)
        sweeps = [
            ranks.native.bind(
                "sweep_bounded", struct, size, band.data, backward, x.all, u.all, moved
            )
            for backward in (False, True)
        ]
        return (x, u) if self._relax(sweeps, x, u, moved) else None

    def _near(self, changed: Array) -> Array:
        """The band around the ``changed`` nodes; none if it is not affordable."""
        for _ in range(LAYERS):
            changed = self.grown(changed)
        affordable = self.ranks.count(changed) <= LARGEST_BAND * self.ranks.sum(changed.size)
        return np.flatnonzero(changed & affordable & ~self.structure.dirichlet)

    def _relax(self, sweeps: list[Callable[[], None]], x: Pairs, u: Pairs, moved: Array) -> bool:
        """Whether the sweeps converge. Their moves swing on the way, and half-way is no use."""
        largest = 0.0
        for _ in range(MOST_SWEEPS // BATCH):
            total = 0.0
            for number in range(BATCH):
                sweeps[number % 2]()
                x.share()
                u.share()
                total += moved[0]
            total = self.ranks.sum(total) ** 0.5
            if not np.isfinite(total):
                break
            if total <= REDUCTION * (largest := max(largest, total)):
                return True
        return False


def _rows(matrix: Matrix) -> LocalRows:
    return LocalRows(None if matrix.is_zero else Sparse(matrix.ranks, matrix.petsc()), square=False)
