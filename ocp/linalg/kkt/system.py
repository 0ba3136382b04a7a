"""The Newton system of every method::

    [ L_yy + D_y   L_yu         Aᵀ ] [dy]
    [ L_uy         L_uu + D_u   Bᵀ ] [du] = r        + rank-one terms
    [ A            B            0  ] [dp]

The iteration works on exactly this operator, with some controls held. All approximations live in
its preconditioner.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..algebra.blocks import Blocks, RankOne, Structure
from ..algebra.matrices import Matrix, Sparse
from ..algebra.vectors import Array, RightSide, fresh
from ..errors import LinearSolveError, TooHard
from ..options import Options, Parameters
from .border import Border
from .elimination import Elimination
from .krylov import Iteration
from .shell import Scaling


class NewtonSystem:
    """Call ``factor`` once for each matrix, then ``solve`` for any number of right sides."""

    lean = False  # whether the Krylov method's vectors would set the peak of memory

    def __init__(
        self, structure: Structure, parameters: Parameters | None, prefix: str | None
    ) -> None:
        self.structure, self.ranks, self.layout = structure, structure.ranks, structure.layout
        self._arguments = parameters, prefix
        self._options = Options(parameters or {}, "ocp_" if prefix is None else prefix)
        self._preferred = self._core = Elimination(structure, self._options)
        self._fallback: Elimination | None = None
        self._iterations: dict[tuple[bool, int], Iteration] = {}
        self._pins = structure.pins()
        self.iterations = 0  # Krylov steps so far

    def sibling(self) -> NewtonSystem:
        """Another system with the same structure and options, and factors of its own."""
        return NewtonSystem(self.structure, *self._arguments)

    def reset(self) -> None:
        """Forget that an earlier solve had to fall back."""
        self._core, self._fallback = self._preferred, None
        for iteration in self._iterations.values():
            iteration.reset()

    @property
    def name(self) -> str:
        """The route of the last factorisation; empty before the first."""
        if not hasattr(self._core, "inverse"):
            return ""
        return self._core.inverse.name + (" (fallback)" if self._fallback else "")

    @property
    def operators(self) -> list[Matrix]:
        """The state operator on the levels of multigrid, if that has run."""
        grids = self._preferred.routes.grids
        return grids.latest if grids else []

    @property
    def exact(self) -> bool:
        return self._core.exact

    @PETSc.Log.EventDecorator("ocp.factor")
    def factor(
        self,
        blocks: Blocks,
        free: Array,
        Dy: Matrix | None = None,
        Du: Array | None = None,
        terms: Sequence[RankOne] = (),
        direct: bool = False,
    ) -> None:
        """Set the matrix. Controls outside ``free`` are held.

        ``direct`` says that coarse grids cannot represent the Hessian, at least where it is large.
        """
        self.ranks.free_garbage()
        blocks = blocks.plus(self.ranks, Dy, Du)
        self._blocks, self._free, self._direct = blocks, free, direct
        self._terms = [term for term in terms if term.weight]
        try:
            self._set_up()
        except LinearSolveError:
            self._fall_back()

    def release(self) -> None:
        """Let go of the blocks, so that their successors have the memory. ``factor`` comes next."""
        del self._blocks

    def _fall_back(self, insist: bool = True) -> None:
        """From Gauss–Seidel to ILU, and from any other inverse to MUMPS."""
        if self._fallback:
            raise LinearSolveError("the Newton matrix is singular to working precision")
        if not self._core.routes.stop_relaxing(self._core.inverse):
            if not insist:
                raise TooHard("multigrid does not converge")
            options = self._options.fallback()
            self._core = self._fallback = Elimination(self.structure, options, multigrid=False)
        try:
            self._set_up()
        except LinearSolveError:
            if self._fallback:
                raise
            self._fall_back()

    def _set_up(self) -> None:
        core, layout, structure = self._core, self.layout, self.structure
        sparse = self._free & ~structure.parameters
        core.update(self._blocks, sparse, self._direct)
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
        """Whether the Hessian is positive on the steps that keep the linearised equation."""
        blocks, ranks = self._blocks, self.ranks
        if (
            blocks.Lyu.is_zero
            and not ranks.any(blocks.Lyy.diagonal() < 0)
            and not ranks.any(blocks.Luu.diagonal()[self._free] < 0)
            and not isinstance(blocks.Luu, Sparse)
        ):
            return True
        excess = self._core.inverse.excess_negatives()
        if self._border.size and (self.exact or not self._terms):
            expected = sum(term.weight > 0 for term in self._terms)
            expected += len(self._pins) + len(self.structure.nullspace)
            excess += self._border.negatives() - expected
        return excess <= 0

    def curvature(self, d: Array) -> float:
        """``dᵀ W d`` for the Hessian ``W`` with all its added terms."""
        value = self.ranks.dot(d, self._blocks.hessian(self.layout, d))
        return value + sum(t.weight * self.ranks.dot(t.vector, d) ** 2 for t in self._terms)

    @PETSc.Log.EventDecorator("ocp.krylov")
    def solve(
        self, rhs: RightSide, rtol: float = 1e-10, move: Array | None = None, insist: bool = True
    ) -> Array:
        """The step for ``rhs``. Held controls change by ``move``, or not at all.

        Unless ``insist``, multigrid's failure raises ``TooHard`` in place of a factorisation.
        """
        moves = move is not None and self.ranks.any((move != 0) & ~self._free)
        move = move if moves else None
        while (solution := self._iterate(self._right_side(rhs, move), rtol)) is None:
            self._fall_back(insist or self.exact)
        step, values = self._unpacked(solution)
        for vector, value in zip(self._dense, values, strict=False):
            step += value * vector
        if move is not None:
            np.copyto(step[self.layout.u], move, where=~self._free)
        return self.structure.extend(step)

    def _right_side(self, source: RightSide, move: Array | None) -> Array:
        """That of the unknowns and the border, once the held controls have moved."""
        layout, structure = self.layout, self.structure
        rhs, products = fresh(source), [0.0] * len(self._terms)
        if move is not None:
            back = structure.extend(layout.join(u=np.where(self._free, 0.0, -move)))
            self._blocks.apply(layout, back, rhs)
            products = [self.ranks.dot(term.vector, back) for term in self._terms]
        structure.reduce(rhs)
        extra = [self.ranks.dot(vector, rhs) for vector in self._dense] + products
        extra += [0.0] * (2 * len(structure.nullspace))
        rhs *= self._mask
        packed = self._packed(rhs, np.array(extra))
        if not np.isfinite(self.ranks.sum(packed)):
            raise LinearSolveError("the residual is not finite")
        return packed

    def _iterate(self, rhs: Array, rtol: float) -> Array | None:
        key, core = (self._fallback is not None, self._border.size), self._core
        if key not in self._iterations:
            self._iterations[key] = Iteration(self.ranks, self, core.options, self.lean)
        solution = self._iterations[key].solve(rhs, rtol, core.exact)
        self.iterations += self._iterations[key].count
        return solution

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
        image, border = self._reduced(d), self._border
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
        self._core.view(viewer)
