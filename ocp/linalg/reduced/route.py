"""The general route: a KSP on the reduced Hessian, whose products take a state and an adjoint."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from weakref import ref

import numpy as np
from petsc4py import PETSc

from ..algebra.blocks import Blocks, Structure
from ..algebra.matrices import Matrix
from ..algebra.vectors import EPS, Array, RightSide, fresh
from ..direct.memory import tightest
from ..errors import LinearSolveError, NotFinite, TooHard
from ..options import Options
from .controls import control_inverse
from .costs import Costs
from .hessian import ReducedHessian
from .iteration import Preconditioner, Steps
from .minimisers import Dense, Growing
from .state import TIGHT, StateInverse
from .subspace import Subspace

Reason = PETSc.KSP.ConvergedReason


class ReducedSpace:
    """A ``Route``. It goes on with Krylov steps until they have cost what an exact solve would.

    Then it forms the dense reduced Hessian if that is the cheaper exact solve, or else gives up.
    Neither choice can thus take much more than twice the time of the better one.
    """

    exact = False

    def __init__(
        self,
        structure: Structure,
        options: Options,
        costs: Costs,
        invert: Callable[[Matrix], StateInverse],
    ) -> None:
        self.structure = structure
        self.ranks, self.layout = structure.ranks, structure.layout
        self.options = options
        self.costs = costs
        self.iterations = 0
        self._invert = invert
        self._operator: list[Callable[[], Matrix | None]] = []  # that of the subspace's states
        self._minimiser: Growing | Dense | None = None
        self._expected: float = costs.expected_products  # more, once so many have been too few
        self._spent = 0  # Krylov steps in the present subspace

    @property
    def name(self) -> str:
        if self._minimiser is None:
            return "state solver" if self.structure.state_solvers else self.costs.state_route
        return "dense reduced Hessian" if self._minimiser.complete else "reduced CG"

    @property
    def note(self) -> str:
        if self._minimiser is None:
            return "no control is free"
        return "conjugate gradients would cost more" if self._minimiser.complete else ""

    @property
    def inertia_is_exact(self) -> bool:
        return self._minimiser is None or self._minimiser.complete

    def convex(self) -> bool:
        return self._minimiser is None or self._minimiser.convex

    def reset(self) -> None:
        self._operator = []
        self._expected = self.costs.expected_products

    def release(self) -> None:
        """The subspace goes with its operator, which a linear equation keeps."""
        vars(self).pop("hessian", None)
        vars(self).pop("_precondition", None)
        if self._minimiser is not None:
            self._minimiser.subspace.release()

    def factor(self, blocks: Blocks, free: Array, direct: bool) -> None:
        self.release()
        operator = [blocks.A, blocks.B, self.structure.lift]
        if [kept() for kept in self._operator] != operator or not self.ranks.any(free):
            self._minimiser = None
        self._operator = [ref(matrix) for matrix in operator]
        self._free = free
        self.hessian = ReducedHessian(self.structure, blocks, self._invert(blocks.A))
        if self.ranks.any(free):
            self._use(Dense if self._dense_steps() <= self._expected else Growing)

    def _capacity(self) -> int:
        """How many directions fit in a quarter of the free memory."""
        needed, room = tightest(self.ranks.comm, 8.0 * self.layout.x.stop)
        return max(int(min(room / needed / 4, self.ranks.sum(self.layout.controls) + 1)), 2)

    def _dense_steps(self) -> float:
        """The Krylov steps that would pay for what the dense reduced Hessian still lacks."""
        have = 0
        need = self.ranks.count(self._free)
        if isinstance(self._minimiser, Dense):
            have = len(self._minimiser.subspace)
            need = self._minimiser.size_for(self._free)
        capacity = self._minimiser.subspace.capacity if self._minimiser else self._capacity()
        if self.options.given.get("ksp_type") or need > capacity:
            return np.inf
        return (self.costs.dense(need) - self.costs.dense(have)) / self.costs.product

    def _use(self, kind: type[Growing | Dense]) -> None:
        minimiser = self._minimiser if isinstance(self._minimiser, kind) else None
        self._minimiser = None  # another kind's memory goes first, and one that fails is dropped
        if minimiser is None:
            minimiser = kind(Subspace(self.ranks, self.layout, self._capacity()))
            self._spent = 0
        minimiser.factor(self.hessian, self._free)
        self._minimiser = minimiser

    @cached_property
    def _precondition(self) -> Callable[[Array], Array]:
        blocks, prefix = self.hessian.blocks, self.options.prefix
        return control_inverse(self.structure, blocks, self._free, prefix)

    def solve(self, source: RightSide, rtol: float, move: Array | None) -> Array:
        layout, hessian = self.layout, self.hessian
        rhs = fresh(source)
        if not np.isfinite(self.ranks.sum(rhs)):
            raise NotFinite("the residual is not finite")
        accuracy = rtol if self._minimiser is None else TIGHT
        du = np.zeros(layout.controls) if move is None else np.where(self._free, 0.0, move)
        d = hessian.with_state(du, rhs[layout.p], accuracy)
        rhs -= hessian.blocks.hessian(layout, d)
        residual, d[layout.p] = hessian.through_adjoint(rhs, accuracy)
        residual *= self._free
        if self.ranks.any(residual):
            self._minimise(d, residual, rtol)
        if not np.isfinite(self.ranks.sum(d)):
            raise LinearSolveError("the step is not finite")
        return d

    def _minimise(self, d: Array, residual: Array, rtol: float) -> None:
        """Add to ``d`` the step for the controls' ``residual``."""
        costs = self.costs
        budget = costs.fallback / costs.product
        if may_switch := isinstance(self._minimiser, Growing) and self._dense_steps() < budget:
            budget = self._dense_steps() - self._spent
        assert self._minimiser is not None
        steps = Steps(self.hessian, self._minimiser, self._free, d, residual)
        reason = self._run(steps, rtol, max(budget, costs.expected_products))
        if reason > 0 or reason == Reason.DIVERGED_INDEFINITE_MAT:
            return
        if not may_switch:
            raise TooHard("conjugate gradients do not converge")
        del steps
        self._expected = max(self._expected, 2 * self._spent)
        self._use(Dense)
        self._minimise(d, residual, rtol)

    def _run(self, steps: Steps, rtol: float, budget: float) -> int:
        comm = self.ranks.comm
        sizes = self.layout.controls, None
        matrix = PETSc.Mat().createPython((sizes, sizes), steps, comm=comm)
        matrix.setUp()
        pc = PETSc.PC().createPython(Preconditioner(self._precondition), comm=comm)
        pc.setOperators(matrix)
        pc.setOptionsPrefix(self.options.prefix + "controls_")
        ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(self.options.prefix)
        ksp.setPC(pc)
        ksp.setTolerances(rtol=rtol, atol=0.0, divtol=1 / EPS, max_it=int(min(budget, ksp.max_it)))
        x, b = matrix.createVecs()
        b.array[:] = steps.residual
        with self.options.manager({"ksp_type": "cg"}).inserted_options():
            ksp.setFromOptions()
            if own := ksp.getType() == "cg":
                ksp.setType("python")
                ksp.setPythonContext(steps)
            ksp.solve(b, x)
        if not own:
            steps.take(self.hessian.with_state(x.array_r * self._free)[self.layout.x])
        reason = ksp.getConvergedReason()
        self.iterations += ksp.its
        self._spent += ksp.its
        for made in (x, b, ksp, pc, matrix):
            made.destroy()
        return reason
