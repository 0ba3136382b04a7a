"""The Newton matrix when no control is free, which one LU factorisation of ``A`` inverts."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from petsctools import OptionsManager

from ..algebra.matrices import Matrix
from ..algebra.units import Units
from ..algebra.vectors import Array, Ranks
from ..errors import LinearSolveError
from . import mumps


class Triangular:
    """A ``TwoFieldInverse`` for ``C = 0``: the state's equation, and then the adjoint's."""

    name = "mumps"
    exact = True

    def __init__(self, ranks: Ranks, options: OptionsManager) -> None:
        self.ranks = ranks
        self.options = options
        self.pc: PETSc.PC = None
        self._A: Matrix | None = None
        self._pattern: tuple[Array, ...] = ()

    def update(self, H: Matrix, A: Matrix, C: Matrix, units: Units) -> None:
        self._H = H
        if A is self._A:
            return
        pattern = A.csr()[:2]
        kept = self.pc
        self._A = self.pc = None  # until the factorisation has succeeded
        if kept is None or self.ranks.any(not all(map(np.array_equal, pattern, self._pattern))):
            kept = None
            self._pattern = pattern
            self._mat = A.petsc().copy()
            self._vecs = self._mat.createVecs()
        else:  # the analysis still holds
            A.petsc().copy(self._mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        with self.options.inserted_options():
            pc = mumps.set_up(self.ranks, self._create, kept)
        if self.ranks.any(pc.getFailedReason()):
            raise LinearSolveError("the Newton matrix is singular")
        self._A = A
        self.pc = pc

    def _create(self) -> PETSc.PC:
        pc = PETSc.PC().create(self.ranks.comm)
        pc.setOptionsPrefix(self.options.options_prefix)
        pc.setOperators(self._mat)
        pc.setFromOptions()
        return pc

    def apply(self, y: Array, p: Array) -> tuple[Array, Array]:
        dy = self._solve(self.pc.apply, p)
        return dy, self._solve(self.pc.applyTranspose, y - self._H @ dy)

    def _solve(self, inverse: Callable[[PETSc.Vec, PETSc.Vec], None], rhs: Array) -> Array:
        if not self.ranks.any(rhs):
            return np.zeros(rhs.size)
        source, target = self._vecs
        source.array[:] = rhs
        inverse(source, target)
        return np.array(target.array_r)

    def excess_negatives(self) -> int:
        return 0

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("no control is free, so the state operator alone is factorised\n")
        self.pc.view(viewer)
