"""The options of ``SmoothedBarrier``, which documents them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from ..safeguard.controller import Safeguarded

_AUTOMATIC = -1


@dataclass(frozen=True, kw_only=True)
class BarrierOptions(Safeguarded):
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
