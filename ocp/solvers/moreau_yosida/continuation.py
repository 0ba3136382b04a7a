"""Path-following in the penalty parameter γ."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import Any

import numpy as np

from ...discrete.constraints import IntegralConstraint
from ...discrete.model import Point
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.vectors import Array
from ..core.method import Failure, Step, Steps
from ..core.penalty import Penalised, Penalty
from ..core.workspace import Workspace
from ..globalisation.rescue import Guess
from ..semismooth_newton.newton import Iterate, Newton
from .cap import PenaltyCap


def natural_gammas(work: Workspace, point: Point, penalised: Penalised) -> list[float]:
    """For each limit, the γ at which its penalty is as stiff as the cost.

    That is the reciprocal of the response to a force in the shape of the violation, with all
    controls free. In a linear model this γ halves the violation.
    """
    work.factor_convex(point, work.box.free, Curvature(), work.stiffness(point)[1])
    gammas = []
    for term in penalised.terms:
        constraint, gamma = term.constraint, 1.0
        for probe in (term.excess, term.values, np.ones(term.values.shape)):
            if size := constraint.inner(probe, probe):
                response = constraint.inner(
                    probe,
                    constraint.derivative(
                        work.system.solve(constraint.derivative_transpose(probe), 1e-2)
                    ),
                )
                if response > 0:
                    gamma = size / response
                    break
        gammas.append(gamma)
    return gammas


class Feasibility:
    """Notices when the violation no longer answers to γ."""

    def __init__(self) -> None:
        self._marks: list[tuple[float, float]] = []
        self._weights: list[float] = []

    def watch(self, penalised: Penalised, growth: float, rtol: float) -> None:
        """``growth`` is γ over its natural size."""
        if not growth:
            return
        self._weights = self._weights or [term.gamma for term in penalised.terms]
        pairs = zip(self._weights, penalised.terms, strict=True)
        size = sum(weight * t.constraint.inner(t.excess, t.excess) for weight, t in pairs)
        self._marks.append((growth, size))
        earlier = [old for mark, old in self._marks if mark <= growth / 1e3]
        stalled = earlier and size > 0.99 * earlier[-1] and growth > 1e7
        if (stalled or growth > 1e20) and penalised.infeasibility() > rtol:
            worst = max(penalised.terms, key=lambda term: term.infeasibility)
            raise Failure(
                f"the problem looks infeasible: {worst.constraint.declaration} stays violated by "
                f"{worst.violation:.3g} {worst.constraint.place(worst.excess)}, however large the "
                "penalty. Relax that constraint, or widen the control's bounds"
            )


class Path:
    """Each limit has its own ``γ = growth · unit``; the history shows that of the first."""

    def __init__(self, work: Workspace, shift: bool | None = False, lifting: bool = False) -> None:
        self.work, self.shift = work, shift
        self.penalties = [Penalty(constraint) for constraint in work.model.constraints]
        self.newton = Newton(work, self.penalties, self._describe, lifting)
        self.units = [1.0] * len(self.penalties)
        self.growth = 0.0
        # A coarse mesh follows the path only about as far as the next one can profit.
        self._flat = all(constraint.polyhedral for constraint in work.model.constraints)
        self.goal = work.goal if work.final else max(work.goal, 1e-5 if self._flat else 1e-3)
        self._natural = True  # whether the units come from the problem
        self._end = 0.0  # the growth at which the path is expected to end
        self._cost_scale = 0.0
        self._cap = PenaltyCap()

    @property
    def _capped(self) -> bool:
        return self.growth >= self._cap.growth

    def _shifted(self, penalty: Penalty) -> bool:
        return (
            bool(self.shift) or self._capped or isinstance(penalty.constraint, IntegralConstraint)
        )

    def _describe(self, step: Step, penalised: Penalised) -> None:
        if not self.penalties:
            return
        terms = penalised.terms
        step.residuals |= {
            "violation": penalised.infeasibility(),
            "gap": self._gap(step.cost, penalised),
        }
        step.columns |= {
            "gamma": self.penalties[0].gamma,
            "violation": max(term.violation for term in terms),
            "violated": sum(t.constraint.inner(1.0 * t.active, 1.0 * t.active) for t in terms),
        }
        step.path = {"growth": self.growth, "units": self.units, "end": self._end}

    def _gap(self, cost: float, penalised: Penalised) -> float:
        self._cost_scale = max(self._cost_scale, abs(cost))
        gap = penalised.gap()
        return gap / (max(abs(cost), 1e-6 * self._cost_scale) + self.work.norms.floor or gap or 1.0)

    def _set(self, growth: float, here: Iterate | None = None) -> None:
        self.growth = growth = min(growth, self._cap.growth)
        for number, (penalty, unit) in enumerate(zip(self.penalties, self.units, strict=True)):
            penalty.gamma = growth * unit
            if isinstance(penalty.constraint, IntegralConstraint) and self._natural:
                # One number needs no path: a stiff penalty and its shift meet it at once.
                penalty.gamma = min(1e3 * growth, max(1e6, growth / 1e4)) * unit
            if not self._shifted(penalty):
                penalty.shift = None
            elif here:
                penalty.shift = here.penalised.terms[number].force

    def given(self, z: Array, gammas: Sequence[float]) -> Steps:
        """Solve the penalised problem for each γ in turn."""
        self._natural = False
        here, reached = None, self.work.path.get("growth", 0.0)
        if self.work.path.get("units") == self.units and reached in gammas:
            gammas = gammas[gammas.index(reached) :]
        for gamma in gammas:
            self._set(gamma, here if self.shift else None)
            guess = Guess(here.penalised.multipliers() if here else self.work.multipliers)
            here = yield from self.newton.solve(here.point.z if here else z, self.work.rtol, guess)
        assert here is not None
        return self.newton.report(here)

    def automatic(self, z: Array) -> Steps:
        work, newton = self.work, self.newton
        here = yield from self._begin(z)
        feasibility, cut, start = Feasibility(), 0.1, self._value(here)
        while (distance := self._distance(here)) > self.goal or here.error > work.rtol:
            count, inner = newton.count, work.rtol
            multipliers = here.penalised.multipliers() if self.growth else {}
            if not (capped := self._capped):
                self._end = self.growth * max(distance / work.goal, 0.1) * 10
            if distance > self.goal:
                if capped:
                    self._cap.watch(distance)
                if not self.growth:
                    self.units, self._end = natural_gammas(work, here.point, here.penalised), 1e8
                factor = min(max(cut, 0.3 * self.goal / distance), 0.3)
                self._set(np.inf if capped else self._next(here, start, factor), here)
                if distance * factor > self.goal:
                    inner = max(min(0.1, (distance * factor) ** 0.5), work.rtol)
            z = here.point.z
            del here  # the stage needs its memory
            here = yield from self._stage(z, inner, multipliers)
            feasibility.watch(here.penalised, self.growth, work.rtol)
            steps = newton.count - count
            cut = min(max(cut * (0.3 if steps <= 1 else 1 if steps <= 4 else 2), 0.03), 0.3)
        if not self._capped:
            self._end = 10 * self.growth * distance / work.goal
        return newton.report(here)

    def _stage(
        self, z: Array, rtol: float, multipliers: dict[Any, Array]
    ) -> Generator[Step, None, Iterate]:
        here, solved = yield from self.newton.attempt(z, rtol, Guess(multipliers))
        if solved:
            return here
        if self.growth and not self.shift:
            # The rescue costs the same for any γ, so it goes to where the path should end.
            self._cap.lift()
            end = self._end * self.work.goal / self.goal
            self._set(min(max(end, self.growth), 1e8 * self.growth))
        return (yield from self.newton.rescued(z if self.growth else here.point.z, self.work.rtol))

    def _begin(self, z: Array) -> Generator[Step, None, Iterate]:
        """Go on at the γ that came with the start; failing that, begin at γ = 0."""
        work = self.work
        growth, units = work.path.get("growth", 0.0), work.path.get("units", ())
        if growth and len(units) == len(self.units):
            self.units, self._end = list(units), work.path["end"]
            growth = self._resumed_growth(z, growth)
            if self.shift is None and self._flat:
                work.model.linearise(z)
                self._cap.lower(work, self.units)
            self._set(growth)
            for penalty in self.penalties:
                if self._shifted(penalty):
                    penalty.shift = work.multipliers.get(penalty.constraint)
            return (yield from self._stage(z, max(work.rtol, 1e-2), work.multipliers))
        if not self.penalties:
            return (yield from self.newton.solve(z, work.rtol))
        here, _ = yield from self.newton.attempt(z, max(0.1, work.rtol))
        return self.newton.examine(here.point.z)

    def _resumed_growth(self, z: Array, growth: float) -> float:
        if self._flat:  # the start's multipliers predict the active sets for any γ
            return max(growth, min(self._end * self.work.goal / self.goal, 100 * growth))
        # Refinement uncovers violations of a norm bound; go back to the γ that leaves as much.
        point = self.work.model.linearise(z)
        found = Penalised(self.work.model, self.penalties, point).infeasibility()
        expected = 0.1 * self._end * self.work.goal / growth
        return max(growth * min(3 * expected / max(found, 1e-300), 1.0), 1.0)

    def _distance(self, here: Iterate) -> float:
        return max(here.penalised.infeasibility(), 5 * self._gap(here.point.cost, here.penalised))

    def _value(self, here: Iterate) -> float:
        u = here.point.z[self.work.layout.u]
        return (
            here.point.cost
            + self.work.ranks.dot(self.work.box.l1, np.abs(u))
            + here.penalised.gap() / 2
        )

    def _next(self, here: Iterate, start: float, factor: float) -> float:
        """The growth at which the value function's model leaves ``factor`` of its present gap.

        The model ``V = C₁ − C₂/(E + γ)`` is fitted to ``V(0)``, ``V(γ)`` and ``V′(γ)``.
        """
        if not self.growth:
            return 1 / factor
        rise, tangent = self._value(here) - start, here.penalised.gap() / 2  # V − V(0), γ V′
        E = self.growth * tangent / max(rise - tangent, 0.5 * tangent) if tangent > 0 else 0.0
        return (E + self.growth) / factor - E
