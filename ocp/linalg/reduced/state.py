"""Solves with the state operator ``A`` alone: by a factorisation, or by the user's own solver."""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np
from petsc4py import PETSc
from petsctools import get_external_packages

from ..algebra.blocks import SolverMaker, StepSolver, Structure
from ..algebra.matrices import Diagonal, Matrix, Sparse
from ..algebra.vectors import EPS, Array
from ..direct import mumps
from ..direct.memory import tightest
from ..errors import LinearSolveError
from ..options import Options

TIGHT = 1e-10  # of a solve that stands for an exact one; a stiff penalty magnifies its error
LOOSE = 3e-3  # of a solve inside a preconditioner; a tighter one saves hardly a step outside
SMALL = 20_000  # unknowns up to which UMFPACK solves several times faster than MUMPS
# Left to itself it takes a saddle point matrix for unsymmetric, which costs fill and five digits.
UMFPACK = {
    "pc_factor_mat_solver_type": "umfpack",
    "pc_factor_mat_ordering_type": "nd",
    "mat_umfpack_strategy": "symmetric",
}


class StateInverse(Protocol):
    """``A⁻¹`` and ``A⁻ᵀ`` over all steps. Results vanish at the Dirichlet entries.

    A right side is a vector, or an array with one in each column.
    """

    def forward(self, rhs: Array, rtol: float = TIGHT) -> Array: ...
    def backward(self, rhs: Array, rtol: float = TIGHT) -> Array: ...


def _suits_umfpack(matrix: Sparse) -> bool:
    """It has no estimate of its memory, so what might not fit is left to MUMPS, which has one."""
    comm = matrix.ranks.comm
    rows = matrix.shape[0]
    if comm.size > 1 or rows > SMALL or "umfpack" not in get_external_packages():
        return False
    needed, free = tightest(comm, np.dtype(float).itemsize * matrix.count * rows**0.5)
    return needed < free


class StepInverse:
    """A KSP on the entries that ``keep`` marks. Unless options say otherwise, it factorises."""

    def __init__(self, matrix: Matrix, keep: Array, options: Options) -> None:
        self.keep = keep
        self.ranks = ranks = matrix.ranks
        ranks.free_garbage()
        size = ranks.max(np.abs(matrix.diagonal())) or 1.0
        whole = matrix.scaled(keep, keep) + Diagonal(ranks, size * ~keep)
        self._mat = Sparse(ranks, whole.petsc()).prune(0.0).mat
        self._vecs = self._mat.createVecs()
        factorises = options.given.get("step_pc_type", "lu") in ("lu", "cholesky")
        defaults = mumps.mumps_options() if factorises else {}
        if _suits_umfpack(Sparse(ranks, self._mat)) and not options.names("step_pc_", "step_mat_"):
            defaults = dict(UMFPACK)
        defaults |= {"pc_type": "lu", "ksp_type": "preonly" if factorises else "gmres"}
        self._manager = options.manager(defaults, "step_")
        self.exact = factorises and self._manager.parameters["ksp_type"] == "preonly"
        with self._manager.inserted_options():
            self._pc = mumps.set_up(ranks, self._create)
        if ranks.any(self._pc.getFailedReason()):
            raise LinearSolveError("the state operator is singular")

    def _create(self) -> PETSc.PC:
        self._ksp = PETSc.KSP().create(self.ranks.comm)
        self._ksp.setOptionsPrefix(self._manager.options_prefix)
        self._ksp.setOperators(self._mat)
        self._ksp.setTolerances(atol=0.0)
        self._ksp.setFromOptions()
        return self._ksp.getPC()

    def __call__(self, rhs: Array, transpose: bool = False, rtol: float = TIGHT) -> Array:
        if rhs.ndim == 2:
            return self._many(rhs * self.keep[:, None], transpose)
        source, target = self._vecs
        np.multiply(rhs, self.keep, out=source.array)
        solve = self._ksp.solveTranspose if transpose else self._ksp.solve
        if self.exact:
            solve(source, target)
            return np.array(target.array_r)
        self._ksp.setTolerances(rtol=rtol)
        with self._manager.inserted_options():
            solve(source, target)
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise LinearSolveError(f"the solver under step_ fails, with PETSc's reason {reason}")
        return target.array_r * self.keep

    def _many(self, columns: Array, transpose: bool) -> Array:
        arrays = np.asfortranarray(columns), np.empty(columns.shape, order="F")
        sizes = (len(columns), None), (None, columns.shape[1])
        flat = (array.ravel(order="F") for array in arrays)
        mats = [PETSc.Mat().createDense(sizes, array=a, comm=self.ranks.comm) for a in flat]
        (self._ksp.matSolveTranspose if transpose else self._ksp.matSolve)(*mats)
        for mat in mats:
            mat.destroy()
        return arrays[1]


