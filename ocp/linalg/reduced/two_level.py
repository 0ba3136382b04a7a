"""FGMRES on the whole Newton matrix, for a state solver that iterates.

Its preconditioner is a coarse correction, one loose solve each with the controls' Hessian, ``A``
and ``Aᵀ``, and the coarse correction again. See Draganescu and Soane, arXiv:1110.5281.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..algebra.blocks import Blocks, Structure
from ..algebra.matrices import Matrix, Sparse
from ..algebra.memo import Memo
from ..algebra.units import Units
from ..algebra.vectors import Array, RightSide, fresh
from ..direct.memory import give_back
from ..errors import NotFinite, TooHard
from ..kkt.krylov import Iteration
from ..kkt.shell import Scaling
from ..options import Options
from .coarse import CoarseLevel
from .controls import control_inverse
from .gradients import Gradients
from .hessian import ReducedHessian
from .state import LOOSE, StateInverse


class TwoLevel:
    """A ``Route``. Without a hierarchy it has no coarse level, and needs more steps."""

    note = ""
    exact = inertia_is_exact = False

    def __init__(
        self,
        structure: Structure,
        options: Options,
        invert: Callable[[Matrix], StateInverse],
        gradients: Gradients,
    ) -> None:
        self.structure = structure
        self.ranks, self.layout = structure.ranks, structure.layout
        self.options = options
        self.iterations = 0
        self._invert = invert
        self._gradients = gradients
        self._iteration = Iteration(self.ranks, self, options, "fgmres")
        self._remember = Memo()
        self._coarse: CoarseLevel | None = None

    @property
    def name(self) -> str:
        return "state solver with a coarse level" if self._coarse else "state solver"

    def reset(self) -> None:
        """Nothing of a solve lasts."""

    def release(self) -> None:
        vars(self).pop("_hessian", None)

    def convex(self) -> bool:
        return self._coarse is None or self._coarse.system.convex()

    def _units(self, blocks: Blocks) -> tuple[Units, Array]:
        """The second makes ``A``'s diagonal one, or where that is zero the Schur complement's."""
        sizes = np.abs(blocks.A.diagonal())
        mean = self.ranks.sum(sizes) / self.ranks.sum(sizes.size) or 1.0
        if isinstance(blocks.A, Sparse) and self.ranks.any(empty := sizes == 0):
            schur = blocks.A.mapped(np.square) @ (~empty / np.where(empty, 1.0, sizes))
            sizes = np.where(empty, schur, sizes)
        units = Units.of(blocks, self.structure, ~self.structure.dirichlet, mean)
        return units, np.sqrt(mean / np.where(sizes > 0, sizes, mean))

    def factor(self, blocks: Blocks, free: Array, direct: bool) -> None:
        structure, layout = self.structure, self.layout
        self.release()
        self._hessian = ReducedHessian(structure, blocks, self._invert(blocks.A))
        self._free = free
        prefix = self.options.prefix
        self._control_inverse = control_inverse(structure, blocks, free, prefix, self._gradients)
        units, scale = self._remember("units", blocks.A, lambda: self._units(blocks))
        self.unit = Scaling(
            [units.state * scale, units.control(blocks.Luu.diagonal()), units.adjoint * scale],
            [layout.states, layout.controls, layout.states],
        )
        options = self.options.part("coarse_", {"ksp_type": "preonly"})
        self._coarse = self._remember(
            "coarse", structure, lambda: CoarseLevel.below(structure, blocks.A, options)
        )
        if self._coarse:
            self._coarse.factor(blocks, free)
        give_back()  # what assembly has left, before the solvers take their memory

    def _reduced(self, residual: Array) -> Array:
        """In place, without the parts that no step is to remove."""
        structure, layout = self.structure, self.layout
        structure.reduce(residual)
        residual[layout.u] *= self._free
        residual[layout.y] = structure.orthogonal(residual[layout.y])
        residual[layout.p] = structure.orthogonal(residual[layout.p], transpose=True)
        return residual

    def multiply(self, d: Array) -> Array:
        return self._reduced(
            self._hessian.blocks.apply(self.layout, self.structure.extend(d.copy()))
        )

    def _corrected(self, residual: Array) -> Array:
        assert self._coarse is not None
        structure, layout = self.structure, self.layout
        d = self._coarse.correction(residual)
        d[layout.y] = structure.orthogonal(d[layout.y])
        d[layout.p] = structure.orthogonal(d[layout.p], transpose=True)
        return d

    def _smoothed(self, residual: Array) -> Array:
        """Block Gauss–Seidel. The controls go first, or 1/α would magnify the solves' errors."""
        layout, hessian = self.layout, self._hessian
        du = self._control_inverse(residual[layout.u] * self._free)
        d = hessian.with_state(du, residual[layout.p], LOOSE)
        rest = residual - hessian.blocks.hessian(layout, d)
        d[layout.p] = hessian.inverse.backward(rest[layout.y], LOOSE)
        d[layout.y][self.structure.dirichlet] = 0
        return d

    def precondition(self, residual: Array) -> Array:
        if self._coarse is None:
            return self._smoothed(residual)
        d = self._corrected(residual)
        d += self._smoothed(residual - self.multiply(d))
        d += self._corrected(residual - self.multiply(d))
        return d

    def solve(self, source: RightSide, rtol: float, move: Array | None) -> Array:
        structure, layout = self.structure, self.layout
        rhs = fresh(source)
        moved = layout.join(u=0.0 if move is None else np.where(self._free, 0.0, move))
        if move is not None:
            self._hessian.blocks.apply(layout, structure.extend(-moved), rhs)
        if not np.isfinite(self.ranks.sum(self._reduced(rhs))):
            raise NotFinite("the residual is not finite")
        d = self._iteration.solve(rhs, rtol, exact=False)
        self.iterations += self._iteration.count
        if d is None:
            raise TooHard("the iteration with loose state solves does not converge")
        return structure.extend(d + moved)

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"inverse: {self.name}\n")
        if self._coarse:
            self._coarse.system.view(viewer)
