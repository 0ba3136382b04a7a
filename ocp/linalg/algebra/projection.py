"""Projection on bounds in the inner product of a consistent mass matrix.

The lumped projection is close to it, except at the edge of the active set. There the consistent
one ripples, by less in each layer of nodes, so a few layers are all that needs relaxing.
"""

from __future__ import annotations

from typing import Protocol

from .matrices import Sparse, Weighted
from .vectors import Array

LAYERS = 4  # of nodes on each side of the edge; the ripple falls by about four in each
SWEEPS = 8  # of projected Gauss–Seidel, each of which about halves the error
ROUNDS = 3  # at most; ranks learn of each other's moves between them


class Intervals(Protocol):
    lower: Array
    upper: Array
    l1: Array


def sharpened(
    L: Sparse, bounds: Intervals, u: Array, gradient: Array, v: Array, free: Array
) -> Array:
    """``v`` moved towards the minimiser of ``gradient·d + dᵀLd/2 + l1·|v|``, where ``d = v − u``.

    ``v`` is the lumped projection, and ``free`` marks where that is off the bounds.
    """
    mat, diagonal = (L.core if isinstance(L, Weighted) else L).mat, L.diagonal()
    for _ in range(min(L.ranks.comm.size, ROUNDS)):
        start, v = v, v.copy()
        slope = gradient + L @ (start - u)
        data = free, diagonal, slope, bounds.l1, bounds.lower, bounds.upper, start, v
        L.ranks.native("project_near_edge", mat, LAYERS, SWEEPS, *data)
    return v
