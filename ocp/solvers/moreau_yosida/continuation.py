"""Path-following in the penalty parameter γ: chapter 5 of Hintermüller's notes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...linalg.algebra.vectors import Array
from ..core.penalty import Penalised
from ..core.step import Steps
from ..core.workspace import Workspace
from ..globalisation.relaxation import Guess
from ..semismooth_newton.iterate import Iterate
from ..semismooth_newton.subproblems import Subproblems
from .cap import PenaltyCap

# The share of its distance that a stage should leave. Bolder stages need more steps each.
FIRST_CUT, BOLDEST_CUT, MILDEST_CUT = 0.1, 0.03, 0.3
EASY, HARD = 1, 4  # Newton steps of a stage after which the next is bolder, or beyond which milder
LEAP = 100.0  # the most that γ rises from one mesh to the next


class Path:
    def follow(self, z: Array) -> Steps:
        """Inexact path-following: raise γ as the value function's model suggests, and solve."""
        problems, cut = self.problems, FIRST_CUT
        self._resume(z)
        here = yield from problems.begin(z)
        first_value = self._value(here) if here else 0.0
        while here and not problems.is_solved(here):
            multipliers = here.penalised.multipliers() if problems.scale else {}
            rtol = self._update_gamma(here, first_value, cut)
            z, count = here.z, problems.newton.count
            del here  # the stage needs its memory
            here = yield from problems.stage(z, rtol, multipliers)
            steps = problems.newton.count - count
            cut *= 0.3 if steps <= EASY else 1 if steps <= HARD else 2
            cut = min(max(cut, BOLDEST_CUT), MILDEST_CUT)
        if not here:
            return (yield from problems.descend())
        if not self._capped:
            problems.end = 10 * problems.scale * problems.distance(here) / self.work.goal
        return problems.newton.report(here)

    def through(self, z: Array, gammas: Sequence[float]) -> Steps:
        """Solve the penalised problem for each γ in turn."""
        work, problems, step = self.work, self.problems, None
        problems.natural, reached = False, work.path.get("growth", 0.0)
        if work.path.get("units") == problems.units and reached in gammas:
            gammas = gammas[gammas.index(reached) :]
        for gamma in gammas:
            problems.set(gamma, step.multipliers if step and problems.shift else {})
            guess = Guess(step.multipliers if step else work.multipliers)
            step = yield from problems.newton.solve(step.z if step else z, guess)
        assert step is not None
        return step

    def __init__(self, work: Workspace, shift: bool | None, lifting: bool) -> None:
        self.work, self.problems = work, Subproblems(work, shift, lifting)
        self._cap = PenaltyCap()

    @property
    def _capped(self) -> bool:
        return self.problems.scale >= self._cap.scale

    def _update_gamma(self, here: Iterate, first_value: float, cut: float) -> float:
        """The result is the next stage's tolerance: the square root of the distance it leaves."""
        work, problems, distance = self.work, self.problems, self.problems.distance(here)
        if not (capped := self._capped):
            problems.end = 10 * problems.scale * max(distance / work.goal, 0.1)
        if distance <= problems.goal:
            return work.rtol
        if capped:
            self._cap.watch(distance)
        if not problems.scale:
            problems.take_units(here)
            problems.end = 1e8
        elif problems.shift is None and problems.polyhedral and self._cap.scale == np.inf:
            self._cap.find(work, here.z, problems.units, here.penalised.multipliers())
        cut = min(max(cut, 0.3 * problems.goal / distance), MILDEST_CUT)
        scale = min(np.inf if capped else self._model(here, first_value, cut), self._cap.scale)
        problems.set(scale, here.penalised.multipliers(), scale >= self._cap.scale)
        if distance * cut <= problems.goal:
            return work.rtol
        return max(min(0.1, (distance * cut) ** 0.5), work.rtol)

    def _value(self, here: Iterate) -> float:
        """The value function ``V(γ)``: the penalised cost."""
        sparsity = self.work.ranks.dot(self.work.box.l1, np.abs(here.z[self.work.layout.u]))
        return here.point.cost + sparsity + here.penalised.gap() / 2

    def _model(self, here: Iterate, first_value: float, cut: float) -> float:
        """The γ at which ``V = C₁ − C₂/(E + γ)`` leaves ``cut`` of its present gap.

        The model is fitted to ``V(0)``, ``V(γ)`` and ``V′(γ)``.
        """
        if not (gamma := self.problems.scale):
            return 1 / cut
        rise, tangent = self._value(here) - first_value, here.penalised.gap() / 2  # γ V′
        E = gamma * tangent / max(rise - tangent, 0.5 * tangent) if tangent > 0 else 0.0
        return (E + gamma) / cut - E

    def _resume(self, z: Array) -> None:
        """Set the γ at which to go on from a coarser mesh or an earlier solve, if any."""
        work, problems = self.work, self.problems
        if not (scale := problems.resumed_scale()):
            return
        if problems.polyhedral:  # the start's multipliers predict the active sets for any γ
            scale = max(scale, min(problems.end * work.goal / problems.goal, LEAP * scale))
            if problems.shift is None:
                work.model.linearise(z)
                self._cap.find(work, z, problems.units, work.multipliers)
        else:  # refinement uncovers violations; go back to the γ that leaves as much
            point = work.model.linearise(z)
            found = Penalised(work.model, problems.penalties, point).infeasibility()
            expected = 0.1 * problems.end * work.goal / scale
            scale = max(scale * min(3 * expected / max(found, 1e-300), 1.0), 1.0)
        problems.set(min(scale, self._cap.scale), work.multipliers, scale >= self._cap.scale)
