"""Multigrid for ``[[H, Aᵀ], [A, −C]]`` over all steps, with diagonal ``H``, ``C`` and mass.

It coarsens in space alone, and its smoother solves for the whole history of one node at a time.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from petsc4py import PETSc

from ..algebra.matrices import Diagonal, Matrix, Sparse
from ..algebra.native import Argument
from ..algebra.units import Units
from ..algebra.vectors import Array
from ..direct.inverses import TwoFieldPC
from ..direct.mumps import mumps_options
from ..multigrid.aggregation import aggregation
from ..multigrid.cycle import SWEEPS, Cycle, Level, interface
from ..multigrid.grids import held_below, with_unit_rows
from ..options import Options
from .cylinder import Cylinder
from .matrices import Evolution
from .rows import Histories, Rows, local_rows

COARSEST = 40  # nodes whose cylinder is left to MUMPS
# Levels of so few nodes cost little, and aggregation serves them poorly, so they make a W-cycle.
SMALL = 500
INTERFACE_SWEEPS = 4  # the mass softens that edge, so more sweeps would save no cycle
# A stiff node whose own control is held answers to those nearby, of which its sweep knows nothing.
# That sweep diverges, unless it is damped as if the node had this share of the mean C.
DAMPING = 0.3

Vector = Sequence[Array]  # state and adjoint, with a row for each node and a column for each step


def _stretches(marked: Array) -> Array:
    """Each run of marked steps as a C struct Stretch."""
    nodes, steps = np.nonzero(np.diff(marked, prepend=False, append=False))
    return np.column_stack([nodes[::2], steps[::2], steps[1::2]])


def upwinded(K: Matrix) -> Matrix:
    """With the least diffusion that keeps advection from making a coupling positive.

    Gauss–Seidel diverges on such couplings. See Kuzmin and Turek, J. Comput. Phys. 175 (2002).
    """
    if K.is_symmetric():
        return K
    symmetric = (K + K.T).scaled(0.5)
    assert isinstance(symmetric, Sparse)
    excess = abs(K - symmetric) + symmetric.mapped(partial(np.minimum, 0.0))
    assert isinstance(excess, Sparse)
    diffusion = excess.mapped(partial(np.maximum, 0.0))
    return K - diffusion + Diagonal(K.ranks, diffusion @ np.ones(K.shape[1]))


class HistoryLevel(Level[Vector]):
    """``A y = K y_k + mass (y_k − y_{k−1})`` on one mesh, and the way to the next."""

    def __init__(self, K: Matrix, mass: Array, P: Matrix, steps: int) -> None:
        self.ranks = K.ranks
        self.shape = mass.size, steps
        self.up = Rows(P)
        self._links = Rows(abs(K))
        sizes = abs(P)
        self.lump = Rows(sizes.scaled(sizes @ np.ones(P.shape[1])).T)  # row sums of PᵀDP
        self._rows, self._halo = local_rows([K, K.T], square=True)
        self._diagonals = K.diagonal() + mass, mass
        self._whole = _stretches(np.ones(self.shape, bool))
        self._work = np.empty(3 * steps)
        self.visits = 2 if K.ranks.sum(mass.size) <= SMALL else 1
        self.room: Vector | None = None  # zeros for the next iterate, if the caller has them

    def update(self, h: Array, c: Array) -> None:
        self._struct: Argument = ()  # the old ones' memory goes first
        d, mass = self._diagonals
        answer = self.ranks.sum(c / (1 + h * c / d[:, None] ** 2))  # stiff nodes give none
        least = DAMPING * mass * answer / (self.shape[1] * self.ranks.sum(mass) or 1.0)
        factors = np.empty(self.shape), np.empty(self.shape)
        rows = (part.struct for part in self._rows)
        self._struct = *rows, d, mass, least, h, c, *factors  # a C struct Parabolic
        self.ranks.native("history_factor", self._struct, *self.shape)
        self._plan = [(self._whole, SWEEPS)]  # where to sweep, and how often
        if self.ranks.any(stiff := h * np.maximum(c, least[:, None]) > d[:, None] ** 2):
            near = interface(stiff, lambda masks: np.array([self._links @ m > 0 for m in masks]))
            self._plan.insert(0, (_stretches(near), INTERFACE_SWEEPS))

    def start(self, rhs: Vector) -> None:
        self._rhs = rhs
        self._x = [Histories(self._halo, part) for part in self.room or np.zeros((2, *self.shape))]
        self.room = None
        # On a small level, checking the arguments takes longer than a sweep.
        bind = partial(self.ranks.native.bind, "history_sweep", self._struct)
        vectors = *rhs, *(part.struct for part in self._x), self._work
        self._sweeps = [
            sweep
            for stretches, count in self._plan
            for sweep in [bind(len(stretches), stretches, *vectors)] * count
        ]

    def smooth(self, backward: bool) -> None:
        for sweep in self._sweeps:
            for part in self._x:
                part.share()
            sweep()

    def restricted_residual(self) -> Vector:
        shape = self.up.halo.size, self.shape[1]
        coarse = [Histories(self.up.halo, np.zeros(shape)) for _ in self._x]
        fine = [part.share().struct for part in self._x]
        vectors = *self._rhs, *fine, *(part.struct for part in coarse), self._work
        self.ranks.native("history_restrict", self._struct, self.up.local.struct, *vectors)
        return [part.collect() for part in coarse]

    def correct(self, coarse: Vector) -> None:
        for part, correction in zip(self._x, coarse, strict=True):
            self.up.add_product(correction, part.own)

    def finish(self) -> Vector:
        x = [part.own for part in self._x]
        del self._x, self._rhs, self._sweeps
        return x

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"smoother: Gauss-Seidel on histories of {self.shape[1]} steps\n")


class HistoryCycle(Cycle[Vector]):
    """``K`` and ``mass`` are those of one implicit Euler step, times its length."""

    name = "multigrid in space"
    exact = False  # even without levels, since the masses are lumped
    levels: list[HistoryLevel]
    coarse: TwoFieldPC

    @PETSc.Log.EventDecorator("ocp.coarsen")
    def __init__(self, structure: Cylinder, options: Options, K: Matrix, mass: Array) -> None:
        self.ranks = ranks = structure.ranks
        self.steps = steps = structure.scheme.steps
        held = structure.step.held()
        size = ranks.max(np.abs(K.diagonal() + mass))
        K = with_unit_rows(K.scaled(~held, ~held), held, size)
        mass = mass * ~held
        self.levels = []

        def descend(P: Matrix, coarse_held: Array) -> None:
            nonlocal K, mass, held
            P = P.scaled(~held, ~coarse_held)
            held = coarse_held
            self.levels.append(level := HistoryLevel(upwinded(K), mass, P, steps))
            K = with_unit_rows(K.projected(P), held, size)
            mass = (level.lump @ mass[:, None]).ravel()

        for P in structure.step.prolongations():
            descend(P, held_below(P, held))
            if ranks.sum(held.size) <= COARSEST:
                break
        if ranks.sum(held.size) > COARSEST and isinstance(K, Sparse):
            slowest = K + Diagonal(ranks, mass / steps)  # what is smooth over the whole interval
            for means in aggregation(slowest, 1, [], options.prefix, COARSEST):
                descend(means, abs(means).mult_transpose(~held) == 0)
        bands = np.outer([1.0, -1.0], np.ones(steps))
        self._A = Evolution([K] * steps, [Diagonal(ranks, mass)] * steps, np.ones(steps), bands)
        manager = options.manager(mumps_options(), "mg_coarse_")
        self.coarse = TwoFieldPC(ranks, manager, self._A.shape[0])

    def update(self, h: Array, c: Array, units: Units) -> None:
        h = h.reshape(-1, self.steps)
        c = c.reshape(-1, self.steps)
        for level in self.levels:
            level.update(h, c)
            h = level.lump @ h
            c = level.lump @ c
        H, C = (Diagonal(self.ranks, values.ravel()) for values in (h, c))
        self.coarse.update(H, self._A, C, units)

    def apply(self, rhs: Sequence[Array], x: Sequence[Array]) -> None:
        """Write the state and adjoint for ``rhs`` to ``x``, which holds zeros."""
        x = [part.reshape(-1, self.steps) for part in x]
        if self.levels:
            self.levels[0].room = x
        solution = self.solve([part.reshape(-1, self.steps) for part in rhs])
        if not self.levels:
            x[0][:], x[1][:] = solution

    def _solve_coarsest(self, rhs: Vector) -> Vector:
        return [part.reshape(-1, self.steps) for part in self.coarse.apply(*map(np.ravel, rhs))]
