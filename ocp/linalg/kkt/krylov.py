"""The PETSc KSPs of a Newton system: Richardson steps while they are quick, and else GMRES.

The preconditioner stands on the left, so the residual that is measured estimates the error.
Both KSPs have the user's prefix, and share one matrix and one PC.
"""

from __future__ import annotations

from functools import cached_property
from weakref import proxy

import numpy as np
from petsc4py import PETSc

from ..algebra.vectors import Array, Ranks
from ..options import Options
from .shell import Operator, ScaledMatrix, ScaledPreconditioner

Reason = PETSc.KSP.ConvergedReason

RESTART, MOST_STEPS = 40, 80
# GMRES restarts this soon until twice as many steps prove too few. For a longer basis PETSc
# allocates ten more vectors at a time, which sets the peak of memory.
BRIEF = 6
QUICK = 0.15  # corrections that shrink at least this fast leave little for GMRES to gain
USELESS = 0.5  # corrections that shrink more slowly are discarded
EXACT_RTOL = 1e-8  # a factorisation meets this in one step, so there is no use in asking for less

# A small estimate of the error is believed if the true residual has fallen too: to this many
# times the tolerance, but it need not pass the floor, since a stiff penalty magnifies rounding.
RESIDUAL_SLACK, RESIDUAL_FLOOR = 100, 1e-5
ERROR_SLACK = 10  # the estimate may exceed the tolerance times the solution's norm by this much
REFINEMENTS, REFINEMENT_RTOL = 4, 1e-4  # GMRES solves for the true residual, if it is not believed

# Richardson steps go first only if the choice of the method is left open.
METHOD_OPTIONS = ("ksp_type", "ksp_pc_side", "ksp_norm_type")


