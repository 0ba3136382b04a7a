"""Tests for a singular state operator."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..algebra.matrices import Diagonal, Matrix
from ..algebra.vectors import Array
from . import mumps

FACTORISED_UP_TO = 5000  # unknowns; beyond them the test would cost more than the solve
ROUNDING = 1e-13  # what is left of a product that vanishes, over the size of its terms
EMPTY_ROW = (
    1e-3  # a row's terms count as at least this share of the mean row's, or rounding decides
)
EQUILIBRATIONS = 12  # without them, fields in very different units look singular
RECOVERED = 1e-3  # the error that a regular matrix may leave in a solution of size one


def annihilates(
    A: Matrix, magnitudes: Matrix, vector: Array, keep: Array, rtol: float, transpose: bool = False
) -> bool:
    """Whether ``A vector``, or ``Aᵀ vector``, vanishes at ``keep``; ``magnitudes`` is ``|A|``."""
    image, sizes = (
        matrix.mult_transpose(x) if transpose else matrix @ x
        for matrix, x in ((A, vector), (magnitudes, np.abs(vector)))
    )
    allowed = rtol * (sizes + EMPTY_ROW * A.ranks.sum(sizes) / A.ranks.sum(sizes.size))
    return not A.ranks.any(keep & (np.abs(image) > allowed))


def is_singular(A: Matrix, held: Array, suspects: list[Array], factorise: bool = True) -> bool:
    """Whether ``A`` is singular without the rows and columns ``held``.

    Empty rows are always looked for, and the ``suspects`` are tried as null vectors on both
    sides. If it may ``factorise``, a small matrix must also give back a known solution.
    """
    ranks = A.ranks
    keep = ~held
    magnitudes = abs(A)
    if ranks.any(keep & (magnitudes @ keep == 0)):
        return True
    if any(
        annihilates(A, magnitudes, vector * keep, keep, ROUNDING, transpose)
        for vector in suspects
        if ranks.any(vector * keep)
        for transpose in (False, True)
    ):
        return True
    if not factorise or ranks.sum(held.size) > FACTORISED_UP_TO:
        return False
    return not _recovers(A.scaled(*_equilibrated(magnitudes, keep)) + Diagonal(ranks, held))


def _equilibrated(magnitudes: Matrix, keep: Array) -> tuple[Array, Array]:
    """Factors for rows and columns, after which fields in very different units compare."""
    left = right = 1.0 * keep
    for _ in range(EQUILIBRATIONS):
        rows = left * (magnitudes @ right)
        columns = right * magnitudes.mult_transpose(left)
        left = left / np.sqrt(np.where(rows > 0, rows, 1.0))
        right = right / np.sqrt(np.where(columns > 0, columns, 1.0))
    return left, right


def _recovers(A: Matrix) -> bool:
    """Whether LU finds a known solution again. A failure that is not a zero pivot says nothing."""
    ranks = A.ranks
    mat = A.petsc()

    def lu() -> PETSc.PC:
        pc = PETSc.PC().create(ranks.comm)
        pc.setOperators(mat)
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        return pc

    pc = mumps.set_up(ranks, lu)
    if pc.getFailedReason():
        return not mumps.met_zero_pivot(pc)
    known = ranks.random(A.shape[0])
    x, b = mat.createVecs()
    b.array[:] = A @ known
    pc.apply(b, x)
    return not ranks.any(~(np.abs(x.array_r - known) < RECOVERED))
