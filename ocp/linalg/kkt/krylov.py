"""The iteration around a preconditioner: plain corrections while they are quick, else GMRES.

The preconditioner stands on the left, so the residual that is measured estimates the error.
"""

from __future__ import annotations

from typing import Any, Protocol
from weakref import proxy

import numpy as np
from petsc4py import PETSc
from petsctools import OptionsManager

from ..algebra.vectors import Array, Ranks

KRYLOV_OPTIONS = {"ksp_type": "gmres", "ksp_gmres_restart": 40, "ksp_max_it": 80}
# GMRES restarts this soon until twice as many steps prove too few. For a longer basis PETSc
# allocates ten more vectors at a time, which sets the peak of memory.
BRIEF = 6
QUICK = 0.15  # corrections that shrink at least this fast leave little for GMRES to gain


class Operator(Protocol):
    unit: Array  # the size of each unknown in which errors are measured

    def multiply(self, d: Array) -> Array: ...
    def precondition(self, residual: Array) -> Array: ...


class _Shell:
    """The context of PETSc's Python matrix and preconditioner."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        unit, image = self.operator.unit, y.array
        np.multiply(
            unit, self.operator.multiply(np.multiply(unit, x.array_r, out=image)), out=image
        )

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        unit, step = self.operator.unit, y.array
        np.divide(self.operator.precondition(np.divide(x.array_r, unit, out=step)), unit, out=step)


class Iteration:
    """Solves with one operator, whose values may change between calls but not its size."""

    def __init__(
        self, ranks: Ranks, operator: Operator, parameters: dict[str, Any], prefix: str
    ) -> None:
        self.ranks, self.operator = ranks, proxy(operator)
        given = OptionsManager(parameters, prefix).parameters
        self.options = OptionsManager(KRYLOV_OPTIONS | parameters, prefix)
        self.count = 0  # steps of the last solve
        self._customised = any(name.startswith("ksp_") for name in given)
        self._plain = not self._customised
        self._brief = not self._customised
        self._ksp: PETSc.KSP = None

    def reset(self) -> None:
        """Give plain corrections another chance."""
        self._plain = not self._customised

    def solve(self, rhs: Array, rtol: float, exact: bool) -> Array | None:
        """The solution, or None if the iteration fails. ``exact`` describes the preconditioner."""
        self.count, operator, ranks = 0, self.operator, self.ranks
        if exact or "ksp_rtol" in self.options.parameters:
            return self._gmres(rhs, min(rtol, 1e-8))[0]
        allowed = max(100 * rtol, 1e-5) * ranks.norm(operator.unit * rhs)
        if not allowed:
            return np.zeros(rhs.size)
        solution: Any = 0.0
        residual, tolerance = rhs, rtol
        if self._plain:
            solution = np.zeros(rhs.size)
            residual, tolerance = self._corrections(rhs, solution, rtol, allowed)
            if residual is None:
                return solution
            self._plain = False
        for _ in range(4):  # GMRES's own estimate can be too hopeful
            correction, estimate = self._gmres(residual, tolerance)
            if correction is None:
                return None
            solution = np.add(correction, solution, out=correction)
            residual = self._residual(rhs, solution)
            size = ranks.norm(solution / operator.unit)
            if estimate <= 10 * rtol * size and ranks.norm(operator.unit * residual) <= allowed:
                return solution
            tolerance = max(rtol, 1e-4)
        return None

    def _residual(self, rhs: Array, solution: Array) -> Array:
        image = self.operator.multiply(solution)
        return np.subtract(rhs, image, out=image)

    def _corrections(
        self, rhs: Array, solution: Array, rtol: float, allowed: float
    ) -> tuple[Any, float]:
        """Improve ``solution`` in place, until it is good enough or the corrections are slow.

        In the second case the result is its residual, and the reduction that is still needed.
        """
        operator, norm = self.operator, self.ranks.norm
        residual, sizes = rhs, list[float]()
        while True:
            correction = operator.precondition(residual)
            self.count += 1
            sizes.append(norm(correction / operator.unit))
            rate = sizes[-1] / sizes[-2] if len(sizes) > 1 else QUICK
            if not rate < 0.5:
                solution.fill(0)
                return rhs, rtol
            solution += correction
            wanted, error = rtol * sizes[0], rate * sizes[-1]
            settled = len(sizes) > 1 and error <= wanted
            if settled and rate <= QUICK and norm(operator.unit * residual) <= allowed:
                return None, 0.0  # the residual was small enough before this correction
            residual = self._residual(rhs, solution)
            if settled and norm(operator.unit * residual) <= allowed:
                return None, 0.0
            if rate > QUICK or not error:
                return residual, min(wanted / error, 0.1) if error else rtol

    def _gmres(self, rhs: Array, rtol: float) -> tuple[Array | None, float]:
        """The solution, if there is one, and the norm of its preconditioned residual."""
        unit, options = self.operator.unit, self.options
        ksp = self._ksp = self._ksp or self._create(rhs.size)
        if "ksp_rtol" not in options.parameters:
            ksp.setTolerances(rtol=rtol)
        solution = np.zeros(rhs.size)
        x, b = (
            PETSc.Vec().createWithArray(v, comm=self.ranks.comm) for v in (solution, unit * rhs)
        )
        with options.inserted_options():
            ksp.solve(b, x)
            self.count += ksp.getIterationNumber()
            if self._brief and ksp.getConvergedReason() < 0:
                self._brief = False
                ksp.setFromOptions()
                ksp.setInitialGuessNonzero(True)
                ksp.solve(b, x)
                ksp.setInitialGuessNonzero(False)
                self.count += ksp.getIterationNumber()
        x.destroy(), b.destroy()
        solution *= unit
        failed = ksp.getConvergedReason() < 0 or not np.isfinite(self.ranks.sum(solution))
        estimated = ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
        return None if failed else solution, ksp.getResidualNorm() * estimated

    def _create(self, size: int) -> PETSc.KSP:
        shell, comm, prefix = _Shell(self.operator), self.ranks.comm, self.options.options_prefix
        matrix = PETSc.Mat().createPython(((size, None), (size, None)), shell, comm=comm)
        matrix.setUp()
        ksp = PETSc.KSP().create(comm)
        ksp.setOperators(matrix)
        ksp.setOptionsPrefix(prefix)
        ksp.setTolerances(atol=0.0)
        pc = ksp.getPC()
        pc.setOptionsPrefix(prefix + "elimination_")
        pc.setType("python")
        pc.setPythonContext(shell)
        with self.options.inserted_options():
            ksp.setFromOptions()
        if self._brief:
            ksp.setGMRESRestart(BRIEF)
            ksp.setTolerances(max_it=2 * BRIEF)
        return ksp
