"""A V-cycle for ``[[H, Aᵀ], [A, −C]]`` over all steps, with diagonal ``H``, ``C`` and mass.

It coarsens in space alone, and its smoother solves for the whole history of one node at a time.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..algebra.matrices import ROUNDING, Diagonal, Matrix, Sparse
from ..algebra.units import Units
from ..algebra.vectors import Array
from ..direct.inverses import TwoFieldPC
from ..direct.mumps import mumps_options
from ..multigrid.aggregation import aggregation
from ..multigrid.grids import COINCIDENT, with_unit_rows
from ..options import Options
from .cylinder import Cylinder
from .matrices import Evolution
from .rows import Rows

COARSEST = 40  # nodes whose cylinder is left to MUMPS
SWEEPS = 2  # before the coarse correction, and again after it
# Levels of so few nodes cost little, and aggregation serves them poorly, so their cycle repeats.
SMALL, REPEATS = 500, 2


class _Level:
    """``A y = K y_k + mass (y_k − y_{k−1})`` on one mesh, and the way to the next."""

    def __init__(self, K: Matrix, mass: Array, P: Matrix, steps: int) -> None:
        self.native, self.shape = K.ranks.native, (mass.size, steps)
        self.down, self.up, sizes = Rows(P.T), Rows(P), abs(P)
        self.lump = Rows(sizes.scaled(sizes @ np.ones(P.shape[1])).T)  # row sums of PᵀDP
        self._K, self._Kt, self._diagonals = Rows(K), Rows(K.T), (K.diagonal() + mass, mass)
        self._csr: list[Array] = []
        for rows in (self._K, self._Kt):
            own = rows.own.copy()
            own.setdiag(0)
            diagonal = np.abs(K.diagonal()).repeat(np.diff(own.indptr))
            own.data[np.abs(own.data) <= ROUNDING * diagonal] = 0  # right angles give many
            own.eliminate_zeros()
            self._csr += [own.indptr.astype(np.int32), own.indices.astype(np.int32), own.data]
        self.nodes = K.ranks.sum(mass.size)
        self._shared = K.ranks.comm.size > 1

    def update(self, h: Array, c: Array) -> None:
        self._h, self._c, self._factors = h, c, np.empty((2, *self.shape))
        self.native("history_factor", *self.shape, *self._diagonals, h, c, *self._factors)

    def _local(self, rhs: Sequence[Array], x: Sequence[Array]) -> tuple[Array, Array]:
        """The right sides, less the terms of the other ranks' nodes."""
        if not self._shared:
            return rhs[0], rhs[1]
        return (
            self._Kt.add_others(x[1], rhs[0].copy(), -1.0),
            self._K.add_others(x[0], rhs[1].copy(), -1.0),
        )

    def smooth(self, rhs: Sequence[Array], x: Sequence[Array], backward: bool) -> None:
        fixed = *self.shape, int(backward), *self._csr, *self._diagonals, self._c, *self._factors
        for _ in range(SWEEPS):
            self.native(
                "history_sweep", *fixed, *self._local(rhs, x), *x, np.empty(2 * self.shape[1])
            )

    def residual(self, rhs: Sequence[Array], x: Sequence[Array]) -> list[Array]:
        left = [np.empty(self.shape) for _ in x]
        fixed = (*self._csr, *self._diagonals, self._h, self._c)
        self.native("history_residual", *self.shape, *fixed, *self._local(rhs, x), *x, *left)
        return left


class HistoryCycle:
    """``K`` and ``mass`` are those of one implicit Euler step, times its length."""

    exact = False

    @PETSc.Log.EventDecorator("ocp.coarsen")
    def __init__(self, structure: Cylinder, options: Options, K: Matrix, mass: Array) -> None:
        self.ranks = ranks = structure.ranks
        self.steps = steps = structure.scheme.steps
        held, size = structure.step.held(), ranks.max(np.abs(K.diagonal() + mass))
        K, mass = with_unit_rows(K.scaled(~held, ~held), held, size), mass * ~held
        self.name, self._levels = "multigrid in space", list[_Level]()

        def descend(P: Matrix, coarse_held: Array) -> None:
            nonlocal K, mass, held
            P, held = P.scaled(~held, ~coarse_held), coarse_held
            self._levels.append(level := _Level(K, mass, P, steps))
            K = with_unit_rows(K.projected(P), held, size)
            mass = (level.lump @ mass[:, None]).ravel()

        for P in structure.step.prolongations():
            under = P.mapped(lambda weights: weights > COINCIDENT).mult_transpose(held) > 0
            descend(P, under | (abs(P).mult_transpose(~held) == 0))
            if ranks.sum(held.size) <= COARSEST:
                break
        if ranks.sum(held.size) > COARSEST and isinstance(K, Sparse):
            slowest = K + Diagonal(ranks, mass / steps)  # what is smooth over the whole interval
            for means in aggregation(slowest, 1, [], options.prefix, COARSEST):
                descend(means, abs(means).mult_transpose(~held) == 0)
        bands = np.outer([1.0, -1.0], np.ones(steps))
        self._A = Evolution([K] * steps, [Diagonal(ranks, mass)] * steps, np.ones(steps), bands)
        manager = options.manager(mumps_options(), "mg_coarse_")
        self._coarsest = TwoFieldPC(ranks, manager, self._A.shape[0])

    def update(self, h: Array, c: Array, units: Units) -> None:
        h, c = h.reshape(-1, self.steps), c.reshape(-1, self.steps)
        for level in self._levels:
            level.update(h, c)
            h, c = level.lump @ h, level.lump @ c
        H, C = (Diagonal(self.ranks, values.ravel()) for values in (h, c))
        self._coarsest.update(H, self._A, C, units)

    def apply(self, y: Array, p: Array) -> tuple[Array, Array]:
        dy, dp = self._cycle(0, [part.reshape(-1, self.steps) for part in (y, p)])
        return dy.ravel(), dp.ravel()

    def _cycle(self, depth: int, rhs: Sequence[Array]) -> list[Array]:
        if depth == len(self._levels):
            solved = self._coarsest.apply(rhs[0].ravel(), rhs[1].ravel())
            return [part.reshape(rhs[0].shape) for part in solved]
        level = self._levels[depth]
        x = [np.zeros(level.shape) for _ in rhs]
        for _ in range(REPEATS if depth and level.nodes <= SMALL else 1):
            level.smooth(rhs, x, backward=False)
            coarse = self._cycle(depth + 1, [level.down @ part for part in level.residual(rhs, x)])
            for part, correction in zip(x, coarse, strict=True):
                part += level.up @ correction
            level.smooth(rhs, x, backward=True)
        return x

    def excess_negatives(self) -> int:
        return 0  # it is used only for Hessians with convex signs

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"{self.name}: {len(self._levels) + 1} levels, {self.steps} steps\n")
