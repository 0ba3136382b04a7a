"""What every method is: immutable options, and a generator of steps."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, ClassVar

from ...declaration.problem import Problem
from ...errors import ProblemError
from ...linalg.algebra.vectors import Array
from .step import Steps
from .workspace import Workspace

HANDLERS = {
    "control bounds": "SemismoothNewton, InteriorPoint or MoreauYosida",
    "state bounds": "MoreauYosida",
    "mixed bounds": "MoreauYosida",
    "NormBound": "MoreauYosida",
    "IntegralBounds": "SemismoothNewton, InteriorPoint or MoreauYosida",
    "L1": "SemismoothNewton, InteriorPoint or MoreauYosida",
}


@dataclass(frozen=True, kw_only=True)
class Solver(ABC):
    """Options that all methods share.

    ``rtol`` bounds the relative KKT residuals; an absolute residual below ``atol`` passes too.
    ``max_iterations`` limits the Newton systems on each mesh. ``nested`` starts from coarser
    meshes if there is a hierarchy. ``solver_parameters`` and ``options_prefix`` go to PETSc.
    """

    rtol: float = 1e-9
    atol: float = 0.0
    max_iterations: int = 300
    nested: bool = True
    solver_parameters: Mapping[str, Any] | None = None
    options_prefix: str | None = None

    handles: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name in ("rtol", "atol"):
            value = getattr(self, name)
            self.require(
                name, isinstance(value, Real) and 0 <= float(value) < math.inf, "a number ≥ 0"
            )
        self.require("rtol", self.rtol > 0 or self.atol > 0, "positive, unless atol is")
        count = self.max_iterations
        self.require("max_iterations", isinstance(count, Integral) and count >= 0, "an integer ≥ 0")
        self.require(
            "solver_parameters", isinstance(self.solver_parameters, Mapping | None), "a dict"
        )
        self.require("options_prefix", isinstance(self.options_prefix, str | None), "a string")
        for option in fields(self):
            if option.type == "bool":
                self.require(
                    option.name, getattr(self, option.name) in (True, False), "True or False"
                )

    def require(self, name: str, holds: bool, expected: str) -> None:
        if not holds:
            value = getattr(self, name)
            raise ProblemError(f"{type(self).__name__}: {name} must be {expected}, not {value!r}")

    def require_positive(self, *names: str) -> None:
        """Each of the options must be a positive number, or None."""
        for name in names:
            value = getattr(self, name)
            positive = value is None or (isinstance(value, Real) and 0 < float(value) < math.inf)
            self.require(name, positive, "a positive number")

    def check(self, problem: Problem) -> None:
        """Refuse what the method would otherwise ignore."""
        refused = [feature for feature in problem.features if feature not in self.handles]
        if refused:
            others = (
                set(problem.features) & {"state bounds", "mixed bounds", "NormBound"}
                or "state bounds" in self.handles
            )
            raise ProblemError(
                f"{type(self).__name__} cannot handle {' or '.join(refused)}; "
                f"use {'MoreauYosida' if others else HANDLERS[refused[0]]}"
            )

    @abstractmethod
    def steps(self, work: Workspace, z: Array) -> Steps:
        """Yield one ``Step`` for each Newton system from the start ``z``, and return the last."""
