"""Prolongations by smoothed aggregation, which PETSc's GAMG builds."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc
from petsctools import OptionsManager

from ..algebra.matrices import Matrix, Sparse
from ..algebra.vectors import Array

WEAK_COUPLING = 0.01  # relative to the diagonal; weaker ones do not join nodes
FEWEST = 10  # the size that a matrix is taken down to if it is small enough already


def aggregation(
    A: Matrix, block_size: int, modes: list[Array], prefix: str, coarsest: int
) -> list[Sparse]:
    """Prolongations for ``A``, finest first, down to well below ``coarsest`` unknowns.

    ``modes`` are what they must interpolate well, if that is more than constants.
    """
    ranks, size = A.ranks, A.shape[0]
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
    return [Sparse.from_csr(ranks, P.shape, P.csr()) for P in found]  # without their block sizes
