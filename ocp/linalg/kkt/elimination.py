"""The preconditioner: eliminate Dirichlet nodes and controls, and invert what is left."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..algebra.blocks import Blocks, Structure
from ..algebra.matrices import Diagonal, Matrix, Sparse
from ..algebra.memo import Memo
from ..algebra.vectors import Array
from ..direct.inverses import Inverse, saddle
from ..direct.packed import P, U, Y
from ..multigrid.gauss_seidel import GaussSeidelCycle
from ..multigrid.grids import with_unit_rows
from .routes import Routes

MASS_STEPS = 5  # they invert a mass matrix to about 1%, which matches a V-cycle


class Elimination:
    """An inverse of the Newton matrix without its border; exact on the direct route.

    A diagonal control Hessian ``L`` is eliminated exactly, leaving ``[[H, Aᵀ], [A, −C]]``.
    A mass-like one is lumped to form that matrix for multigrid, and inverted by a few Chebyshev
    steps. Otherwise MUMPS takes all three fields.
    """

    def __init__(self, structure: Structure, parameters: dict[str, Any], prefix: str) -> None:
        self.structure, self.parameters, self.prefix = structure, parameters, prefix
        self.ranks, self.layout = structure.ranks, structure.layout
        self.held = structure.held()
        self.inverse: Inverse | GaussSeidelCycle
        self.routes = Routes(structure, parameters, prefix)
        self._remember = Memo()

    def update(self, blocks: Blocks, free: Array, direct: bool) -> None:
        """Set up for ``blocks``, with the controls outside ``free`` held."""
        keep, lift, routes = ~self.held, self.structure.lift, self.routes
        size, A = self._remember("A", blocks.A, lambda: self._held_operator(blocks.A))
        H = self._remember("H", blocks.Lyy, lambda: blocks.Lyy.weighted(keep, keep))
        B, Lyu, L, lift = (
            self._without_parameters(*pair)
            for pair in (("B", blocks.B), ("Lyu", blocks.Lyu), ("L", blocks.Luu), ("lift", lift))
        )
        if not lift.is_zero:
            L = (L + blocks.Lyy.projected(lift) + lift.T @ Lyu + Lyu.T @ lift).simplified()
            B, Lyu = B + blocks.A @ lift, (Lyu + blocks.Lyy @ lift).scaled(keep).simplified()
        self._B, self._Lyu, self._L = B, Lyu, L = B.weighted(keep, free), Lyu.scaled(keep, free), L
        diagonal = L.diagonal()
        self.units = self._remember("units", blocks.A, lambda: self._units(size, H, blocks))
        a, b, energy = self.units
        self.control_unit = np.sqrt(energy / np.where(diagonal > 0, diagonal, energy))

        positive = not self.ranks.any(free & (diagonal <= 0))
        self._diagonal = positive and not self._couples(L, free)
        multigrid = not direct and routes.suits_multigrid()
        if self._diagonal:
            lumped = diagonal
        elif positive and multigrid and self._mass_like(L, free):
            lumped = abs(L) @ free
        else:
            self._weights = None
            self._update_monolithic(H, A, free)
            return
        self._weights = weights = free / np.where(free, lumped, 1.0)
        BW, LyuW = B.weighted(right=weights), Lyu.scaled(right=weights)
        C = self._schur(B, BW)
        if not Lyu.is_zero:
            H, A = H - LyuW @ Lyu.T, A - BW @ Lyu.T
        self.inverse = routes.cycle(A) if multigrid else routes.factorisation(None)
        self.inverse.update_saddle(H, A, C, a, b)

    def _without_parameters(self, name: str, block: Matrix) -> Matrix:
        """Dense columns belong to the border; even as stored zeros they would fill ``C``."""
        sparse = ~self.structure.parameters

        def strip() -> Matrix:
            if not isinstance(block, Sparse) or not self.ranks.any(~sparse):
                return block
            kept = block.scaled(sparse if name == "L" else None, sparse)
            assert isinstance(kept, Sparse)
            return kept.pruned(0.0).simplified()

        return self._remember(name, block, strip)

    def _couples(self, L: Matrix, free: Array) -> bool:
        """Whether ``L`` joins any two free controls."""
        if not isinstance(L, Sparse):
            return False
        probe = self.ranks.random(free.size) * free
        own = L.diagonal() * probe
        return self.ranks.any(free * np.abs(L @ probe - own) > 1e-13 * np.abs(own))

    def _mass_like(self, L: Matrix, free: Array) -> bool:
        return self.ranks.sum(L @ np.ones(free.size) * free) > 0.5 * self.ranks.dot(
            L.diagonal(), free
        )

    def _schur(self, B: Matrix, BW: Matrix) -> Matrix:
        """``C = B W Bᵀ``, lumped if it is approximate anyway and no column of B changes sign."""
        if not self._diagonal and self._Lyu.is_zero and isinstance(B, Sparse):
            ones = np.ones(B.shape[0])
            sums = B.mult_transpose(ones)
            if not self.ranks.any(np.abs(sums) < (1 - 1e-12) * abs(B).mult_transpose(ones)):
                return Diagonal(self.ranks, BW @ sums)
        return BW @ B.T

    def _held_operator(self, A: Matrix) -> tuple[float, Matrix]:
        keep = ~self.held
        size = self.ranks.sum(np.abs(A.diagonal())) / self.ranks.sum(keep.size) or 1.0
        A = with_unit_rows(A.scaled(keep, keep), self.held, size)
        scalar = self.structure.block_size == 1
        if isinstance(A, Sparse) and scalar and self.routes.suits_multigrid():
            A.prune(1e-15)  # what rounding leaves of the zeros that right angles give
        return size, A

    def _units(self, size: float, H: Matrix, blocks: Blocks) -> tuple[float, float, float]:
        """Units of state and adjoint in which ``A`` is of order one and ``H`` matches ``C``.

        For a tracking cost their ratio is √α. The third number is then the size of ``H``.
        """
        count = self.ranks.sum(self.held.size)
        L = blocks.Luu.diagonal()
        weights = ((L > 0) & ~self.structure.parameters) / np.where(L > 0, L, 1.0)
        probe = self.ranks.random(self.held.size) * ~self.held
        reach = blocks.B.mult_transpose(probe)
        reach += self.structure.lift.mult_transpose(blocks.A.mult_transpose(probe))
        h = self.ranks.sum(np.abs(H.diagonal())) / count
        c = self.ranks.dot(weights, reach**2) / (2 * count)
        if h and c:
            a = (np.sqrt(c / h) / size) ** 0.5
        else:
            a = (h * count) ** -0.5 if h else (c * count) ** 0.5 / size if c else size**-0.5
        return a, 1 / (a * size), a * a * h or 1 / count

    def _update_monolithic(self, H: Matrix, A: Matrix, free: Array) -> None:
        a, b, _ = self.units
        self._unit = unit = self.control_unit * free
        B, Lyu = self._B.scaled(right=unit), self._Lyu.scaled(right=unit)
        L = self._L.scaled(unit, unit) + Diagonal(self.ranks, ~free)
        entries = saddle(
            H, A, self._remember("zero", None, lambda: Matrix(self.ranks, A.shape)), a, b
        )
        entries |= {(U, U): (1.0, L), (P, U): (b, B), (Y, U): (a, Lyu)}
        self.inverse = inverse = self.routes.factorisation(free.size)
        inverse.update(entries, a, b)

    @property
    def exact(self) -> bool:
        return self.inverse.exact

    @property
    def relaxing(self) -> bool:
        return isinstance(self.inverse, GaussSeidelCycle)

    def apply(self, residual: Array) -> Array:
        """The step for a residual that vanishes at held entries."""
        layout = self.layout
        ry, ru, rp = residual[layout.y], residual[layout.u], residual[layout.p]
        if self._weights is None:
            assert isinstance(self.inverse, Inverse)
            dy, dp, du = self.inverse.apply(ry, rp, self._unit * ru)
            return layout.join(dy, self._unit * du, dp)
        du = self._weights * ru
        if not self._Lyu.is_zero:
            ry = ry - self._Lyu @ du
        dy, dp = self.inverse.apply(ry, rp - self._B @ du)
        step = np.empty(layout.size)
        step[layout.y], step[layout.p] = dy, dp
        ru = np.subtract(ru, self._B.mult_transpose(step[layout.p]), out=du)
        if not self._Lyu.is_zero:
            ru -= self._Lyu.mult_transpose(step[layout.y])
        step[layout.u] = self._solve_controls(ru, self._weights)
        return step

    def _solve_controls(self, residual: Array, weights: Array) -> Array:
        if self._diagonal:
            return weights * residual
        # Richardson steps at the Chebyshev points of [1/(d + 2), 1], the spectrum of a P1 mass
        # matrix over its lumped one.
        low = 1 / (self.structure.dimension + 2)
        angles = np.pi * (np.arange(MASS_STEPS) + 0.5) / MASS_STEPS
        first, *others = low + (1 - low) * (1 + np.cos(angles)) / 2
        step = weights * residual / first
        for root in others:
            change = self._L @ step
            change -= residual
            change *= weights
            change *= 1 / root
            step -= change
        return step
