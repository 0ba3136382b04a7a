"""What a method reports after each Newton system."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

from ...discrete.constraints import DiscreteConstraint
from ...linalg.algebra.vectors import Array

KKT_RESIDUALS = ("state", "adjoint", "control")
Multipliers = dict[DiscreteConstraint, Array]  # densities, for the constraints' own weights


@dataclass
class Step:
    """An iterate, and what a method knows about it."""

    z: Array
    cost: float  # without L1 terms
    residuals: dict[str, float]  # the KKT residuals, then any others
    columns: dict[str, Any] = field(default_factory=dict)  # for the history row
    path: dict[str, Any] = field(default_factory=dict)  # numbers to continue from, such as γ
    multipliers: Multipliers = field(default_factory=dict)
    bounds: tuple[Array, Array] | None = None  # those of the control bounds, if not by gradient
    method: str = ""  # the method that made it, if that is not the chosen one

    @property
    def error(self) -> float:
        return max(self.residuals[name] for name in KKT_RESIDUALS)


@dataclass
class Guess:
    """Predicted active sets: the held controls with their values, and the other multipliers."""

    multipliers: Multipliers
    held: Array | None = None
    target: Array | None = None


Steps = Generator[Step, None, Step]
