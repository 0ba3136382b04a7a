"""Exact and approximate inverses of a packed matrix: MUMPS, or any PC that the user names."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc
from petsctools import OptionsManager

from ..algebra.matrices import Matrix
from ..algebra.vectors import Array, Ranks
from ..errors import LinearSolveError
from . import mumps
from .packed import Entries, P, Packed, Y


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

    def _configure(self, pc: PETSc.PC) -> None:
        """Give a new PC what options cannot."""

    def _create(self) -> PETSc.PC:
        pc = PETSc.PC().create(self.ranks.comm)
        pc.setOptionsPrefix(self.options.options_prefix)
        pc.setOperators(self.packed.mat)
        self._configure(pc)
        pc.setFromOptions()
        self._vecs = self.packed.mat.createVecs()
        return pc

    def _set_up(self, mats: list[PETSc.Mat]) -> None:
        """The PC is kept, with its symbolic work, for as long as it succeeds on the same ``mats``."""
        if mats != self._mats:
            self.pc = None
        self._mats = []
        with self.options.inserted_options():
            self.pc = mumps.set_up(self.ranks, self._create, self.pc)
            self.pc.setUpOnBlocks()
        if self.ranks.any(self.pc.getFailedReason()):
            raise LinearSolveError("the Newton matrix is singular")
        self._mats = mats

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
        negatives = mumps.negative_pivots(self.pc)
        states = self.ranks.sum(self.packed.states)
        return 0 if negatives is None else negatives - int(states)
