"""Tests for a singular state operator."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..algebra.matrices import Diagonal, Matrix
from ..algebra.vectors import Array

FACTORISED_UP_TO = 5000


def annihilates(A: Matrix, magnitudes: Matrix, vector: Array, keep: Array, rtol: float) -> bool:
    """Whether ``A vector`` vanishes in the rows ``keep``; ``magnitudes`` is ``|A|``."""
    sizes = magnitudes @ np.abs(vector)
    allowed = rtol * (sizes + 1e-3 * A.ranks.sum(sizes) / A.ranks.sum(sizes.size))
    return not A.ranks.any(keep & (np.abs(A @ vector) > allowed))


def is_singular(A: Matrix, held: Array, suspects: list[Array]) -> bool:
    """Whether ``A`` is singular without the rows and columns ``held``.

    Empty rows and the ``suspects`` are always tried. A small matrix is also factorised, to see
    whether a known solution can be recovered.
    """
    ranks, keep, magnitudes = A.ranks, ~held, abs(A)
    if ranks.any(keep & (magnitudes @ keep == 0)):
        return True
    if any(
        ranks.any(v * keep) and annihilates(A, magnitudes, v * keep, keep, 1e-13) for v in suspects
    ):
        return True
    if ranks.sum(held.size) > FACTORISED_UP_TO:
        return False
    left = right = 1.0 * keep
    for _ in range(12):  # equilibrate, so that fields in very different units compare
        rows, columns = left * (magnitudes @ right), right * magnitudes.mult_transpose(left)
        left = left / np.sqrt(np.where(rows > 0, rows, 1.0))
        right = right / np.sqrt(np.where(columns > 0, columns, 1.0))
    balanced = A.scaled(left, right) + Diagonal(ranks, held)
    pc = PETSc.PC().create(ranks.comm)
    pc.setOperators(mat := balanced.petsc())
    pc.setType("lu")
    pc.setFactorSolverType("mumps")
    pc.setUp()
    if pc.getFailedReason():
        return pc.getFactorMatrix().getMumpsInfog(1) in (-6, -10)
    known = ranks.random(held.size)
    x, b = mat.createVecs()
    b.array[:] = balanced @ known
    pc.apply(b, x)
    return ranks.any(~(np.abs(x.array_r - known) < 1e-3))
