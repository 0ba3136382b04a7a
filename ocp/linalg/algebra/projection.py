"""Projection on bounds in the inner product of a consistent mass matrix.

The lumped projection is close to it, except at the edge of the active set. There the consistent
one ripples, by less in each layer of nodes, so a few layers are all that needs relaxing.
"""

from __future__ import annotations

from typing import Protocol

from .matrices import Sparse, Weighted
from .vectors import Array

LAYERS, SWEEPS = 4, 8


class Intervals(Protocol):
    lower: Array
    upper: Array
    l1: Array


def sharpened(L: Sparse, box: Intervals, u: Array, gradient: Array, v: Array, free: Array) -> Array:
    """``v`` moved towards the minimiser of ``gradient·d + dᵀLd/2 + l1·|v|``, where ``d = v − u``.

    ``v`` is the lumped projection, and ``free`` marks where that is off the bounds.
    """
    mat, diagonal = (L.core if isinstance(L, Weighted) else L).mat, L.diagonal()
    for _ in range(min(L.ranks.comm.size, 3)):  # ranks learn of each other's moves between rounds
        start, v = v, v.copy()
        slope = gradient + L @ (start - u)
        data = free, diagonal, slope, box.l1, box.lower, box.upper, start, v
        L.ranks.native("project_near_edge", mat, LAYERS, SWEEPS, *data)
    return v
