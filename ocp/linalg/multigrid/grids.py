"""The levels of multigrid, and the state operator ``A`` on each.

State and adjoint use the state's prolongations: the mesh hierarchy's as far as it goes, and
below it those of smoothed aggregation on ``A``. Coarse operators are Galerkin products, formed
again only when ``A`` changes.
"""

from __future__ import annotations

from copy import copy
from itertools import takewhile

import numpy as np
from petsc4py import PETSc

from ..algebra.blocks import Structure
from ..algebra.matrices import ACCUMULATED, Diagonal, Matrix, Sparse
from ..algebra.vectors import Array
from .aggregation import aggregation

COARSEST = 1500  # state unknowns that are left to MUMPS
COINCIDENT = 0.99  # a larger weight of interpolation joins a fine node to the coarse one under it


def with_unit_rows(A: Matrix, held: Array, size: float) -> Matrix:
    """Put ``size`` on the diagonal of the held rows, which are zero. ``A`` must be a new matrix."""
    if not isinstance(A, Sparse):
        return A + Diagonal(A.ranks, size * held)
    return A.add_diagonal(size * held)


def injection(P: Sparse) -> Sparse:
    """The entries of a prolongation that join a fine node to the coarse one under it."""
    return P.mapped(lambda weights: weights > COINCIDENT)


def held_below(P: Sparse, held: Array) -> Array:
    """Fine Dirichlet nodes take no correction, and neither do the coarse nodes under them."""
    return (injection(P).mult_transpose(held) > 0) | (abs(P).mult_transpose(~held) == 0)


class Grids:
    """Lists run from the finest level down."""

    @PETSc.Log.EventDecorator("ocp.coarsen")
    def __init__(self, structure: Structure, prefix: str, A: Matrix) -> None:
        self.ranks = ranks = structure.ranks
        self.held = [structure.held()]
        self.prolongations: list[Matrix] = []
        self.relaxed: list[Array] = []  # the nodes to smooth on each level, if not all
        self.latest: list[Matrix] = []  # the last result of ``operators``
        self._inherited = structure.inherited
        structure.inherited = []
        modes = structure.rigid_modes()
        for full in structure.prolongations():
            held = held_below(full, self.held[-1])
            self.add_level(full.scaled(~self.held[-1], ~held), held)
            modes = [injection(full).mult_transpose(mode) for mode in modes]
            if ranks.sum(held.size) <= COARSEST:
                break
        self.geometric = len(self.prolongations)  # so many come from meshes
        self.name = "geometric multigrid" if self.prolongations else "algebraic multigrid"
        if ranks.sum(self.held[-1].size) > 2 * COARSEST or not self.prolongations:
            self._aggregate(self.operators(A)[-1], structure.block_size, modes, prefix)
        # So many levels below the finest interpolate by taking means, as lumping assumes.
        levels = self.prolongations[: None if structure.block_size == 1 else self.geometric]
        self.averaging = len(list(takewhile(lambda P: abs(P) is P, levels)))

    def finest_only(self, name: str) -> Grids:
        """The start of other grids below the same finest level."""
        other = copy(self)
        other.name = name
        other.held = self.held[:1]
        other.geometric = other.averaging = 0
        other.prolongations = []
        other.relaxed = []
        other.latest = []
        other._inherited = []
        return other

    def add_level(self, prolongation: Matrix, held: Array) -> None:
        self.prolongations.append(prolongation)
        self.held.append(held)

    def _aggregate(self, A: Matrix, block_size: int, modes: list[Array], prefix: str) -> None:
        for full in aggregation(A, block_size, modes, prefix, COARSEST):
            prolongation = full.scaled(~self.held[-1])
            empty = abs(prolongation).mult_transpose(np.ones(prolongation.shape[0])) == 0
            self.add_level(prolongation, empty)

    @PETSc.Log.EventDecorator("ocp.coarsen")
    def operators(self, A: Matrix) -> list[Matrix]:
        """``A`` on each level."""
        if not self.latest or self.latest[0] is not A:
            self.latest = [A]
        levels = self.latest
        for level in range(len(levels), len(self.held)):
            if self._inherited and self._is_galerkin(level, coarse := self._inherited.pop(0)):
                levels.append(coarse)
                continue
            self._inherited = []
            coarse = levels[-1].projected(self.prolongations[level - 1])
            size = self.ranks.max(np.abs(coarse.diagonal()))
            levels.append(with_unit_rows(coarse, self.held[level], size))
        return levels

    def _is_galerkin(self, level: int, coarse: Matrix) -> bool:
        """The coarser mesh's own operator is, if that mesh resolves the coefficients."""
        ranks = self.ranks
        P = self.prolongations[level - 1]
        held = self.held[level]
        if ranks.any(coarse.shape[0] != held.size):
            return False
        probe = ranks.random(held.size) * ~held
        sizes = np.abs(coarse.diagonal())
        error = coarse @ probe - P.mult_transpose(self.latest[level - 1] @ (P @ probe))
        return not ranks.any(~(np.abs(error) < ACCUMULATED * sizes))
