"""The multigrid cycle. Its levels bring their smoothers, and any inverse ends it.

See Trottenberg, Oosterlee and Schüller, Multigrid (2001), section 2.4.2.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np
from petsc4py import PETSc

from ..algebra.vectors import Array
from ..direct.inverses import Inverse

Vector = TypeVar("Vector")

SWEEPS = 2  # of Gauss–Seidel, before the coarse correction and again after it
# A coarser level misplaces the edge of the region where a penalty is stiff, which spoils its
# correction there. So many layers of nodes on each side of that edge get further sweeps.
INTERFACE_WIDTH = 4


def interface(stiff: Array, neighbours: Callable[[Array], Array]) -> Array:
    """The mask near the edge of ``stiff``. ``neighbours`` adds a layer to each of two masks."""
    near = np.array([stiff, ~stiff])
    for _ in range(INTERFACE_WIDTH):
        near |= neighbours(near)
    return near[0] & near[1]


class Level(ABC, Generic[Vector]):
    """A smoother, and the transfers from and to the next level down. It holds the iterate."""

    visits = 1  # how often the level above has it cycle: 1 gives a V, and 2 a W

    @abstractmethod
    def start(self, rhs: Vector) -> None:
        """Take a right side, and zero as the iterate."""

    @abstractmethod
    def smooth(self, backward: bool) -> None:
        """Damp the error's high frequencies. ``backward`` is for after the coarse correction."""

    @abstractmethod
    def restricted_residual(self) -> Vector: ...

    @abstractmethod
    def correct(self, coarse: Vector) -> None:
        """Add the prolongation of ``coarse`` to the iterate."""

    @abstractmethod
    def finish(self) -> Vector:
        """The iterate, which the next ``start`` may overwrite."""

    @abstractmethod
    def view(self, viewer: PETSc.Viewer) -> None: ...


class Cycle(ABC, Generic[Vector]):
    """An ``Inverse``. A subclass sets up ``levels``, finest first, and the ``coarse`` solver."""

    levels: Sequence[Level[Vector]]
    coarse: Inverse

    @abstractmethod
    def _solve_coarsest(self, rhs: Vector) -> Vector: ...

    @PETSc.Log.EventDecorator("ocp.cycle")
    def solve(self, rhs: Vector) -> Vector:
        return self._cycle(0, rhs)

    def _cycle(self, depth: int, rhs: Vector) -> Vector:
        if depth == len(self.levels):
            return self._solve_coarsest(rhs)
        level = self.levels[depth]
        level.start(rhs)
        for _ in range(level.visits if depth else 1):
            level.smooth(backward=False)
            level.correct(self._cycle(depth + 1, level.restricted_residual()))
            level.smooth(backward=True)
        return level.finish()

    @property
    def exact(self) -> bool:
        return not self.levels and self.coarse.exact

    def excess_negatives(self) -> int:
        """Read off the coarsest level: directions of negative curvature are smooth."""
        return self.coarse.excess_negatives()

    def view(self, viewer: PETSc.Viewer) -> None:
        if self.levels:
            viewer.printfASCII(f"multigrid cycle on {len(self.levels) + 1} levels\n")
            self.levels[0].view(viewer)
            viewer.printfASCII("coarsest level:\n")
        self.coarse.view(viewer)
