"""The family of penalised problems, on which a path or an augmented Lagrangian moves."""

from __future__ import annotations

from collections.abc import Generator, Sequence

from ...discrete.constraints import IntegralConstraint
from ...linalg.algebra.vectors import Array
from ..core.penalty import Penalty, Term
from ..core.step import Multipliers, Step, Steps
from ..core.workspace import Workspace
from ..globalisation.descent import Descent, is_needed_from_the_start
from ..globalisation.diagnosis import Infeasibility
from ..globalisation.relaxation import Guess
from ..globalisation.start import natural_gammas
from .iterate import Iterate
from .newton import FINISHING_PATIENCE, PATIENCE, Attempt, Newton

# A coarse mesh follows the path only about as far as the next one can profit. Refinement uncovers
# more violation of a norm bound than of bounds at nodes.
COARSE_GOAL, COARSE_GOAL_OF_NORMS = 1e-5, 1e-3
GAP_MARGIN = 5.0  # the gap is only a first-order estimate of the cost's error
ROUGH, RESUMED = 0.1, 1e-2  # tolerances of the first subproblem, from a cold and a warm start
UNANSWERED = 1e3  # a rise in γ that must halve the distance, or the path is not to be trusted
SHIFT_GAIN = 300.0  # how much less violation the descent's multipliers leave than no shift


