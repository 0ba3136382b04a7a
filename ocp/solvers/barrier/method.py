"""Kruse's barrier method on the smoothed minimum."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..active_set.algorithms import ActiveSetMethod
from ..core.method import Solver
from ..core.workspace import Workspace
from ..safeguard.algorithm import Algorithm
from .long_steps import LongSteps
from .minimum import Gaps
from .options import BarrierOptions
from .short_steps import ShortSteps


@dataclass(frozen=True, kw_only=True)
class SmoothedBarrier(BarrierOptions):
    """One logarithmic barrier on the smoothed minimum of all state bounds.

    By default ε falls until the cost is within ``rtol`` of its optimum, and the result is
    strictly feasible. ``final_epsilon`` ends that path at a given ε instead; ``version`` says
    how a smaller ε is kept feasible. ``epsilon`` holds ε fixed, and the result then violates the
    bounds by O(ε |ln ε|). ``case`` chooses the barrier function.

    ``cost_weight`` (C_j) and ``barrier_weight`` (τ for fixed ε, else C_τ) are estimated from the
    problem. Giving either selects the thesis's constants, which assume units of order one.

    ``short_steps`` selects the methods with proven complexity. They take thousands of steps, so
    ``max_iterations`` then defaults to 100 000 and otherwise to 500.
    """

    def algorithm(self, work: Workspace) -> Algorithm:
        boundary = work.model.with_control(
            np.zeros(work.layout.size), np.zeros(work.layout.controls)
        )
        if work.model.constraints and (gaps := Gaps(work.model, boundary)).volume:
            return (ShortSteps if self.short_steps else LongSteps)(self, work, gaps)
        work.rtol = min(work.rtol, Solver.rtol)  # with no bound there is no path to follow
        return ActiveSetMethod(work, self.safeguard)
