"""The PETSc KSPs of a Newton system: Richardson steps while they are quick, then a Krylov method.

The preconditioner stands on the left, so the residual that is measured estimates the error.
Both KSPs have the user's prefix, and share one matrix and one PC.
"""

from __future__ import annotations

from functools import cached_property
from typing import Literal
from weakref import proxy

import numpy as np
from petsc4py import PETSc

from ..algebra.vectors import Array, Ranks
from ..direct.memory import give_back
from ..options import Options
from .shell import Operator, ScaledMatrix, ScaledPreconditioner

Reason = PETSc.KSP.ConvergedReason

# BiCGStab keeps six vectors however long it runs. FGMRES allows a preconditioner that iterates.
Method = Literal["gmres", "bcgs", "fgmres"]

MOST_STEPS = 80  # a preconditioner that needs more has failed, and the next route is quicker
# GMRES restarts this soon until twice as many steps prove too few. For a longer basis PETSc
# allocates ten more vectors at a time, which sets the peak of memory.
BRIEF = 6
QUICK = 0.15  # corrections that shrink at least this fast leave little for GMRES to gain
EXACT_RTOL = 1e-8  # a factorisation meets this in one step, so there is no use in asking for less

# A small estimate of the error is believed if the true residual has fallen too: to this many
# times the tolerance, but it need not pass the floor, since a stiff penalty magnifies rounding.
RESIDUAL_SLACK, RESIDUAL_FLOOR = 100, 1e-5
ERROR_SLACK = 10  # the estimate may exceed the tolerance times the solution's norm by this much

# Richardson steps go first only if the choice of the method is left open.
METHOD_OPTIONS = ("ksp_type", "ksp_pc_side", "ksp_norm_type")


