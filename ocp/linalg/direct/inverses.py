"""Exact and approximate inverses of a packed matrix: MUMPS, or any PC that the user names."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from petsc4py import PETSc
from petsctools import OptionsManager

from ..algebra.blocks import Blocks
from ..algebra.matrices import Diagonal, Matrix
from ..algebra.units import Units
from ..algebra.vectors import Array, Ranks
from ..errors import LinearSolveError
from . import mumps
from .packed import Entries, P, Packed, U, Y


class Inverse(Protocol):
    """What every factorisation and V-cycle offers."""

    @property
    def name(self) -> str: ...

    @property
    def exact(self) -> bool: ...

    def excess_negatives(self) -> int:
        """Negative eigenvalues beyond the one for each equation that a convex problem has."""

    def view(self, viewer: PETSc.Viewer) -> None: ...


class TwoFieldInverse(Inverse, Protocol):
    """An inverse of ``[[H, Aᵀ], [A, −C]]``, for state and adjoint."""

    def update(self, H: Matrix, A: Matrix, C: Matrix, units: Units) -> None: ...
    def apply(self, y: Array, p: Array) -> tuple[Array, Array]: ...


class ThreeFieldInverse(Inverse, Protocol):
    """An inverse of the whole Newton matrix, with the controls outside ``free`` held."""

    def update(self, blocks: Blocks, free: Array, units: Units) -> None: ...
    def apply(self, y: Array, u: Array, p: Array) -> tuple[Array, Array, Array]: ...


def saddle(H: Matrix, A: Matrix, C: Matrix, units: Units) -> Entries:
    """``[[H, Aᵀ], [A, −C]]`` in these units."""
    a, b = units.state, units.adjoint
    return {(Y, Y): (a * a, H), (P, Y): (a * b, A), (P, P): (-b * b, C)}


class PackedPC:
    """A PETSc PC on a packed matrix."""

    def __init__(self, ranks: Ranks, options: OptionsManager, packed: Packed) -> None:
        self.ranks = ranks
        self.options = options
        self.packed = packed
        self.pc: PETSc.PC = None
        self._mats: list[PETSc.Mat] = []

    @property
    def exact(self) -> bool:
        return self.options.parameters["pc_type"] in ("lu", "cholesky")

    @property
    def name(self) -> str:
        return str(
            self.options.parameters["pc_factor_mat_solver_type" if self.exact else "pc_type"]
        )

    def view(self, viewer: PETSc.Viewer) -> None:
        self.pc.view(viewer)

    def excess_negatives(self) -> int:
        negatives = mumps.negative_pivots(self.pc)
        return 0 if negatives is None else negatives - int(self.ranks.sum(self.packed.states))

    def _configure(self, pc: PETSc.PC) -> None:
        """Give a new PC what options cannot."""

    def _create(self) -> PETSc.PC:
        pc = PETSc.PC().create(self.ranks.comm)
        pc.setOptionsPrefix(self.options.options_prefix)
        pc.setOperators(self.packed.mat)
        self._configure(pc)
        pc.setFromOptions()
        self._vecs = self.packed.mat.createVecs()
        return pc

    def _set_up(self, mats: list[PETSc.Mat], units: Units) -> None:
        """The PC is kept, with its symbolic work, while it succeeds on the same ``mats``."""
        if mats != self._mats:
            self.pc = None
        self._mats = []
        self._units = units
        with self.options.inserted_options():
            self.pc = mumps.set_up(self.ranks, self._create, self.pc, self.packed.pivots())
            self.pc.setUpOnBlocks()
        if self.ranks.any(self.pc.getFailedReason()):
            raise LinearSolveError("the Newton matrix is singular")
        self._mats = mats

    def _apply(self, y: Array, p: Array, rest: Array | float) -> tuple[Array, Array, Array]:
        """The PC on state and adjoint in their units, and on the ``rest`` as it is."""
        source, target = self._vecs
        a, b = self._units.state, self._units.adjoint
        pairs = 2 * self.packed.states
        values = source.array
        values[0:pairs:2] = a * y
        values[1:pairs:2] = b * p
        values[pairs:] = rest
        self.pc.apply(source, target)
        values = np.asarray(target.array_r)
        return a * values[0:pairs:2], b * values[1:pairs:2], values[pairs:]


class TwoFieldPC(PackedPC):
    def __init__(self, ranks: Ranks, options: OptionsManager, states: int) -> None:
        super().__init__(ranks, options, Packed(ranks, states, None, blocked=False))

    def update(self, H: Matrix, A: Matrix, C: Matrix, units: Units) -> None:
        self.packed.update(saddle(H, A, C, units))
        self._set_up([self.packed.mat], units)

    def apply(self, y: Array, p: Array) -> tuple[Array, Array]:
        return self._apply(y, p, 0.0)[:2]


class ThreeFieldPC(PackedPC):
    def __init__(self, ranks: Ranks, options: OptionsManager, states: int, controls: int) -> None:
        super().__init__(ranks, options, Packed(ranks, states, controls, blocked=False))
        self._zero = Matrix(ranks, (states, states))

    def update(self, blocks: Blocks, free: Array, units: Units) -> None:
        self._control_unit = unit = units.control(blocks.Luu.diagonal()) * free
        entries = saddle(blocks.Lyy, blocks.A, self._zero, units)
        entries[U, U] = 1.0, blocks.Luu.scaled(unit, unit) + Diagonal(self.ranks, ~free)
        entries[P, U] = units.adjoint, blocks.B.scaled(right=unit)
        entries[Y, U] = units.state, blocks.Lyu.scaled(right=unit)
        self.packed.update(entries)
        self._set_up([self.packed.mat], units)

    def apply(self, y: Array, u: Array, p: Array) -> tuple[Array, Array, Array]:
        dy, dp, du = self._apply(y, p, self._control_unit * u)
        return dy, self._control_unit * du, dp
