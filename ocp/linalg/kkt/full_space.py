"""The routes that iterate on the whole Newton matrix. All approximations live in their core."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from ..algebra.blocks import Blocks, Structure
from ..algebra.units import Units
from ..algebra.vectors import Array, RightSide, fresh
from ..errors import LinearSolveError, NotFinite, TooHard
from ..options import Options
from .border import Border
from .control_hessian import ControlHessian
from .krylov import Iteration, Method
from .shell import Scaling


class Core(Protocol):
    """An inverse, exact or not, of the Newton matrix without its border."""

    held: Array  # the state entries that it leaves out
    units: Units
    controls: ControlHessian

    @property
    def name(self) -> str: ...

    @property
    def note(self) -> str: ...

    @property
    def exact(self) -> bool: ...

    @property
    def inertia_is_exact(self) -> bool: ...

    def update(self, blocks: Blocks, free: Array, direct: bool) -> None: ...
    def apply(self, residual: Array) -> Array: ...
    def excess_negatives(self) -> int: ...
    def view(self, viewer: PETSc.Viewer) -> None: ...


class FullSpace:
    """A ``Route``: a KSP on state, controls and adjoint together."""

    def __init__(
        self, structure: Structure, options: Options, core: Core, method: Method = "gmres"
    ) -> None:
        self.structure = structure
        self.ranks, self.layout = structure.ranks, structure.layout
        self.core = core
        self.iterations = 0
        self._options = options
        self._method = method
        self._iterations: dict[int, Iteration] = {}  # by the border's size
        self._pins = structure.pins()

    @property
    def name(self) -> str:
        return self.core.name

    @property
    def note(self) -> str:
        return self.core.note

    @property
    def exact(self) -> bool:
        return self.core.exact

    @property
    def inertia_is_exact(self) -> bool:
        return self.core.inertia_is_exact

    def reset(self) -> None:
        for iteration in self._iterations.values():
            iteration.reset()

    def release(self) -> None:
        vars(self).pop("_blocks", None)

    def factor(self, blocks: Blocks, free: Array, direct: bool) -> None:
        core, layout, structure = self.core, self.layout, self.structure
        self._blocks = replace(blocks, terms=())
        self._terms = blocks.terms
        self._free = free
        sparse = self._free & ~structure.parameters
        core.update(self._blocks, sparse, direct)
        self._mask = np.concatenate([~core.held, sparse, ~core.held])

        # The border: unknowns with dense columns, then multipliers of the other dense vectors.
        numbers = np.cumsum(self._free & structure.parameters) * (self._free & structure.parameters)
        count = self.ranks.count(numbers)
        self._dense = [layout.join(u=numbers == k + 1) for k in range(count)]
        self._dense += [layout.join(**{part: pin}) for pin in self._pins for part in "yp"]
        columns = [self._reduced(vector) for vector in self._dense]
        columns += [structure.reduce(term.vector.copy()) for term in self._terms]
        columns += [layout.join(y=vector) for vector in structure.nullspace]
        columns += [layout.join(p=vector) for vector in structure.transpose_nullspace]
        corner = np.zeros((len(columns), len(columns)))
        for i, vector in enumerate(self._dense):
            corner[i] = corner[:, i] = [self.ranks.dot(vector, column) for column in columns]
        for i, term in enumerate(self._terms, len(self._dense)):
            corner[i, i] = -1 / term.weight
        masked = np.reshape(columns, (len(columns), layout.size)) * self._mask
        self._border = border = Border(self.ranks, masked, corner, core.apply)

        units = core.units
        parts: list[Array | float] = [
            units.state,
            units.control(core.controls.diagonal),
            units.adjoint,
        ]
        unit = Scaling(parts, lengths := [layout.states, layout.controls, layout.states])
        sizes = [self.ranks.norm(unit.divide(solved, solved.copy())) for solved in border.solved]
        extra = self._packed(np.zeros(0), np.array([1 / (size or 1.0) for size in sizes]))
        self.unit = Scaling([*parts, extra], [*lengths, extra.size])

    def convex(self) -> bool:
        """By Haynsworth's formula, the inertia is the core's plus that of the border."""
        excess = self.core.excess_negatives()
        if self._border.size:
            expected = sum(term.weight > 0 for term in self._terms)  # the corner holds −1/weight
            expected += len(self._pins) + len(self.structure.nullspace)
            excess += self._border.negatives() - expected
        return excess <= 0

    def solve(self, rhs: RightSide, rtol: float, move: Array | None) -> Array:
        if (size := self._border.size) not in self._iterations:
            self._iterations[size] = Iteration(self.ranks, self, self._options, self._method)
        iteration = self._iterations[size]
        solution = iteration.solve(self._right_side(rhs, move), rtol, self.exact)
        self.iterations += iteration.count
        if solution is None and self.exact:
            raise LinearSolveError("the Newton matrix is singular to working precision")
        if solution is None:
            raise TooHard(f"{self.name} does not converge")
        step, values = self._unpacked(solution)
        for vector, value in zip(self._dense, values, strict=False):
            step += value * vector
        if move is not None:
            np.copyto(step[self.layout.u], move, where=~self._free)
        return self.structure.extend(step)

    def _right_side(self, source: RightSide, move: Array | None) -> Array:
        """That of the unknowns and the border, once the held controls have moved."""
        layout, structure = self.layout, self.structure
        rhs = fresh(source)
        products = [0.0] * len(self._terms)
        if move is not None and self.ranks.any(move):
            back = structure.extend(layout.join(u=np.where(self._free, 0.0, -move)))
            self._blocks.apply(layout, back, rhs)
            products = [self.ranks.dot(term.vector, back) for term in self._terms]
        structure.reduce(rhs)
        extra = [self.ranks.dot(vector, rhs) for vector in self._dense] + products
        extra += [0.0] * (2 * len(structure.nullspace))
        rhs *= self._mask
        packed = self._packed(rhs, np.array(extra))
        if not np.isfinite(self.ranks.sum(packed)):
            raise NotFinite("the residual is not finite")
        return packed

    def _packed(self, vector: Array, extra: Array) -> Array:
        """Rank 0 keeps the border's entries."""
        return np.append(vector, extra) if extra.size and self.ranks.comm.rank == 0 else vector

    def _unpacked(self, packed: Array) -> tuple[Array, Array]:
        vector, extra = packed[: self.layout.size], packed[self.layout.size :]
        return vector, self.ranks.comm.bcast(extra) if self._border.size else extra

    def _reduced(self, d: Array) -> Array:
        structure = self.structure
        d = d if structure.lift.is_zero else structure.extend(d.copy())
        return structure.reduce(self._blocks.apply(self.layout, d))

    def multiply(self, packed: Array) -> Array:
        d, extra = self._unpacked(packed)
        border = self._border
        image = self._reduced(d)
        image *= self._mask
        if not border.size:
            return image
        return self._packed(image + extra @ border.columns, border.dots(d) + border.corner @ extra)

    def precondition(self, packed: Array) -> Array:
        return self._packed(*self._border.solve(*self._unpacked(packed)))

    def view(self, viewer: PETSc.Viewer) -> None:
        """What ``-ksp_view`` says of the preconditioner."""
        if size := self._border.size:
            viewer.printfASCII(f"border: {size} dense rows, by their Schur complement\n")
        self.core.view(viewer)
