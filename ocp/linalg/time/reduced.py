"""The general route: conjugate gradients on the Hessian with the state eliminated.

Each product steps forward and backward through time once, so only single steps are factorised.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from ..algebra.blocks import Blocks, RankOne
from ..algebra.matrices import Diagonal, Sparse
from ..algebra.memo import Memo
from ..algebra.vectors import Array, RightSide, fresh
from ..errors import LinearSolveError, TooHard
from ..kkt.control_hessian import ControlHessian
from ..options import Options
from .cylinder import Cylinder
from .matrices import Evolution
from .stepping import StepInverse, Stepping

Reason = PETSc.KSP.ConvergedReason

MOST_STEPS = 500
# So few controls can keep all directions, without which rounding triples the steps of a penalty.
FEW = 10_000
# The residual understates the error by the condition number, so the tolerance is tightened.
TIGHTER, LOOSEST, TIGHTEST = 0.1, 1e-4, 1e-13
PROBING_STEPS, PROBING_RTOL = 40, 1e-6  # negative eigenvalues are outliers, which CG meets early


def has_convex_signs(blocks: Blocks, free: Array) -> bool:
    """Whether the Hessian looks like that of a sum of squares."""
    return blocks.Lyu.is_zero and not blocks.A.ranks.any(
        (blocks.Lyy.diagonal() < 0).any() or (blocks.Luu.diagonal()[free] < 0).any()
    )


class _Shell:
    """A function of arrays as a PETSc matrix or PC."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self.function = function

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.function(x.array_r)

    apply = mult


class ReducedSystem:
    """Has the methods of a ``NewtonSystem``."""

    def __init__(self, structure: Cylinder, options: Options) -> None:
        self.structure, self.options = structure, options
        self.ranks, self.layout = structure.ranks, structure.layout
        self.iterations, self.name = 0, ""
        self._remember = Memo()

    def factor(
        self, blocks: Blocks, free: Array, terms: Sequence[RankOne] = (), direct: bool = False
    ) -> None:
        A = blocks.A
        assert isinstance(A, Evolution)
        self._blocks, self._free, self._terms = blocks, free, terms
        self._stepping = self._remember("A", A, lambda: Stepping(A, self.structure, self.options))
        self.name = "reduced CG" if self.ranks.any(free) else "time stepping"

    def release(self) -> None:
        del self._blocks

    def _preconditioner(self) -> Callable[[Array], Array]:
        """The inverse of the controls' own Hessian, or of a diagonal of its size."""
        L, free, lift = self._blocks.Luu, self._free, self.structure.lift
        if not lift.is_zero:
            tracked = np.abs(self._blocks.Lyy.diagonal())
            L = L + Diagonal(self.ranks, abs(lift).mult_transpose(tracked))
        own = ControlHessian(L, free, self.structure.dimension)
        if not own.positive:
            sizes = np.abs(own.diagonal)
            weights = free / np.where(sizes > 0, sizes, self.ranks.max(sizes) or 1.0)
            return lambda residual: weights * residual
        if own.is_diagonal or own.is_mass_like or not isinstance(L, Sparse):
            return own.solve
        return StepInverse(L, free, self.options)  # it joins no two steps

    def _with_state(self, du: Array, rhs: Array | float = 0.0) -> Array:
        """The step with these controls that solves the linearised equation."""
        blocks, lift = self._blocks, self.structure.lift
        rhs, boundary = rhs - blocks.B @ du, lift @ du
        if not lift.is_zero:
            rhs -= blocks.A @ boundary
        return self.layout.join(boundary + self._stepping.forward(rhs), du)

    def _through_adjoint(self, residual: Array) -> tuple[Array, Array]:
        """``_with_state`` transposed: the free controls' residual, and the adjoint."""
        blocks, lift, layout = self._blocks, self.structure.lift, self.layout
        p = self._stepping.backward(residual[layout.y])
        reduced = residual[layout.u] - blocks.B.mult_transpose(p)
        if not lift.is_zero:
            reduced += lift.mult_transpose(residual[layout.y] - blocks.A.mult_transpose(p))
        return reduced * self._free, p

    def _hessian(self, d: Array) -> Array:
        image = self._blocks.hessian(self.layout, d)
        for term in self._terms:
            image += term.weight * self.ranks.dot(term.vector, d) * term.vector
        return image

    def _product(self, du: Array) -> Array:
        return self._through_adjoint(self._hessian(self._with_state(du * self._free)))[0]

    def _cg(self, rhs: Array, rtol: float, most: int) -> tuple[Array, int]:
        """At negative curvature it ends with the iterate so far, which is a descent direction."""
        comm, sizes, precondition = self.ranks.comm, (rhs.size, None), self._preconditioner()
        matrix = PETSc.Mat().createPython((sizes, sizes), _Shell(self._product), comm=comm)
        matrix.setUp()
        ksp, x = PETSc.KSP().create(comm), np.zeros(rhs.size)
        pc = PETSc.PC().createPython(_Shell(precondition), comm=comm)
        pc.setOperators(matrix)
        pc.setOptionsPrefix(self.options.prefix + "controls_")
        ksp.setOptionsPrefix(self.options.prefix)
        ksp.setPC(pc)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=rtol, atol=0.0, divtol=1 / TIGHTEST, max_it=most)
        vecs = [PETSc.Vec().createWithArray(values, comm=comm) for values in (rhs, x)]
        defaults: dict[str, object] = {"ksp_type": "cg"}
        if self.ranks.sum(rhs.size) <= FEW and has_convex_signs(self._blocks, self._free):
            defaults = {
                "ksp_type": "fcg",
                "ksp_fcg_mmax": most,
                "ksp_fcg_truncation_type": "standard",
            }
        with self.options.manager(defaults).inserted_options():
            ksp.setFromOptions()
            ksp.solve(*vecs)
        reason, self.iterations = ksp.getConvergedReason(), self.iterations + ksp.its
        for made in (*vecs, ksp, pc, matrix):
            made.destroy()
        if reason == Reason.DIVERGED_INDEFINITE_MAT and not self.ranks.any(x):
            x = precondition(rhs)
        return x, reason

    def convex(self) -> bool:
        if not self.ranks.any(self._free) or has_convex_signs(self._blocks, self._free):
            return True
        probe = (self.ranks.random(self._free.size) - 1.4) * self._free  # both smooth and rough
        probe *= np.abs(self._blocks.Luu.diagonal()) ** 0.5
        reason = self._cg(probe, PROBING_RTOL, PROBING_STEPS)[1]
        return bool(reason > 0 or reason == Reason.DIVERGED_MAX_IT)

    def solve(self, source: RightSide, rtol: float, move: Array | None = None) -> Array:
        layout, free, rhs = self.layout, self._free, fresh(source)
        du = np.where(free, 0.0, 0.0 if move is None else move)
        d = self._with_state(du, rhs[layout.p])
        residual, p = self._through_adjoint(rhs - self._hessian(d))
        if self.ranks.any(residual):
            tolerance = min(max(TIGHTER * rtol, TIGHTEST), LOOSEST)
            change, reason = self._cg(residual, tolerance, MOST_STEPS)
            if reason < 0 and reason != Reason.DIVERGED_INDEFINITE_MAT:
                raise TooHard("conjugate gradients do not converge")
            d += self._with_state(change * free)
            p = self._through_adjoint(rhs - self._hessian(d))[1]
        d[layout.p] = p
        if not np.isfinite(self.ranks.sum(d)):
            raise LinearSolveError("the step is not finite")
        return d
