"""The linearised state equation solved forward in time, and its transpose backward."""

from __future__ import annotations

import numpy as np

from ..algebra.blocks import StepSolver
from ..algebra.matrices import Matrix
from ..algebra.vectors import Array
from ..direct.memory import tightest
from ..options import Options
from ..reduced.state import TIGHT, step_solver
from .cylinder import Cylinder
from .matrices import Evolution
from .rows import Rows


def _times_columns(matrix: Matrix, columns: Array) -> Array:
    return np.zeros(columns.shape) if matrix.is_zero else Rows(matrix) @ columns


class Stepping:
    """A ``StateInverse``. Steps with one matrix share its factors.

    Factors are kept while they leave half of the memory that was free. The others are made anew
    in each sweep.
    """

    def __init__(self, A: Evolution, structure: Cylinder, options: Options) -> None:
        self.A = A
        self.ranks = A.ranks
        self._step = structure.step
        self._options = options
        self._makers = structure.state_solvers() if structure.state_solvers else None
        self._kept: dict[int, StepSolver] = {}
        self._latest: dict[int, StepSolver] = {}  # the one that is not kept
        self._reserve = self._free_memory() / 2

    def _free_memory(self) -> float:
        return tightest(self.ranks.comm, 1.0)[1]

    def _solver(self, k: int) -> StepSolver:
        k = self.A.representatives[k]
        if solver := self._kept.get(k) or self._latest.get(k):
            return solver
        full = bool(self._latest) or self._free_memory() < self._reserve
        self._latest.clear()
        maker = self._makers[k] if self._makers else None
        solver = step_solver(self._step, self.A.block(k), self._options, self.A.bands[0, k], maker)
        (self._latest if full else self._kept)[k] = solver
        return solver

    def _by_step(self, rhs: Array) -> Array:
        return rhs.reshape(-1, self.A.weights.size, *rhs.shape[1:]).swapaxes(0, 1).copy()

    def forward(self, rhs: Array, rtol: float = TIGHT) -> Array:
        A = self.A
        y = self._by_step(rhs)
        for k in self._loaded(y):
            earlier = A.earlier(k, y) if rhs.ndim == 1 else A.earlier(k, y, _times_columns)
            y[k] = self._solver(k)(y[k] / A.weights[k] - earlier, False, rtol)
        return y.swapaxes(0, 1).reshape(rhs.shape)

    def backward(self, rhs: Array, rtol: float = TIGHT) -> Array:
        if rhs.ndim == 2:
            return np.column_stack([self.backward(column, rtol) for column in rhs.T])
        A = self.A
        p = self._by_step(rhs)
        last = len(p) - 1
        for k in (last - j for j in self._loaded(p[::-1])):
            p[k] = self._solver(k)(p[k], True, rtol)
            A.pass_back(k, p)
        return (p.T / A.weights).ravel()

    def _loaded(self, rhs: Array) -> range:
        """The steps from the first with a right side on. Before it the solution is zero."""
        first = next((k for k, values in enumerate(rhs) if values.any()), len(rhs))
        return range(int(self.ranks.min(float(first))), len(rhs))