class Iteration:
    """Solves with one operator, whose values may change between calls but not its size."""

    def __init__(self, ranks: Ranks, operator: Operator, options: Options) -> None:
        self.ranks, self.operator, self.options = ranks, proxy(operator), options
        self.count = 0  # steps of the last solve
        self._manager = options.manager({})
        self._brief = not options.names("ksp_type", "ksp_gmres_restart")
        self.reset()

    def reset(self) -> None:
        """Give Richardson steps another chance."""
        self._quick = not self.options.names(*METHOD_OPTIONS)

    def solve(self, rhs: Array, rtol: float, exact: bool) -> Array | None:
        """The solution, or None if the iteration fails. ``exact`` describes the preconditioner."""
        self.count, unit = 0, self.operator.unit
        rtol = min(rtol, EXACT_RTOL) if exact else rtol
        rtol = float(str(self.options.given.get("ksp_rtol", rtol)))
        with self._manager.inserted_options():
            scaled = self._gmres(unit * rhs, rtol) if exact else self._verified(unit * rhs, rtol)
        return None if scaled is None else np.multiply(scaled, unit, out=scaled)

    def _verified(self, b: Array, rtol: float) -> Array | None:
        """The scaled solution, with both its estimated error and its true residual small."""
        norm = self.ranks.norm
        allowed = max(RESIDUAL_SLACK * rtol, RESIDUAL_FLOOR) * norm(b)
        x, residual, tolerance = np.zeros(b.size), b, rtol
        if not allowed:
            return x
        if self._quick:
            test = _RichardsonTest(rtol, allowed)
            self._richardson.setConvergenceTest(test)
            self._richardson.setTolerances(rtol=rtol)
            self._run(self._richardson, b, x)
            self.count += 1  # the test adds the last correction
            if test.converged:
                return x
            self._quick, tolerance = False, test.remaining
            del self._richardson  # with its vectors
            if tolerance == rtol:
                x.fill(0)
            else:
                residual = self._residual(b, x)
        for _ in range(REFINEMENTS):
            if (correction := self._gmres(residual, tolerance)) is None:
                return None
            x, ksp = np.add(correction, x, out=correction), self._krylov
            if ksp.getConvergedReason() == Reason.CONVERGED_ATOL:
                return x
            residual = self._residual(b, x)
            estimated = ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
            error = ksp.getResidualNorm() * estimated
            if error <= ERROR_SLACK * rtol * norm(x) and norm(residual) <= allowed:
                return x
            tolerance = max(rtol, REFINEMENT_RTOL)
        return None

    def _residual(self, b: Array, x: Array) -> Array:
        unit = self.operator.unit
        image = self.operator.multiply(unit * x)
        image *= unit
        return np.subtract(b, image, out=image)

    def _gmres(self, b: Array, rtol: float) -> Array | None:
        """A solve by GMRES, or by the ``ksp_type`` that is given."""
        ksp, x = self._krylov, np.zeros(b.size)
        ksp.setTolerances(rtol=rtol)
        if self._brief and ksp.max_it > 2 * BRIEF:
            most, strict = ksp.max_it, ksp.getErrorIfNotConverged()
            ksp.setTolerances(max_it=2 * BRIEF), ksp.setErrorIfNotConverged(False)
            self._run(ksp, b, x)
            ksp.setTolerances(max_it=most), ksp.setErrorIfNotConverged(strict)
            if ksp.getConvergedReason() < 0:
                self._brief = False
                ksp.setGMRESRestart(RESTART)
                ksp.setInitialGuessNonzero(True)
                self._run(ksp, b, x)
                ksp.setInitialGuessNonzero(False)
        else:
            self._run(ksp, b, x)
        return x if ksp.getConvergedReason() > 0 and np.isfinite(self.ranks.sum(x)) else None

    def _run(self, ksp: PETSc.KSP, b: Array, x: Array) -> None:
        vecs = [PETSc.Vec().createWithArray(values, comm=self.ranks.comm) for values in (b, x)]
        ksp.solve(*vecs)
        self.count += ksp.getIterationNumber()
        for vec in vecs:
            vec.destroy()

    @cached_property
    def _pc(self) -> PETSc.PC:
        sizes, comm = (self.operator.unit.size, None), self.ranks.comm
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
        return self._create("gmres")

    def _create(self, kind: str) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.ranks.comm)
        ksp.setOptionsPrefix(self.options.prefix)
        ksp.setPC(self._pc)
        ksp.setType(self.options.given.get("ksp_type", kind))
        ksp.setTolerances(atol=0.0, max_it=MOST_STEPS)
        ksp.setGMRESRestart(BRIEF if self._brief else RESTART)
        ksp.setFromOptions()
        return ksp


class _RichardsonTest:
    """Ends Richardson steps when they have converged, or as soon as they are slow.

    PETSc measures each correction before it adds it. Their ratio is the rate of convergence, so
    the error that a correction leaves is known, and this test adds the last one itself.
    """

    def __init__(self, rtol: float, allowed: float) -> None:
        self.rtol, self.allowed = rtol, allowed  # for the error, and for the true residual's norm
        self.converged = False
        self.remaining = rtol  # the reduction of the error that is left to GMRES
        self._sizes: list[float] = []

    def __call__(self, ksp: PETSc.KSP, step: int, size: float) -> int:
        self._sizes.append(size)
        rate = size / self._sizes[-2] if step else QUICK
        if not (rate < USELESS and np.isfinite(size)):
            self.remaining = self.rtol
            return Reason.CONVERGED_ITS
        residual, correction = ksp.getPC().getPythonContext().latest
        wanted, error = self.rtol * self._sizes[0], rate * size
        self.converged = size < ksp.atol or (
            step > 0 and error <= wanted and self._leaves_little(ksp, residual, correction, rate)
        )
        if not self.converged and rate <= QUICK and error and step < ksp.max_it:
            return Reason.ITERATING
        ksp.getSolution().axpy(1.0, correction)
        self.remaining = min(wanted / error, 0.1) if error else self.rtol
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
