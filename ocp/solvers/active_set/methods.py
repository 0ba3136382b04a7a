"""The options of the two methods that are made of active-set steps."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real

from ..core.method import HANDLERS
from ..core.workspace import Workspace
from ..safeguard.algorithm import Algorithm
from ..safeguard.controller import Safeguarded
from .algorithms import ActiveSetMethod, GivenPath
from .path import Path


@dataclass(frozen=True, kw_only=True)
class SemismoothNewton(Safeguarded):
    """The primal-dual active-set method, for control bounds and ``L1`` terms.

    ``IntegralBounds`` are met by an augmented Lagrangian around it.
    """

    handles = ("control bounds", "L1", "IntegralBounds")

    def algorithm(self, work: Workspace) -> Algorithm:
        if work.model.constraints:
            return Path(work, self.safeguard, shift=True)
        return ActiveSetMethod(work, self.safeguard)


@dataclass(frozen=True, kw_only=True)
class MoreauYosida(Safeguarded):
    """Penalise state and gradient constraints, keep control bounds exact, and let γ grow.

    By default the path is automatic, and ends when the violation over the range of the
    constrained quantity, and the estimated relative error of the cost, are below ``rtol``.
    ``gammas`` gives the path instead; the result then solves the penalised problem for its last
    γ, whatever the violation. ``lifting`` adds the lifting step. ``shift`` moves the penalty by
    the last multiplier (an augmented Lagrangian), which reaches feasibility at a moderate γ.
    By default the automatic path uses it only where the active sets of state and control meet.
    """

    rtol: float = 5e-7
    max_iterations: int = 500
    gammas: Sequence[float] | None = None
    lifting: bool = False
    shift: bool | None = None

    handles = tuple(HANDLERS)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("shift", self.shift in (True, False, None), "True, False or None")
        if self.gammas is not None:
            gammas = tuple(self.gammas) if isinstance(self.gammas, Iterable) else (self.gammas,)
            valid = bool(gammas) and all(isinstance(g, Real) and 0 < g < math.inf for g in gammas)
            rising = valid and all(a <= b for a, b in pairwise(gammas))
            self.require("gammas", rising, "positive numbers that do not fall")
            object.__setattr__(self, "gammas", tuple(map(float, gammas)))

    def algorithm(self, work: Workspace) -> Algorithm:
        if not work.model.constraints:
            return ActiveSetMethod(work, self.safeguard, self.lifting)
        if self.gammas:
            return GivenPath(work, self.safeguard, self.gammas, bool(self.shift), self.lifting)
        return Path(work, self.safeguard, self.shift, self.lifting)
