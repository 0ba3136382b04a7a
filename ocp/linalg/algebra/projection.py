"""Projection on bounds in an inner product that is not diagonal.

For a consistent mass matrix the lumped projection is close, except at the edge of the active set.
There the consistent one ripples, by less in each layer of nodes. For an H¹ norm, the lumped one
moves that edge by one layer at most. Either way, a few layers are all that needs relaxing.
An inner product that joins all nodes takes a quasi-Newton method.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
from petsc4py import PETSc

from .matrices import Matrix, Sparse
from .vectors import Array

LAYERS = 6  # of nodes on each side of the edge; with fewer, the ripples or the edge leave the band
REDUCTION = 1e-2  # the share to which the moves must shrink; further sweeps save no Newton step
MOST_SWEEPS = 300  # they converge like (1 − (π / width)²) to their number, or not at all
SETTLED = 1e-3  # the fall of L-BFGS's projected gradient; with less, a Newton step is added
MOST_PRODUCTS = 500  # of an inner iteration; beyond them its matrix is too stiff to be of help
ROUNDS = 3  # at most; ranks learn of each other's moves between them


class Intervals(Protocol):
    lower: Array
    upper: Array
    l1: Array


def projected_gauss_seidel(
    L: Sparse, bounds: Intervals, u: Array, gradient: Array, v: Array, free: Array
) -> Array:
    """``v`` moved towards the minimiser of ``gradient·d + dᵀLd/2 + l1·|v|``, where ``d = v − u``.

    ``v`` is the lumped projection, and ``free`` marks where that is off the bounds.
    """
    diagonal = L.diagonal()
    for _ in range(min(L.ranks.comm.size, ROUNDS)):
        start = v
        v = np.empty(v.size)
        slope = gradient + L @ (start - u)
        data = free, diagonal, slope, bounds.l1, bounds.lower, bounds.upper, start
        for own, block in L.uncoupled():
            parts = [np.ascontiguousarray(part[own]) for part in data]
            moved = start[own].copy()
            L.ranks.native(
                "project_near_edge", block.mat, LAYERS, MOST_SWEEPS, REDUCTION, *parts, moved
            )
            v[own] = moved
    return v


def projected_quasi_newton(
    H: Matrix, bounds: Intervals, u: Array, gradient: Array, lumped: Array, stiffness: Array
) -> Array | None:
    """Nearly the minimiser ``v`` of ``gradient·d + dᵀHd/2`` in the bounds, where ``d = v − u``.

    It is None unless TAO's L-BFGS finds it soon. That works in units in which the diagonal
    ``stiffness`` is one, and so is the length of the step to the ``lumped`` projection.
    """
    ranks = H.ranks
    step = lumped - u
    energy = ranks.dot(step, stiffness * step)
    if not energy:
        return u
    if not 0 < ranks.dot(step, H @ step) < np.inf:
        return None
    unit = np.sqrt(energy / stiffness)

    def objective(_: PETSc.TAO, x: PETSc.Vec, slope: PETSc.Vec) -> float:
        d = unit * x.array_r
        image = H @ d
        slope.array[:] = unit * (gradient + image) / energy
        return ranks.dot(d, gradient + image / 2) / energy

    lower = (bounds.lower - u) / unit
    upper = (bounds.upper - u) / unit
    x = np.clip(0.0, lower, upper)
    vecs = [PETSc.Vec().createWithArray(v, comm=ranks.comm) for v in (x, x.copy(), lower, upper)]
    tao = PETSc.TAO().create(ranks.comm)
    tao.setType("blmvm")
    tao.setObjectiveGradient(objective, vecs[1])
    tao.setVariableBounds(*vecs[2:])
    tao.setTolerances(gatol=0.0, grtol=0.0, gttol=SETTLED)
    tao.setMaximumFunctionEvaluations(MOST_PRODUCTS)
    tao.solve(vecs[0])
    found = tao.getConvergedReason() > 0
    for made in (tao, *vecs):
        made.destroy()
    v = np.select([x <= lower, x >= upper], [bounds.lower, bounds.upper], u + unit * x)
    return v if found else None
