"""Active-set steps for one problem, or for a given sequence of penalties, under the controller."""

from __future__ import annotations

from collections.abc import Sequence

from ...linalg.algebra.vectors import Array
from ..core.step import Guess, Multipliers, Steps
from ..core.workspace import Workspace
from ..descent.iteration import PrimalDual
from ..safeguard.algorithm import Algorithm
from .newton import Newton
from .penalties import Penalties
from .watchdog import BRIEF_PATIENCE


class ActiveSetMethod(Algorithm):
    """For control bounds and L1 terms alone."""

    def __init__(self, work: Workspace, safeguard: bool, lifting: bool = False) -> None:
        super().__init__(work, safeguard)
        self.newton = Newton(work, safeguard, lifting=lifting)

    def steps(self, z: Array) -> Steps:
        self.require_predictable(z, self.work.warm)
        here = yield from self.newton.solve(z, self.work.rtol, Guess({}))
        return self.newton.result(here)

    def takes_over(self, descent: PrimalDual) -> bool:
        return descent.predicts_active_sets()

    def finish(self, descent: PrimalDual) -> Steps:
        z = descent.point.z
        guess = descent.guess()
        here = yield from self.newton.solve(z, self.work.rtol, guess, BRIEF_PATIENCE)
        return self.newton.result(here)


class GivenPath(ActiveSetMethod):
    """Solves the penalised problem for each of the user's γ in turn."""

    def __init__(
        self, work: Workspace, safeguard: bool, gammas: Sequence[float], shift: bool, lifting: bool
    ) -> None:
        super().__init__(work, safeguard)
        self.penalties = Penalties(work)
        self.newton = Newton(work, safeguard, self.penalties.each, self.penalties.describe, lifting)
        self.shift = shift
        self.gammas = gammas
        reached = work.path.get("growth", 0.0)
        if work.path.get("units") == self.penalties.units and reached in gammas:
            self.gammas = gammas[gammas.index(reached) :]

    def steps(self, z: Array) -> Steps:
        self.require_predictable(z, self.work.warm)
        multipliers = self.work.multipliers
        shifts: Multipliers = {}
        for gamma in self.gammas:
            self.penalties.set(gamma, shifts, self.shift)
            here = yield from self.newton.solve(z, self.work.rtol, Guess(multipliers))
            z = here.z
            multipliers = shifts = here.penalised.multipliers()
        return self.newton.result(here)

    def descent(self, z: Array) -> PrimalDual:
        """Its steps do not depend on γ, so it goes straight for the last one."""
        shifts = {p.constraint: p.shift for p in self.penalties.each if p.shift is not None}
        self.penalties.set(self.gammas[-1], shifts, self.shift)
        return PrimalDual(self.work, z, self.penalties.each, self.penalties.describe)
