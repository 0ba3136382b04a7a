"""A few dense rows and columns around the sparse Newton matrix.

Rank-one terms, scalar parameters and a null space all take this form. The Schur complement of
the border is a tiny matrix; solving with it is the Sherman–Morrison–Woodbury formula.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..algebra.vectors import Array, Ranks
from ..errors import LinearSolveError


class Border:
    """The matrix ``[[K, W], [Wᵀ, S]]``, given an inverse of ``K``."""

    def __init__(
        self, ranks: Ranks, columns: Array, corner: Array, inverse: Callable[[Array], Array]
    ) -> None:
        self.ranks = ranks
        self.columns = columns
        self.corner = corner
        self.inverse = inverse
        self.size = len(columns)
        self.solved = np.array([inverse(column) for column in columns]).reshape(columns.shape)
        schur = corner - ranks.comm.allreduce(columns @ self.solved.T)
        sizes = np.maximum(np.abs(schur), np.abs(schur.T))
        self._scale = np.ones(self.size)
        while self.size:  # Ruiz's equilibration, since the rows differ by many digits
            largest = (sizes * np.outer(self._scale, self._scale)).max(axis=1)
            largest = np.where((largest > 0) & np.isfinite(largest), largest, 1.0)
            if np.abs(np.log2(largest)).max() <= 1:
                break
            self._scale /= np.sqrt(largest)
        if not np.isfinite(schur).all():
            raise LinearSolveError("the Newton matrix is not finite")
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
