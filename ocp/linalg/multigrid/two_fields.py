"""Multigrid on ``[[H, Aᵀ], [A, −C]]``. A vector has a row (state, adjoint) for each node."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from ..algebra.matrices import Matrix
from ..algebra.units import Units
from ..algebra.vectors import Array
from ..direct.inverses import TwoFieldPC
from ..direct.mumps import mumps_options
from ..options import Options
from .cycle import Cycle, Level
from .grids import Grids
from .local import LocalRows, Pairs
from .mass_blocks import LevelBlocks, MassBlocks


class TwoFieldLevel(Level[Array]):
    """The level of ``grids`` at this ``depth``, with its right side ``b`` and iterate ``x``."""

    lumping: bool  # whether its smoother gains from diagonal H and C

    def __init__(self, grids: Grids, depth: int, options: Options) -> None:
        prolongation = grids.prolongations[depth]
        self.ranks = grids.ranks
        self.size, coarse_size = prolongation.shape
        self.prolongation = LocalRows(prolongation, square=False)
        self.below = Pairs(self.ranks, coarse_size, self.prolongation.ghosts)
        self.prolongation.number_for(self.below)
        self.b = np.zeros((self.size, 2))
        self.x = Pairs(self.ranks, self.size, self.prolongation.ghosts[:0])

    @abstractmethod
    def update(self, blocks: LevelBlocks, units: Units) -> None: ...

    def start(self, rhs: Array) -> None:
        if rhs is not self.b:
            self.b[:] = rhs
        self.x.all.fill(0)

    def correct(self, coarse: Array) -> None:
        self.below.own[:] = coarse
        self.below.share()
        P = self.prolongation.struct
        self.ranks.native("add_correction", self.size, P, self.below.all, self.x.all)

    def finish(self) -> Array:
        return self.x.own


class TwoFieldCycle(Cycle[Array]):
    """A ``TwoFieldInverse`` with this ``smoother``. MUMPS factorises the coarsest level."""

    levels: list[TwoFieldLevel]
    coarse: TwoFieldPC

    def __init__(self, grids: Grids, options: Options, smoother: type[TwoFieldLevel]) -> None:
        self.name = grids.name
        self.levels = [smoother(grids, depth, options) for depth in range(len(grids.prolongations))]
        manager = options.manager(mumps_options(), "mg_coarse_")
        self.coarse = TwoFieldPC(grids.ranks, manager, grids.held[-1].size)
        self._mass_blocks = MassBlocks(grids, smoother.lumping)

    def update(self, H: Matrix, A: Matrix, C: Matrix, units: Units) -> None:
        *upper, lowest = self._mass_blocks.levels(H, A, C)
        for level, blocks in zip(self.levels, upper, strict=True):
            level.update(blocks, units)
        self.coarse.update(lowest.H.whole, lowest.A, lowest.C.whole, units)

    def apply(self, y: Array, p: Array) -> tuple[Array, Array]:
        """The results are views, which the next call overwrites."""
        rhs = self.levels[0].b if self.levels else np.empty((y.size, 2))
        rhs[:, 0] = y
        rhs[:, 1] = p
        x = self.solve(rhs)
        return x[:, 0], x[:, 1]

    def _solve_coarsest(self, rhs: Array) -> Array:
        return np.column_stack(self.coarse.apply(rhs[:, 0], rhs[:, 1]))
