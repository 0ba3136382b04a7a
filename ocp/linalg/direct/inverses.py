"""Exact and approximate inverses of a packed matrix: MUMPS, or any PC that the user names."""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc
from petsctools import OptionsManager

from ..algebra.matrices import Matrix
from ..algebra.vectors import Array, Ranks
from .packed import Entries, P, Packed, Y


class LinearSolveError(ArithmeticError):
    """A factorisation broke down, or Krylov steps did not converge."""


def mumps_options(prefix: str = "") -> dict[str, Any]:
    """LDLᵀ with room for delayed pivots. Without ScaLAPACK at the root, inertia is known."""
    options = {
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_13": 1,
        "mat_mumps_icntl_14": 200,
    }
    return {prefix + key: value for key, value in options.items()}


def negative_pivots(pc: PETSc.PC) -> int | None:
    """The number of negative eigenvalues, if ``pc`` is an LDLᵀ factorisation by MUMPS."""
    if pc.getType() != "cholesky" or pc.getFactorSolverType() != "mumps":
        return None
    return int(pc.getFactorMatrix().getMumpsInfog(12))


def saddle(H: Matrix, A: Matrix, C: Matrix, a: float, b: float) -> Entries:
    """``[[H, Aᵀ], [A, −C]]`` with the state in units of ``a`` and the adjoint in units of ``b``."""
    return {(Y, Y): (a * a, H), (P, Y): (a * b, A), (P, P): (-b * b, C)}


class Inverse:
    """A PETSc PC on a packed matrix."""

    def __init__(self, ranks: Ranks, options: OptionsManager, packed: Packed) -> None:
        self.ranks, self.options, self.packed = ranks, options, packed
        self.pc: PETSc.PC = None
        self._mats: list[PETSc.Mat] = []

    @property
    def exact(self) -> bool:
        return self.options.parameters["pc_type"] in ("lu", "cholesky")

    @property
    def name(self) -> str:
        return str(
            self.options.parameters["pc_factor_mat_solver_type" if self.exact else "pc_type"]
        )

    def update_saddle(self, H: Matrix, A: Matrix, C: Matrix, a: float, b: float) -> None:
        self.update(saddle(H, A, C, a, b), a, b)

    def update(self, entries: Entries, a: float, b: float) -> None:
        """``entries`` has the state in units of ``a`` and the adjoint in units of ``b``."""
        self.units = a, b
        self.packed.update(entries)
        self._set_up([self.packed.mat])

    def _configure(self) -> None:
        """Give a new PC what options cannot."""

    def _set_up(self, mats: list[PETSc.Mat]) -> None:
        with self.options.inserted_options():
            if mats != self._mats:
                self._mats = mats
                self.pc = PETSc.PC().create(self.ranks.comm)
                self.pc.setOptionsPrefix(self.options.options_prefix)
                self.pc.setOperators(mats[0])
                self._configure()
                self.pc.setFromOptions()
                self._vecs = mats[0].createVecs()
            self.pc.setUp()
            self.pc.setUpOnBlocks()
            while self._short_of_work_space():
                factor = self.pc.getFactorMatrix()
                factor.setMumpsIcntl(14, 4 * factor.getMumpsIcntl(14))
                mats[0].scale(-1), mats[0].scale(-1)  # marks the matrix as changed
                self.pc.setUp()
        if self.ranks.any(self.pc.getFailedReason()):
            self._mats = []
            raise LinearSolveError("the Newton matrix is singular, or too large to factorise")

    def _short_of_work_space(self) -> bool:
        if self.name != "mumps":
            return False
        factor = self.pc.getFactorMatrix()
        return factor.getMumpsInfog(1) in (-8, -9) and factor.getMumpsIcntl(14) < 1e5

    def apply(self, y: Array, p: Array, *u: Array) -> tuple[Array, ...]:
        """The step for these residuals. There is a control part only if the matrix has one."""
        (source, target), (a, b) = self._vecs, self.units
        pairs = 2 * self.packed.states
        values = source.array
        values[0:pairs:2], values[1:pairs:2] = a * y, b * p
        if u:
            values[pairs:] = u[0]
        self.pc.apply(source, target)
        values = np.asarray(target.array_r)
        return (a * values[0:pairs:2], b * values[1:pairs:2], values[pairs:])[: 2 + len(u)]

    def excess_negatives(self) -> int:
        """Negative eigenvalues beyond the one for each equation that a convex problem has."""
        negatives = negative_pivots(self.pc)
        states = self.ranks.sum(self.packed.states)
        return 0 if negatives is None else negatives - int(states)
