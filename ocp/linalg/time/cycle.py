"""A V-cycle for ``[[H, Aᵀ], [A, −C]]`` over all steps, with diagonal ``H``, ``C`` and mass.

It coarsens in space alone, and its smoother solves for the whole history of one node at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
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
from ..multigrid.grids import COINCIDENT, with_unit_rows
from ..options import Options
from .cylinder import Cylinder
from .matrices import Evolution
from .rows import Histories, Rows, local_rows

COARSEST = 40  # nodes whose cylinder is left to MUMPS
SWEEPS = 2  # before the coarse correction, and again after it
# Levels of so few nodes cost little, and aggregation serves them poorly, so their cycle repeats.
SMALL, REPEATS = 500, 2
# A coarser level misplaces the edge of the region where a penalty is stiff. So many layers of nodes
# on each side of it get so many further sweeps.
INTERFACE_WIDTH, INTERFACE_SWEEPS = 3, 4
# A stiff node whose own control is held answers to those nearby, of which its sweep knows nothing.
# That sweep diverges, unless it is damped as if the node had this share of the mean C.
DAMPING = 0.3


def _stretches(marked: Array) -> Array:
    """Each run of marked steps as a C struct Stretch."""
    nodes, steps = np.nonzero(np.diff(marked, prepend=False, append=False))
    return np.column_stack([nodes[::2], steps[::2], steps[1::2]])


class _Level:
    """``A y = K y_k + mass (y_k − y_{k−1})`` on one mesh, and the way to the next."""

    def __init__(self, K: Matrix, mass: Array, P: Matrix, steps: int) -> None:
        self.ranks, self.shape = K.ranks, (mass.size, steps)
        self.up, self._links, sizes = Rows(P), Rows(abs(K)), abs(P)
        self.lump = Rows(sizes.scaled(sizes @ np.ones(P.shape[1])).T)  # row sums of PᵀDP
        self._rows, self._halo = local_rows([K, K.T], square=True)
        self._diagonals = K.diagonal() + mass, mass
        self._whole, self._work = _stretches(np.ones(self.shape, bool)), np.empty(3 * steps)
        self.nodes = K.ranks.sum(mass.size)

    def update(self, h: Array, c: Array) -> None:
        self._struct: Argument = ()  # the old ones' memory goes first
        d, mass = self._diagonals
        answer = self.ranks.sum(c / (1 + h * c / d[:, None] ** 2))  # stiff nodes give none
        least = DAMPING * mass * answer / (self.shape[1] * self.ranks.sum(mass) or 1.0)
        factors = np.empty(self.shape), np.empty(self.shape)
        rows = (part.struct for part in self._rows)
        self._struct = *rows, d, mass, least, h, c, *factors  # a C struct Parabolic
        self.ranks.native("history_factor", self._struct, *self.shape)
        self._plan = [self._whole] * SWEEPS
        if self.ranks.any(stiff := h * np.maximum(c, least[:, None]) > d[:, None] ** 2):
            near = [stiff, ~stiff]
            for _ in range(INTERFACE_WIDTH):
                near = [self._links @ side > 0 for side in near]
            self._plan[:0] = [_stretches(near[0] & near[1])] * INTERFACE_SWEEPS

    def cycle(self, rhs: Sequence[Array], x: Sequence[Array], below: Callable[..., None]) -> None:
        """Improve ``x`` in place. ``below`` does so on the next level down."""
        y, p = (Histories(self._halo, part) for part in x)
        self._smooth(rhs, y, p)
        shape = self.up.halo.size, self.shape[1]
        coarse = [Histories(self.up.halo, np.zeros(shape)) for _ in x]
        structs = [part.struct for part in (y.share(), p.share(), *coarse)]
        P = self.up.local.struct
        self.ranks.native("history_restrict", self._struct, P, *rhs, *structs, self._work)
        corrections = [np.zeros(shape) for _ in x]
        below([part.collect() for part in coarse], corrections)
        for part, correction in zip(x, corrections, strict=True):
            self.up.add_product(correction, part)
        self._smooth(rhs, y, p)

    def _smooth(self, rhs: Sequence[Array], y: Histories, p: Histories) -> None:
        for stretches in self._plan:
            where, x = (len(stretches), stretches), (y.share().struct, p.share().struct)
            self.ranks.native("history_sweep", self._struct, *where, *rhs, *x, self._work)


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

    def apply(self, rhs: Sequence[Array], x: Sequence[Array]) -> None:
        """Improve the state and adjoint ``x`` in place."""
        self._cycle(0, *([part.reshape(-1, self.steps) for part in pair] for pair in (rhs, x)))

    def _cycle(self, depth: int, rhs: Sequence[Array], x: Sequence[Array]) -> None:
        if depth == len(self._levels):
            for part, solved in zip(x, self._coarsest.apply(*map(np.ravel, rhs)), strict=True):
                part[:] = solved.reshape(part.shape)
            return
        level = self._levels[depth]
        for _ in range(REPEATS if depth and level.nodes <= SMALL else 1):
            level.cycle(rhs, x, partial(self._cycle, depth + 1))

    def excess_negatives(self) -> int:
        return 0  # it is used only for Hessians with convex signs

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"{self.name}: {len(self._levels) + 1} levels, {self.steps} steps\n")
