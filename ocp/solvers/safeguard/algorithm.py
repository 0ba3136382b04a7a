"""What the controller asks of a method."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.vectors import Array
from ..core.failures import Abandoned
from ..core.method import Solver
from ..core.step import Steps
from ..core.workspace import Workspace
from ..descent.iteration import PrimalDual


class Algorithm(ABC):
    """One run of a method from one start. Without ``safeguard`` it is the published algorithm."""

    def __init__(self, work: Workspace, safeguard: bool) -> None:
        self.work = work
        self.safeguard = safeguard

    @abstractmethod
    def steps(self, z: Array) -> Steps:
        """The method's own steps. The Newton matrix of the result is left factorised."""

    def descent(self, z: Array) -> PrimalDual:
        """The descent that goes on from ``z`` once these steps are abandoned."""
        return PrimalDual(self.work, z)

    def takes_over(self, descent: PrimalDual) -> bool:
        """Whether the descent has come far enough for ``finish``."""
        return False

    def finish(self, descent: PrimalDual) -> Steps:
        return self.steps(descent.point.z)

    def require_predictable(self, z: Array, warm: bool) -> None:
        """Abandon at once where steps that need not descend would lose the start's minimum."""
        if self.safeguard and self.work.mu_factor < 1:
            raise Abandoned("only a descent keeps close to the start", z)
        if self.safeguard and self.work.model.control_in_operator and not warm:
            raise Abandoned("a control is in the operator", z)


class UsersAlgorithm(Algorithm):
    """A ``Solver`` that does not ship with ocp. It has no descent, but its result is examined."""

    def __init__(self, work: Workspace, solver: Solver) -> None:
        super().__init__(work, safeguard=False)
        self.solver = solver

    def steps(self, z: Array) -> Steps:
        work = self.work
        step = yield from self.solver.steps(work, z)
        if work.convex or not work.final or not step.error <= work.rtol:
            return step
        point = work.model.linearise(step.z)
        if work.model.constraints:  # without the method's penalties no step is known to be feasible
            work.factor(point, np.zeros_like(work.box.free), Curvature())
        else:  # curvature counts if it is negative beyond the accuracy of the point
            shift = work.rtol**0.5 * work.sensitivity.curvature(point)
            work.require_minimum(point, Curvature(), shift=shift)
        return step
