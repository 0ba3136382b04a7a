"""Kruse's barrier method on the smoothed minimum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from ...linalg.algebra.vectors import Array
from ..core.method import Solver, Steps
from ..core.workspace import Workspace
from ..semismooth_newton.newton import Newton
from .long_steps import LongSteps
from .minimum import Gaps
from .short_steps import ShortSteps

_AUTOMATIC = -1


@dataclass(frozen=True, kw_only=True)
class SmoothedBarrier(Solver):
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

    rtol: float = 5e-5
    max_iterations: int = _AUTOMATIC
    epsilon: float | None = None
    final_epsilon: float | None = None
    version: Literal["A", "B"] = "B"
    case: Literal["I", "II"] = "I"
    cost_weight: float | None = None
    barrier_weight: float | None = None
    short_steps: bool = False

    handles = ("state bounds",)

    def __post_init__(self) -> None:
        if self.max_iterations == _AUTOMATIC:
            object.__setattr__(self, "max_iterations", 100_000 if self.short_steps else 500)
        super().__post_init__()
        self.require_positive("epsilon", "final_epsilon", "cost_weight", "barrier_weight")
        self.require(
            "final_epsilon", None in (self.epsilon, self.final_epsilon), "None if ε is fixed"
        )
        self.require("version", self.version in ("A", "B"), "'A' or 'B'")
        self.require("case", self.case in ("I", "II"), "'I' or 'II'")

    def steps(self, work: Workspace, z: Array) -> Steps:
        if work.model.constraints and (gaps := Gaps(work.model, z)).volume:
            return (
                yield from (ShortSteps if self.short_steps else LongSteps)(self, work, gaps).follow(
                    z
                )
            )
        newton = Newton(work)
        return newton.report((yield from newton.solve(z, min(work.rtol, 1e-9))))
