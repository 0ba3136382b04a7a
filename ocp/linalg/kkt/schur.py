"""The block ``C = B L⁻¹ Bᵀ`` that eliminating the controls leaves, and its cheaper stand-ins."""

from __future__ import annotations

import numpy as np

from ..algebra.matrices import Diagonal, Matrix, Sparse
from ..algebra.units import Units
from ..algebra.vectors import Array
from ..multigrid.mass_blocks import WEAK
from .control_hessian import ControlHessian

# How much of B must be left if each column is summed: 1 for P1 masses, 0.9 and 0.6 for P2 ones on
# triangles and tetrahedra, and nothing if B takes a derivative.
LUMPABLE = 0.5
OWN_NODE = 0.3  # of a row of B on its diagonal, which a P1 mass matrix exceeds in any dimension


def product(B: Matrix, weights: Array) -> Matrix:
    """``B diag(weights) Bᵀ``."""
    return B.weighted(right=weights) @ B.T


def approximation(B: Matrix, L: ControlHessian, units: Units, pointwise: bool) -> Matrix:
    """``C`` as far as multigrid needs it: a diagonal that acts alike on smooth vectors.

    Controls so cheap that ``C`` outweighs ``A`` keep their exact share, if they have one. If
    ``pointwise``, the result should be right for oscillating vectors too.
    """
    weights = L.lumped_inverse
    if not isinstance(B, Sparse):
        return product(B, weights)
    ranks = B.ranks
    ones = np.ones(B.shape[0])
    sizes = abs(B)
    sums = B.mult_transpose(ones)
    magnitudes = sizes.mult_transpose(ones)
    total, bound = (ranks.dot(weights, values**2) for values in (sums, magnitudes))
    if total < LUMPABLE**2 * bound or (pointwise and L.is_diagonal):
        return product(B, weights)
    strength = weights * (magnitudes * units.adjoint) ** 2 * units.energy
    exact = (strength > WEAK) & (L.is_diagonal or not L.L.is_nonnegative)
    lumped = sizes @ (weights * ~exact * magnitudes) * (total / bound if bound else 0.0)
    if ranks.any(exact):
        part = B.scaled(right=exact)
        assert isinstance(part, Sparse)
        return product(part.prune(0.0), weights) + Diagonal(ranks, lumped)
    if pointwise and L.L.is_nonnegative and has_own_nodes(B):
        return _shaped_like(L, lumped)
    return Diagonal(ranks, lumped)


def has_own_nodes(B: Matrix) -> bool:
    """Whether the controls have the state's nodes, and act through a P1 mass matrix."""
    ranks = B.ranks
    if ranks.any(B.shape[0] != B.shape[1]):
        return False
    return ranks.sum(np.abs(B.diagonal())) > OWN_NODE * ranks.sum(abs(B) @ np.ones(B.shape[1]))


def _shaped_like(L: ControlHessian, lumped: Array) -> Matrix:
    """``X L X`` with a diagonal ``X`` and the row sums ``lumped``; exact if ``B = X L``."""
    x = np.sqrt(lumped * L.weights)
    return L.L.scaled(x, x) + Diagonal(L.ranks, np.maximum(lumped - x * (L.L @ x), 0))
