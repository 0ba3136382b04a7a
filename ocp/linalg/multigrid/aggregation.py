"""Prolongations by smoothed aggregation, which PETSc's GAMG builds."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc
from petsctools import OptionsManager

from ..algebra.matrices import Matrix, Sparse
from ..algebra.vectors import Array

WEAK_COUPLING = 0.01  # relative to the diagonal; weaker ones do not join nodes
FEWEST = 10  # the size that a matrix is taken down to if it is small enough already


def aggregation(
    A: Matrix, block_size: int, modes: list[Array], prefix: str, coarsest: int
) -> list[Matrix]:
    """Prolongations for ``A``, finest first, down to well below ``coarsest`` unknowns.

    ``modes`` are what they must interpolate well, if that is more than constants.
    """
    ranks = A.ranks
    size = A.shape[0]
    symmetric = (A + A.transposed()).scaled(np.sign(A.diagonal()))
    sizes = (size, None), (size, None)
    mat = PETSc.Mat().createAIJ(sizes, block_size, csr=symmetric.csr(), comm=ranks.comm)
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    if modes:
        vectors = [
            PETSc.Vec().createWithArray(v, comm=ranks.comm) for v in ranks.orthonormal(modes)
        ]
        mat.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=ranks.comm))
    defaults = {
        "pc_gamg_coarse_eq_limit": coarsest // 2 if ranks.sum(size) > coarsest else FEWEST,
        "pc_gamg_threshold": WEAK_COUPLING,
    }
    options = OptionsManager(defaults, prefix + "aggregation_")
    pc = PETSc.PC().create(ranks.comm)
    pc.setType("gamg")
    pc.setOperators(mat)
    options.set_from_options(pc)
    with options.inserted_options():
        pc.setUp()
    found = [Sparse(ranks, pc.getMGInterpolation(k)) for k in range(pc.getMGLevels() - 1, 0, -1)]
    found = [Sparse.from_csr(ranks, P.shape, P.csr()) for P in found]  # without their block sizes
    return list(found) if block_size > 1 else list(_of_means(found))


def _of_means(prolongations: list[Sparse]) -> Iterator[Matrix]:
    """GAMG's columns have length one. Scaled, they take means, until weights turn negative."""
    fine = np.ones(prolongations[0].shape[0] if prolongations else 0)
    for number, P in enumerate(prolongations):
        coarse = P.mult_transpose(fine)
        coarse[coarse == 0] = 1
        if not (means := P.scaled(1 / fine, coarse)).is_nonnegative:
            yield from (P.scaled(1 / fine), *prolongations[number + 1 :])
            return
        yield means
        fine = coarse
