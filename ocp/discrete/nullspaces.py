"""The state operator's null space: the declared one, and checks that there is no other."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np

from ..errors import ProblemError
from ..linalg.algebra.blocks import Structure
from ..linalg.algebra.matrices import Matrix
from ..linalg.algebra.vectors import Array
from ..linalg.direct.singular import annihilates, is_singular
from .fields import positions, read, size, spans


def null_vectors(basis: Any, space: Any) -> list[Array]:
    if isinstance(basis, fd.VectorSpaceBasis):
        return [read(v) for v in basis._vecs] + [np.ones(size(space))] * basis._constant
    vectors = []
    for part, subspace, span in zip(basis or (), space, spans(space), strict=False):
        for own in null_vectors(part, subspace) if isinstance(part, fd.VectorSpaceBasis) else ():
            vectors.append(np.zeros(size(space)))
            vectors[-1][span] = own
    return vectors


def constants(space: Any) -> list[Array]:
    """For each component of the space, the vector that is one in it."""
    vectors = []
    for part, span in zip(space, spans(space), strict=True):
        for component in range(part.block_size):
            vectors.append(np.zeros(size(space)))
            vectors[-1][span][component :: part.block_size] = 1
    return vectors


def rigid_modes(space: Any) -> list[Array]:
    """Translations and rotations of a displacement field; nothing for other states."""
    dimension = space.mesh().geometric_dimension
    if space.value_shape != (dimension,) or dimension == 1:
        return []
    units, x = constants(space), positions(space).T
    pairs = [(i, j) for i in range(dimension) for j in range(i)]
    return units + [units[i] * x[j] - units[j] * x[i] for i, j in pairs]


def check_regular(A: Matrix, structure: Structure, space: Any) -> None:
    for vector in structure.nullspace:
        rounded = np.where(np.abs(vector) > 1e-13 * A.ranks.max(np.abs(vector)), vector, 0)
        if A.ranks.any(rounded * structure.dirichlet) or not annihilates(
            A, abs(A), rounded, ~structure.dirichlet, 1e-8
        ):
            raise ProblemError(
                "nullspace: a vector is not in the kernel of the state equation with its bcs; "
                "remove it"
            )
    if is_singular(A, structure.held(), constants(space)):
        raise ProblemError(
            "pde: the state equation is singular, so the control does not determine the state. "
            "Add a Dirichlet condition in bcs, or declare the kernel (such as constants, or the "
            "pressure's) with nullspace="
        )
