"""The control's block ``L`` of the Hessian: what kind it is, and its approximate inverse."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..algebra.matrices import Matrix, Sparse
from ..algebra.vectors import Array

MASS_STEPS = 4  # they invert a mass matrix to about 3%; more save hardly a Krylov step
ROUNDING = 1e-13  # couplings this small, beside the diagonal, are none
# Row sums over the diagonal are 2 for a P1 mass matrix, 1 for a diagonal one and 0 for a Laplacian.
MASS_LIKE = 0.99


class ControlHessian:
    """``L`` on the ``free`` controls of a mesh of this ``dimension``."""

    def __init__(self, L: Matrix, free: Array, dimension: int) -> None:
        self.L = L
        self.free = free
        self.dimension = dimension
        self.ranks = L.ranks
        self.diagonal = L.diagonal()
        self.positive = not self.ranks.any(free & (self.diagonal <= 0))

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether it is positive, and joins no two free controls."""
        if not self.positive or not isinstance(self.L, Sparse):
            return self.positive
        probe = self.ranks.random(self.free.size) * self.free
        own = self.diagonal * probe
        return not self.ranks.any(self.free * np.abs(self.L @ probe - own) > ROUNDING * np.abs(own))

    @cached_property
    def is_mass_like(self) -> bool:
        """Whether lumping changes it little. Each row has one vote, however large it is."""
        if not self.positive:
            return False
        sums = (self.L @ np.ones(self.free.size))[self.free] / self.diagonal[self.free]
        return self.ranks.sum(sums) >= MASS_LIKE * self.ranks.count(self.free)

    @cached_property
    def weights(self) -> Array:
        """The inverse of a diagonal matrix that bounds ``L`` above; zero at held controls."""
        lumped = self.diagonal if self.is_diagonal else abs(self.L) @ self.free
        return self.free / np.where(self.free, lumped, 1.0)

    @cached_property
    def lumped_inverse(self) -> Array:
        """``weights``, scaled to invert ``L`` on smooth functions if it has negative entries."""
        if self.is_diagonal or self.L.is_nonnegative:
            return self.weights
        sums = self.L @ self.free * self.free
        return self.weights * (self.ranks.sum(sums) / self.ranks.dot(self.weights, sums**2))

    def solve(self, residual: Array) -> Array:
        """``L⁻¹ residual``: exact if it is diagonal, and close if it is mass-like.

        The Richardson steps are at the Chebyshev points of ``[1/(d + 2), 1]``, the spectrum of a
        P1 mass matrix over its lumped one.
        """
        weights = self.weights
        if self.is_diagonal:
            return weights * residual
        low = 1 / (self.dimension + 2)
        angles = np.pi * (np.arange(MASS_STEPS) + 0.5) / MASS_STEPS
        first, *others = low + (1 - low) * (1 + np.cos(angles)) / 2
        step = weights * residual / first
        for root in others:
            change = self.L @ step
            change -= residual
            change *= weights
            change *= 1 / root
            step -= change
        return step
