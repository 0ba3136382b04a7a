"""The state operator's null space: the declared one, and checks that there is no other."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from ..declaration.expressions import is_lagrange
from ..declaration.statement import Basis, Statement
from ..errors import ProblemError
from ..linalg.algebra.blocks import Structure
from ..linalg.algebra.matrices import Matrix
from ..linalg.algebra.vectors import Array, Ranks
from ..linalg.direct.singular import annihilates, is_singular
from ..upstream import Space, basis_vectors
from .fields import positions, read, size, spans

ZERO = 1e-13  # a smaller entry of a null vector, over its largest, is rounding
KERNEL_RTOL = 1e-8  # how well A must annihilate a null vector, which may come from a solve


def null_vectors(basis: Basis | None, space: Space) -> list[Array]:
    if isinstance(basis, fd.VectorSpaceBasis):
        functions, constant = basis_vectors(basis)
        return [read(function) for function in functions] + [np.ones(size(space))] * constant
    vectors = []
    for part, subspace, span in zip(basis or (), space, spans(space), strict=False):
        for own in null_vectors(part, subspace) if isinstance(part, fd.VectorSpaceBasis) else ():
            vectors.append(np.zeros(size(space)))
            vectors[-1][span] = own
    return vectors


def null_functions(problem: Statement) -> list[fd.Function]:
    """The Functions in both of the problem's bases."""
    parts = [*(problem.nullspace or ()), *(problem.transpose_nullspace or ())]
    return [f for p in parts if isinstance(p, fd.VectorSpaceBasis) for f in basis_vectors(p)[0]]


def bases(problem: Statement) -> tuple[list[Array], list[Array]]:
    """Orthonormal bases of the declared kernels of the state operator and of its transpose."""
    space = problem.state.function_space()
    ranks = Ranks(problem.mesh.comm)
    right = ranks.orthonormal(null_vectors(problem.nullspace, space))
    if problem.transpose_nullspace is None:
        return right, right
    left = ranks.orthonormal(null_vectors(problem.transpose_nullspace, space))
    if len(left) != len(right):
        raise ProblemError(
            f"transpose_nullspace has {len(left)} independent vectors and nullspace has "
            f"{len(right)}, but a square operator has equally many of both; give both bases"
        )
    return right, left


def constants(space: Space) -> list[Array]:
    """For each component of the space, the vector that is one in it."""
    vectors = []
    for part, span in zip(space, spans(space), strict=True):
        for component in range(part.block_size):
            vectors.append(np.zeros(size(space)))
            vectors[-1][span][component :: part.block_size] = 1
    return vectors


def rigid_modes(space: Space) -> list[Array]:
    """Translations and rotations of a displacement field; nothing for other states."""
    dimension = space.mesh().geometric_dimension
    if space.value_shape != (dimension,) or dimension == 1 or not is_lagrange(space):
        return []
    units = constants(space)
    x = positions(space).T
    pairs = [(i, j) for i in range(dimension) for j in range(i)]
    return units + [units[i] * x[j] - units[j] * x[i] for i, j in pairs]


def _in_kernel(A: Matrix, vector: Array, dirichlet: Array, transpose: bool) -> bool:
    rounded = np.where(np.abs(vector) > ZERO * A.ranks.max(np.abs(vector)), vector, 0)
    return not A.ranks.any(rounded * dirichlet) and annihilates(
        A, abs(A), rounded, ~dirichlet, KERNEL_RTOL, transpose
    )


def check_regular(A: Matrix, structure: Structure, space: Space) -> None:
    if not all(_in_kernel(A, v, structure.dirichlet, False) for v in structure.nullspace):
        raise ProblemError(
            "nullspace: a vector is not in the kernel of the state equation with its bcs; remove it"
        )
    if not all(_in_kernel(A, v, structure.dirichlet, True) for v in structure.transpose_nullspace):
        raise ProblemError(
            "transpose_nullspace: a vector is not in the kernel of the transposed state equation. "
            "By default it is nullspace, which is right for a symmetric operator; for another, as "
            "with advection, give the kernel of adjoint(derivative(pde, state))"
        )
    if is_singular(
        A, structure.held(), constants(space), factorise=structure.state_solvers is None
    ):
        raise ProblemError(
            "pde: the state equation is singular, so the control does not determine the state. "
            "Add a Dirichlet condition in bcs, or declare the kernel (such as constants, or the "
            "pressure's) with nullspace="
        )