class Subproblems:
    """Each constraint has ``γ = scale · unit``; the history shows that of the first.

    ``shift`` says whether the last multipliers shift the penalties. Those of integrals always do.
    """

    def __init__(self, work: Workspace, shift: bool | None, lifting: bool = False) -> None:
        self.work, self.shift = work, shift
        self.penalties = [Penalty(constraint) for constraint in work.model.constraints]
        self.newton = Newton(work, self.penalties, self._describe, lifting)
        self.units = [1.0] * len(self.penalties)
        self.natural = True  # whether the units come from the problem
        self.scale = 0.0
        self.end = 0.0  # the scale at which the path is expected to end
        self.polyhedral = all(constraint.polyhedral for constraint in work.model.constraints)
        self._conic = work.model.quadratic and not self.polyhedral
        self._known: Multipliers = {}  # those that go with the start of the last stage
        coarse = COARSE_GOAL if self.polyhedral else COARSE_GOAL_OF_NORMS
        self.goal = work.goal if work.final else max(work.goal, coarse)
        self._infeasibility = Infeasibility(work.rtol)
        self._descended = False
        self._marks: list[tuple[float, float]] = []

    def set(self, scale: float, multipliers: Multipliers, shifted: bool = False) -> None:
        self.scale = scale
        for penalty, unit in zip(self.penalties, self.units, strict=True):
            penalty.gamma = scale * unit
            if integral := isinstance(penalty.constraint, IntegralConstraint):
                # One number needs no path: a stiff penalty and its shift meet it at once.
                stiff = min(1e3 * scale, max(1e6, scale / 1e4)) * unit
                penalty.gamma = stiff if self.natural else penalty.gamma
            uses_shift = self.shift or shifted or integral
            penalty.shift = multipliers.get(penalty.constraint) if uses_shift else None

    def distance(self, here: Iterate) -> float:
        """From the solution: the larger of the relative violation and the cost's error."""
        gap = self.work.norms.cost_error(here.penalised.gap(), here.point.cost)
        return max(here.penalised.infeasibility(), GAP_MARGIN * gap)

    def is_solved(self, here: Iterate) -> bool:
        return self.distance(here) <= self.goal and here.error <= self.work.rtol

    def resumed_scale(self) -> float:
        """The scale that came with the start, with its units; zero if none did."""
        path = self.work.path
        if not path.get("growth") or len(path["units"]) != len(self.units):
            return 0.0
        self.units, self.end = list(path["units"]), path["end"]
        return float(path["growth"])

    def begin(self, z: Array) -> Attempt:
        """Solve roughly for γ as it is set. From γ = 0, that gives each constraint its unit."""
        work = self.work
        self.newton.best = z
        self._start = None if work.model.affine else z
        if is_needed_from_the_start(work):
            return None
        self._known = work.multipliers
        defeated = work.path.get("descended") and not self.polyhedral
        if defeated and (self._conic or not self._knows_multipliers()):
            return None  # a norm bound that defeats active-set steps does so on finer meshes too
        if self.scale:
            return (yield from self.stage(z, max(work.rtol, RESUMED), work.multipliers))
        here = yield from self.newton.attempt(z, max(ROUGH, work.rtol))
        return self.newton.sets.examine(here.z) if here else None

    def _knows_multipliers(self) -> bool:
        return all(penalty.constraint in self._known for penalty in self.penalties)

    def take_units(self, here: Iterate) -> None:
        self.units = natural_gammas(self.work, here.point, here.penalised.terms)

    def stage(self, z: Array, rtol: float, multipliers: Multipliers) -> Attempt:
        """None if active-set steps fail, or if a nonlinear problem no longer answers to γ."""
        self._known = multipliers
        # From a solved stage, the descent needs fewer steps than a norm bound's cycles waste.
        brief = self._conic and self.work.final and self._knows_multipliers()
        patience = FINISHING_PATIENCE if brief else PATIENCE
        here = yield from self.newton.attempt(z, rtol, Guess(multipliers), patience)
        if here is None:
            self.newton.best = z
            return None
        if self.work.model.affine:  # a stationary violation is then the least one
            self._infeasibility.watch(here.penalised.terms, here.penalised.gap(), here.point.cost)
            return here
        distance = self.distance(here)
        earlier = [old for scale, old in self._marks if scale * UNANSWERED <= self.scale]
        self._marks.append((self.scale, distance))
        return None if earlier and distance > max(0.5 * earlier[-1], self.goal) else here

    def descend(self) -> Steps:
        """Solve the problem itself by the safeguard, from the last point that can be trusted."""
        self.scale, self._descended = 0.0, True
        # Beyond its constraints, a nonlinear equation may have led to another branch.
        z = self.newton.best if self._start is None else self._start
        if self._conic and not self.work.final:  # the next mesh could not use its result
            return self.newton.report(self.newton.sets.examine(z))
        descent = Descent(self.work, z, describe=self._describe)
        if self._conic and self._knows_multipliers():
            descent.approach(z, self._known)
        return (yield from descent.solve(self._finish))

    def _finish(self, z: Array, guess: Guess) -> Generator[Step, None, Step | None]:
        """Active-set steps, with the γ that these multipliers need to meet the goal."""
        work, shifted = self.work, self.shift is not False
        point = work.model.linearise(z)
        for constraint, values in guess.multipliers.items():
            work.model.set_multiplier(constraint, values)
        terms = [Term(Penalty(p.constraint, extent=p.extent), z) for p in self.penalties]
        self.units, needed = natural_gammas(work, point, terms), SHIFT_GAIN
        for term, unit in zip(terms, self.units, strict=True):
            if (multiplier := guess.multipliers.get(term.constraint)) is not None:
                largest = work.ranks.max(term.constraint.magnitude(multiplier)) / (
                    term.extent or 1.0
                )
                gap = work.norms.cost_error(
                    term.constraint.inner(multiplier, multiplier), point.cost
                )
                needed = max(needed, 3 * max(largest, GAP_MARGIN * gap) / (unit * self.goal))
        self.end = needed * self.goal / work.goal
        self.set(needed / SHIFT_GAIN if shifted else needed, guess.multipliers, shifted)
        before = float("inf")
        while here := (yield from self.newton.attempt(z, work.rtol, guess, FINISHING_PATIENCE)):
            if self.is_solved(here):
                return self.newton.report(here)
            if (distance := self.distance(here)) > 0.3 * before:
                break
            z, before, guess = here.z, distance, Guess(here.penalised.multipliers())
            self.set(10 * self.scale, guess.multipliers, shifted)
        return None

    def _describe(self, step: Step, terms: Sequence[Term]) -> None:
        gap = self.work.norms.cost_error(sum(term.gap for term in terms), step.cost)
        step.residuals |= {"violation": max(term.infeasibility for term in terms), "gap": gap}
        step.columns |= {
            "gamma": terms[0].gamma,
            "violation": max(term.violation for term in terms),
            "violated": sum(t.constraint.inner(1.0 * t.active, 1.0 * t.active) for t in terms),
        }
        step.path = {"growth": self.scale, "units": self.units, "end": self.end}  # saved keys
        step.path["descended"] = float(self._descended)