class Refined:
    """An iterative solver, repeated until the true residual is small or has stopped falling.

    So a solver that measures another norm, or is one cycle of a preconditioner, serves too.
    """

    def __init__(self, matrix: Matrix, keep: Array, solver: StepSolver) -> None:
        self.matrix = matrix
        self.keep = keep
        self.solver = solver

    @cached_property
    def _symmetric(self) -> bool:
        """Then one solver serves both ways, which halves its memory and its set-up."""
        return self.matrix.is_symmetric()

    def __call__(self, rhs: Array, transpose: bool = False, rtol: float = TIGHT) -> Array:
        if rhs.ndim == 2:
            return np.column_stack([self(column, transpose, rtol) for column in rhs.T])
        norm = self.matrix.ranks.norm
        transpose = transpose and not self._symmetric
        product = self.matrix.mult_transpose if transpose else self.matrix.mult
        x = np.zeros(rhs.size)
        residual = rhs * self.keep
        first = size = norm(residual)
        while size > rtol * first:
            x += (
                size
                * self.keep
                * self.solver(residual / size, transpose, min(rtol * first / size, LOOSE))
            )
            if rtol >= LOOSE:
                break
            residual = (rhs - product(x)) * self.keep
            before = size
            size = norm(residual)
            if before / 2 < size <= EPS**0.5 * norm(abs(self.matrix) @ np.abs(x)):  # rounding
                break
            if not size < before:
                raise LinearSolveError("the state equation's own solver does not converge")
        return x


class Pinned:
    """A solver that projects off a null space, as one that holds an entry for each null vector."""

    def __init__(self, step: Structure, solver: StepSolver) -> None:
        self.comm = step.ranks.comm
        self.solver = solver
        self.pins = np.array(step.pins(), float)
        self.bases = np.array(step.nullspace), np.array(step.transpose_nullspace)

    def _without(self, vector: Array, along: Array, seen_by: Array) -> Array:
        """``vector`` less the combination of the rows of ``along`` that ``seen_by`` sees."""
        matrix = self.comm.allreduce(seen_by @ along.T)
        return vector - np.linalg.lstsq(matrix, self.comm.allreduce(seen_by @ vector))[0] @ along

    def __call__(self, rhs: Array, transpose: bool, rtol: float) -> Array:
        right, left = self.bases[::-1] if transpose else self.bases
        x = self.solver(self._without(rhs, self.pins, left), transpose, rtol)
        return self._without(x, right, self.pins) * ~self.pins.any(axis=0)


def step_solver(
    step: Structure,
    matrix: Matrix,
    options: Options,
    slope: float = 0.0,
    maker: SolverMaker | None = None,
) -> StepInverse | Refined:
    """The inverse of one step's ``matrix`` without the entries that ``step`` holds.

    ``slope`` is the factor of the time derivative in it. Without a ``maker``, the user's solver
    is that of the point where the model is.
    """
    keep = ~step.held()
    if step.state_solvers is not None:
        solver = (maker or step.state_solvers()[0])(slope)
        return Refined(matrix, keep, Pinned(step, solver) if step.nullspace else solver)
    inverse = StepInverse(matrix, keep, options)
    return inverse if inverse.exact else Refined(matrix, keep, inverse)


class Stationary:
    """A ``StateInverse``. Right sides and results are orthogonal to the null spaces."""

    def __init__(self, A: Matrix, structure: Structure, options: Options) -> None:
        self.structure = structure
        self.solver: StepSolver
        if structure.state_solvers is None:
            self.solver = step_solver(structure, A, options)
        else:
            self.solver = Refined(A, ~structure.dirichlet, structure.state_solvers()[0](0.0))

    def _orthogonal(self, values: Array, transpose: bool) -> Array:
        if values.ndim == 2 and self.structure.nullspace:
            return np.column_stack([self._orthogonal(column, transpose) for column in values.T])
        return self.structure.orthogonal(values, transpose)

    def _solve(self, rhs: Array, transpose: bool, rtol: float) -> Array:
        if not self.structure.ranks.any(rhs):
            return np.zeros(rhs.shape)
        x = self.solver(self._orthogonal(rhs, not transpose), transpose, rtol)
        return self._orthogonal(x, transpose)

    def forward(self, rhs: Array, rtol: float = TIGHT) -> Array:
        return self._solve(rhs, False, rtol)

    def backward(self, rhs: Array, rtol: float = TIGHT) -> Array:
        return self._solve(rhs, True, rtol)
