"""The linearised state equation solved forward in time, and its transpose backward."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..algebra.matrices import Diagonal, Matrix
from ..algebra.vectors import Array
from ..direct import mumps
from ..errors import LinearSolveError
from ..options import Options
from .cylinder import Cylinder
from .matrices import Evolution

SMALL = 20_000  # unknowns up to which PETSc's own LU solves several times faster than MUMPS


class StepInverse:
    """An LU factorisation of a matrix on the entries that ``keep`` marks."""

    def __init__(self, matrix: Matrix, keep: Array, options: Options, pivot: bool = True) -> None:
        self.keep, ranks = keep, matrix.ranks
        ranks.free_garbage()
        size = ranks.max(np.abs(matrix.diagonal())) or 1.0
        mat = (matrix.scaled(keep, keep) + Diagonal(ranks, size * ~keep)).petsc()
        small = not pivot and ranks.comm.size == 1 and keep.size <= SMALL
        manager = options.manager(
            ({} if small else mumps.mumps_options()) | {"pc_type": "lu"}, "step_"
        )

        def create() -> PETSc.PC:
            pc = PETSc.PC().create(ranks.comm)
            pc.setOptionsPrefix(manager.options_prefix)
            pc.setOperators(mat)
            pc.setFromOptions()
            return pc

        with manager.inserted_options():
            self._pc = mumps.set_up(ranks, create)
        if ranks.any(self._pc.getFailedReason()):
            raise LinearSolveError("the matrix of a time step is singular")
        self._vecs = mat.createVecs()

    def __call__(self, rhs: Array, transpose: bool = False) -> Array:
        source, target = self._vecs
        source.array[:] = rhs * self.keep
        (self._pc.applyTranspose if transpose else self._pc.apply)(source, target)
        return np.array(target.array_r)


class Stepping:
    """``A⁻¹`` and ``A⁻ᵀ``, zero at Dirichlet nodes. Steps with one matrix share its factors."""

    def __init__(self, A: Evolution, structure: Cylinder, options: Options) -> None:
        self.A, keep = A, ~structure.step.held()
        pivot = not structure.step.elliptic
        self._inverses: list[StepInverse] = []
        for k in range(A.weights.size):
            same = k and A.K[k] is A.K[k - 1] and A.M[k] is A.M[k - 1]
            same = same and A.bands[0, k] == A.bands[0, k - 1]
            self._inverses.append(
                self._inverses[-1] if same else StepInverse(A.block(k), keep, options, pivot)
            )

    def _by_step(self, rhs: Array) -> Array:
        return rhs.reshape(-1, self.A.weights.size).T.copy()

    def forward(self, rhs: Array) -> Array:
        A, y = self.A, self._by_step(rhs)
        if A.ranks.any(rhs):
            for k, inverse in enumerate(self._inverses):
                past = np.zeros(y.shape[1])
                for lag in range(1, min(len(A.bands), k + 1)):
                    past += A.bands[lag, k] * y[k - lag]
                y[k] = inverse(y[k] / A.weights[k] - A.M[k] @ past)
        return y.T.ravel()

    def backward(self, rhs: Array) -> Array:
        A, p = self.A, self._by_step(rhs)
        if A.ranks.any(rhs):
            for k, inverse in reversed(list(enumerate(self._inverses))):
                p[k] = inverse(p[k], transpose=True)
                coupling = A.M[k].mult_transpose(p[k])
                for lag in range(1, min(len(A.bands), k + 1)):
                    p[k - lag] -= A.bands[lag, k] * coupling
        return (p.T / A.weights).ravel()
