"""Projection on bounds in the inner product of a consistent mass matrix, or of an H¹ norm.

The lumped projection is close to the first, except at the edge of the active set. There the
consistent one ripples, by less in each layer of nodes. With the second, the lumped one moves that
edge by one layer at most. Either way, a few layers are all that needs relaxing.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from .matrices import Sparse
from .vectors import Array

LAYERS = 6  # of nodes on each side of the edge; with fewer, the ripples or the edge leave the band
REDUCTION = 1e-2  # the share to which the moves must shrink; further sweeps save no Newton step
MOST_SWEEPS = 200  # they converge like (1 − (π / width)²) to their number, or not at all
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