class Iteration:
    """Solves with one operator, whose values may change between calls but not its size."""

    def __init__(self, ranks: Ranks, operator: Operator, options: Options, method: Method) -> None:
        self.ranks = ranks
        self.operator = proxy(operator)
        self.options = options
        self.count = 0  # steps of the last solve
        self._method = method
        self._manager = options.manager({"ksp_converged_use_initial_residual_norm": None})
        self._brief = method != "fgmres" and not options.names("ksp_type", "ksp_gmres_restart")
        self.reset()

    def reset(self) -> None:
        """Give Richardson steps another chance."""
        self._quick = self._method != "fgmres" and not self.options.names(*METHOD_OPTIONS)

    def release(self) -> None:
        """Free the KSPs' vectors. The next solve makes new ones."""
        for name in ("_richardson", "_krylov"):
            if ksp := vars(self).pop(name, None):
                ksp.getPC().getPythonContext().latest = ()
                ksp.destroy()

    def solve(self, rhs: Array, rtol: float, exact: bool) -> Array | None:
        """The solution, or None if the iteration fails. ``exact`` describes the preconditioner.

        ``rhs`` is overwritten.
        """
        self.count = 0
        unit = self.operator.unit
        if saves_memory := self._method == "bcgs":
            self.ranks.free_garbage()
            give_back(rhs.nbytes)
        rtol = min(rtol, EXACT_RTOL) if exact else rtol
        rtol = float(str(self.options.given.get("ksp_rtol", rtol)))
        b = unit.multiply(rhs, rhs)
        x = np.zeros(rhs.size)
        with self._manager.inserted_options():
            solved = self._improve(b, x, rtol) if exact else self._verified(b, x, rtol)
        if saves_memory:
            self.release()  # the next iterate needs the memory
        return unit.multiply(x, x) if solved else None

    def _verified(self, b: Array, x: Array, rtol: float) -> bool:
        """Solve until both the estimated error and the true residual are small."""
        norm = self.ranks.norm
        allowed = max(RESIDUAL_SLACK * rtol, RESIDUAL_FLOOR) * norm(b)
        if not allowed:
            return True
        tolerance = rtol
        if self._quick:
            test = _RichardsonTest(rtol, allowed)
            self._richardson.setConvergenceTest(test)
            self._richardson.setTolerances(rtol=rtol)
            self._run(self._richardson, b, x)
            self.count += 1  # the test adds the last correction
            if test.converged:
                return True
            self._quick = False
            tolerance = test.remaining
            self.release()
        if not self._improve(b, x, tolerance, begun=tolerance != rtol):
            return False
        last = np.inf
        while (ksp := self._krylov).getConvergedReason() != Reason.CONVERGED_ATOL:
            residual = self._residual(b, x)
            estimated = ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
            error = ksp.getResidualNorm() * estimated
            size = norm(residual)
            if error <= ERROR_SLACK * rtol * norm(x) and size <= allowed:
                break
            # Iterative refinement, for as long as it gains.
            correction = np.zeros(x.size)  # not every KSP takes a start
            if not size < last / 2:
                return False
            if not self._improve(residual, correction, max(rtol, RESIDUAL_FLOOR)):
                return False
            x += correction
            last = size
        return True

    def _residual(self, b: Array, x: Array) -> Array:
        unit = self.operator.unit
        image = self.operator.multiply(unit.multiply(x, np.empty(x.size)))
        return np.subtract(b, unit.multiply(image, image), out=image)

    def _improve(self, b: Array, x: Array, rtol: float, begun: bool = False) -> bool:
        """Run the Krylov method. If ``begun``, it cuts the error of ``x``."""
        ksp = self._krylov
        ksp.setTolerances(rtol=rtol)
        ksp.setInitialGuessNonzero(begun)
        patience = MOST_STEPS // 4 if self._method == "bcgs" else 2 * BRIEF
        if self._brief and ksp.max_it > patience:
            most = ksp.max_it
            strict = ksp.getErrorIfNotConverged()
            ksp.setTolerances(max_it=patience)
            ksp.setErrorIfNotConverged(False)
            ksp.setConvergenceHistory(patience + 3, reset=True)
            self._run(ksp, b, x)
            ksp.setTolerances(max_it=most)
            ksp.setErrorIfNotConverged(strict)
            if ksp.getConvergedReason() < 0:
                self._brief = False
                norms = ksp.getConvergenceHistory()
                gain = norms[-1] / norms[0] if norms.size and norms[0] > norms[-1] > 0 else 1.0
                if gain == 1:  # BiCGStab can leave x worse than it found it
                    x[:] = 0
                self.release()
                return self._improve(b, x, min(rtol / gain, 0.5), True)
        else:
            self._run(ksp, b, x)
        return ksp.getConvergedReason() > 0 and bool(np.isfinite(self.ranks.sum(x)))

    def _run(self, ksp: PETSc.KSP, b: Array, x: Array) -> None:
        vecs = [PETSc.Vec().createWithArray(values, comm=self.ranks.comm) for values in (b, x)]
        ksp.solve(*vecs)
        self.count += ksp.getIterationNumber() * (2 if ksp.getType() == "bcgs" else 1)
        for vec in vecs:
            vec.destroy()

    @cached_property
    def _pc(self) -> PETSc.PC:
        comm = self.ranks.comm
        sizes = self.operator.unit.size, None
        matrix = PETSc.Mat().createPython((sizes, sizes), ScaledMatrix(self.operator), comm=comm)
        matrix.setUp()
        pc = PETSc.PC().createPython(ScaledPreconditioner(self.operator), comm=comm)
        pc.setOperators(matrix)
        pc.setOptionsPrefix(self.options.prefix + "elimination_")  # pc_* is for its inside
        return pc

    @cached_property
    def _richardson(self) -> PETSc.KSP:
        return self._create("richardson")

    @cached_property
    def _krylov(self) -> PETSc.KSP:
        return self._create("gmres" if self._method == "bcgs" and not self._brief else self._method)

    def _create(self, kind: str) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.ranks.comm)
        ksp.setOptionsPrefix(self.options.prefix)
        ksp.setPC(self._pc)
        ksp.setType(self.options.given.get("ksp_type", kind))
        ksp.setTolerances(atol=0.0, max_it=MOST_STEPS)
        ksp.setGMRESRestart(BRIEF if self._brief else MOST_STEPS // 2)
        ksp.setFromOptions()
        return ksp


class _RichardsonTest:
    """Ends Richardson steps when they have converged, or as soon as they are slow.

    PETSc measures each correction before it adds it. Their ratio is the rate of convergence, so
    the error that a correction leaves is known, and this test adds the last one itself.
    """

    def __init__(self, rtol: float, allowed: float) -> None:
        self.rtol = rtol
        self.allowed = allowed  # for the error, and for the true residual's norm
        self.converged = False
        self.remaining = rtol  # the reduction of the error that is left to GMRES
        self._sizes: list[float] = []

    def __call__(self, ksp: PETSc.KSP, step: int, size: float) -> int:
        self._sizes.append(size)
        rate = size / self._sizes[-2] if step else QUICK
        if not (rate < 0.5 and np.isfinite(size)):  # the correction is discarded
            self.remaining = self.rtol
            return Reason.CONVERGED_ITS
        residual, correction = ksp.getPC().getPythonContext().latest
        wanted = self.rtol * self._sizes[0]
        error = rate * size
        self.converged = size < ksp.atol or (
            step > 0 and error <= wanted and self._leaves_little(ksp, residual, correction, rate)
        )
        if not self.converged and rate <= QUICK and error and step < ksp.max_it:
            return Reason.ITERATING
        ksp.getSolution().axpy(1.0, correction)
        self.remaining = min(wanted / error, QUICK) if error else self.rtol
        return Reason.CONVERGED_RTOL if self.converged else Reason.CONVERGED_ITS

    def _leaves_little(
        self, ksp: PETSc.KSP, residual: PETSc.Vec, correction: PETSc.Vec, rate: float
    ) -> bool:
        """Whether the residual is small after the correction. Often it is even before it."""
        if rate <= QUICK and residual.norm() <= self.allowed:
            return True
        left = ksp.getOperators()[0] @ correction
        left.aypx(-1.0, residual)
        small = left.norm() <= self.allowed
        left.destroy()
        return bool(small)
