"""The reduced route's Krylov method, matrix and preconditioner, as PETSc calls them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..algebra.vectors import EPS, Array
from .hessian import ReducedHessian
from .minimisers import Dense, Growing

Reason = PETSc.KSP.ConvergedReason


class Preconditioner:
    def __init__(self, function: Callable[[Array], Array]) -> None:
        self.function = function

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.function(x.array_r)


class Steps:
    """Conjugate gradients that start from a subspace, and keep their directions in it.

    They change the step ``d``, with its state and adjoint, and the controls' ``residual`` in place.
    At negative curvature they end with the step so far (Steihaug), which is one of descent.

    The residual is measured against the step's length in the Hessian's norm, whose error it bounds.
    Against the first residual it would say nothing, since a stiff penalty makes that huge.
    """

    def __init__(
        self,
        hessian: ReducedHessian,
        minimiser: Growing | Dense,
        free: Array,
        d: Array,
        residual: Array,
    ) -> None:
        self.hessian = hessian
        self.minimiser = minimiser
        self.free = free
        self.d = d
        self.residual = residual

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.hessian @ (x.array_r * self.free) * self.free

    def take(self, correction: Array) -> None:
        layout = self.hessian.layout
        image, p = self.hessian.through_adjoint(self.hessian.blocks.hessian(layout, correction))
        self.d[layout.x] += correction
        self.d[layout.p] -= p
        self.residual -= image * self.free

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        layout, minimiser = self.hessian.layout, self.minimiser
        ranks = minimiser.subspace.ranks
        source = b.duplicate()

        def preconditioned() -> float:
            """Put the preconditioned residual into ``x``. The result is the residual's norm."""
            source.array[:] = self.residual
            ksp.getPC().apply(source, x)
            return float(np.sqrt(abs(source.dot(x))))

        first = size = preconditioned()
        energy = 0.0  # dᵀWd of the step so far
        ksp.its = 0
        ksp.monitor(0, size)
        correction = minimiser.correction(self.residual)
        reason = Reason.ITERATING
        while reason == Reason.ITERATING:
            if correction is not None:
                energy += abs(ranks.dot(self.residual, correction[layout.u]))
                self.take(correction)
                before = size
                size = preconditioned()
                ksp.its += 1
                ksp.norm = size
                ksp.monitor(ksp.its, size)
                enough = max(ksp.rtol * min(first, energy**0.5), EPS * first, ksp.atol)
                if size <= enough or (minimiser.complete and before / 2 < size < first):
                    reason = Reason.CONVERGED_RTOL
                    break
            if ksp.its >= ksp.max_it or not np.isfinite(size):
                reason = Reason.DIVERGED_MAX_IT
                break
            if isinstance(minimiser, Growing):
                direction = self.hessian.with_state(x.array_r * self.free)[layout.x]
                if not minimiser.add(direction, correction):
                    if not ksp.its:
                        self.take(direction)
                    reason = Reason.DIVERGED_INDEFINITE_MAT
                    break
            correction = minimiser.correction(self.residual)
        x.array[:] = self.d[layout.u]
        source.destroy()
        ksp.setConvergedReason(reason)

    def view(self, _: PETSc.KSP | PETSc.Mat, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"reduced Hessian, on {len(self.minimiser.subspace)} directions\n")
