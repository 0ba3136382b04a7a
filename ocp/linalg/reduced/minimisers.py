"""The minimum of the Newton model over a subspace: one that grows, or that of all controls."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ..algebra.vectors import Array
from ..errors import LinearSolveError
from .hessian import ReducedHessian
from .subspace import BATCH, Subspace


def _cholesky(matrix: Array) -> Array | None:
    """The lower factor, if the matrix is positive."""
    try:
        return scipy.linalg.cholesky(matrix, lower=True)
    except ValueError:
        return None


class Growing:
    """Each preconditioned residual is a new direction. From an empty subspace, that is CG."""

    complete = False

    def __init__(self, subspace: Subspace) -> None:
        self.subspace = subspace
        self.convex = True

    def factor(self, hessian: ReducedHessian, free: Array) -> None:
        self.subspace.hold(~free)
        self.subspace.set_hessian(hessian.blocks)
        self._factor = _cholesky(self.subspace.gram)
        self.convex = self._factor is not None or not self._shows_negative_curvature()

    def _shows_negative_curvature(self) -> bool:
        """Rounding too can make a Gram matrix indefinite, so the direction itself is asked."""
        gram = self.subspace.gram
        if not np.isfinite(gram).all():
            raise LinearSolveError("the Newton matrix is not finite")
        d = np.linalg.eigh(gram)[1][:, 0] @ self.subspace.rows
        return self.subspace.ranks.dot(d, self.subspace.image(d)) < 0

    def _restart(self) -> None:
        self.subspace.clear()
        self._factor = self.subspace.gram

    def correction(self, residual: Array) -> Array | None:
        """The step in the subspace for the controls' ``residual``; None if that is empty."""
        if self._factor is None:
            self._restart()
        if self._factor is None or not len(self.subspace):
            return None
        rhs = self.subspace.products(residual, self.subspace.layout.u)
        factors = scipy.linalg.cho_solve((self._factor.T, False), rhs, check_finite=False)
        return factors @ self.subspace.rows

    def add(self, direction: Array, latest: Array | None) -> bool:
        """The result is false if the model has no minimum over the larger subspace.

        A subspace that is full, or is spoilt by rounding, shrinks to the ``latest`` correction.
        """
        if len(self.subspace) < self.subspace.capacity:
            if self._added(direction):
                return True
            if len(self.subspace) == 1 or self._shows_negative_curvature():
                self._factor = None
                self.convex = False
                return False
        self._restart()
        if latest is not None and not self._added(latest):
            self._restart()
        if not self._added(direction):
            self._restart()
            return self.add(direction, None)
        return True

    def _added(self, direction: Array) -> bool:
        subspace, factor = self.subspace, self._factor
        assert factor is not None
        subspace.extend(direction[None] / subspace.ranks.norm(direction[subspace.layout.u]))
        column = subspace.gram[-1]
        row = scipy.linalg.solve_triangular(factor, column[:-1], lower=True, check_finite=False)
        if not (pivot := column[-1] - row @ row) > 0:
            return False
        self._factor = np.pad(factor, (0, 1))
        self._factor[-1] = np.append(row, np.sqrt(pivot))
        return True


class Dense:
    """A direction for each control that has ever been free: the whole reduced Hessian."""

    complete = True

    def __init__(self, subspace: Subspace) -> None:
        self.subspace = subspace
        self.ranks = subspace.ranks
        self.convex = True
        self._numbers = np.zeros(0, int)  # of each direction's control, counted over all ranks
        self._first = self.ranks.offsets(subspace.layout.controls)[self.ranks.comm.rank]

    def _numbers_of(self, mask: Array) -> Array:
        return np.concatenate(self.ranks.comm.allgather(self._first + np.flatnonzero(mask)))

    def size_for(self, free: Array) -> int:
        return np.union1d(self._numbers, self._numbers_of(free)).size

    def factor(self, hessian: ReducedHessian, free: Array) -> None:
        self.subspace.set_hessian(hessian.blocks)
        wanted = self._numbers_of(free)
        missing = np.setdiff1d(wanted, self._numbers)
        own = self._first + np.arange(free.size)
        for start in range(0, missing.size, BATCH):
            numbers = missing[start : start + BATCH]
            self.subspace.extend(hessian.with_states(1.0 * (numbers[:, None] == own)))
            self._numbers = np.append(self._numbers, numbers)
        self._used = np.flatnonzero(np.isin(self._numbers, wanted))
        self._matrix = self.subspace.gram[np.ix_(self._used, self._used)]
        self._factor = _cholesky(self._matrix)
        self.convex = self._factor is not None

    def correction(self, residual: Array) -> Array:
        rhs = self.subspace.products(residual, self.subspace.layout.u)[self._used]
        factors = np.zeros(len(self.subspace))
        if self._factor is not None:
            factors[self._used] = scipy.linalg.cho_solve((self._factor, True), rhs, False, False)
        else:
            try:
                factors[self._used] = np.linalg.solve(self._matrix, rhs)
            except np.linalg.LinAlgError:
                raise LinearSolveError("the Newton matrix is singular") from None
        return factors @ self.subspace.rows
