"""A few dense rows and columns around the sparse Newton matrix.

Rank-one terms, scalar parameters and a null space all take this form. The Schur complement of
the border is a tiny matrix; solving with it is the Sherman–Morrison–Woodbury formula.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..algebra.vectors import Array, Ranks
from ..errors import LinearSolveError

EQUILIBRATIONS = 30  # each halves the digits by which the rows differ in size


class Border:
    """The matrix ``[[K, W], [Wᵀ, S]]``, given an inverse of ``K``."""

    def __init__(
        self, ranks: Ranks, columns: Array, corner: Array, inverse: Callable[[Array], Array]
    ) -> None:
        self.ranks, self.columns, self.corner, self.inverse = ranks, columns, corner, inverse
        self.size = len(columns)
        self.solved = np.array([inverse(column) for column in columns]).reshape(columns.shape)
        schur = corner - ranks.comm.allreduce(columns @ self.solved.T)
        self._scale = np.ones(self.size)
        for _ in range(EQUILIBRATIONS if self.size else 0):
            largest = np.abs(schur * np.outer(self._scale, self._scale)).max(axis=1)
            self._scale /= np.sqrt(np.where(largest > 0, largest, 1.0))
        self._schur = schur * np.outer(self._scale, self._scale)

    def dots(self, vector: Array) -> Array:
        return self.ranks.comm.allreduce(self.columns @ vector)

    def solve(self, residual: Array, extra: Array) -> tuple[Array, Array]:
        step = self.inverse(residual)
        if not self.size:
            return step, extra
        try:
            extra = np.linalg.solve(self._schur, self._scale * (extra - self.dots(step)))
        except np.linalg.LinAlgError:
            raise LinearSolveError("the Newton matrix is singular") from None
        extra *= self._scale
        return step - extra @ self.solved, extra

    def negatives(self) -> int:
        return int(np.sum(np.linalg.eigvalsh(self._schur + self._schur.T) < 0))
