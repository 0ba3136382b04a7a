"""Path-following in the penalty parameter γ: chapter 5 of Hintermüller's notes.

With shifted penalties the same loop is the method of multipliers, or augmented Lagrangian.
"""

from __future__ import annotations

import numpy as np

from ...linalg.algebra.vectors import Array
from ..core.failures import Abandoned
from ..core.penalty import AMPLY, EQUALITY_SCALE, Penalty, Term, gamma_for
from ..core.step import Guess, Multipliers, Steps
from ..core.workspace import Workspace
from ..descent.iteration import PrimalDual
from ..globalisation.diagnosis import ANSWERING, Infeasibility
from ..globalisation.start import natural_gammas
from ..safeguard.algorithm import Algorithm
from .cap import PenaltyCap
from .iterate import Iterate
from .newton import Iterates, Newton
from .penalties import Penalties
from .watchdog import BRIEF_PATIENCE, PATIENCE

CUT = 0.1  # the share of its distance that a stage leaves, as on the published path
LEAP = 100.0  # the most that γ rises from one mesh to the next; more costs multipliers their digits
COARSE_GOAL = 1e-5  # the next mesh gains nothing from a coarse path that goes further
SHIFT_GAIN = 300.0  # how much less violation the descent's multipliers leave than no shift


class Path(Algorithm):
    """``shift`` says whether multipliers shift the penalties; None, only where γ is capped."""

    _start: Array | None = None  # of a nonlinear equation, which may change its branch

    def steps(self, z: Array) -> Steps:
        """Solve for the γ that came with the start, or for γ = 0, and follow the path."""
        work = self.work
        self._start = None if work.model.affine else z
        self.require_predictable(z, work.warm)
        self._resume(z)
        scale, end = self.penalties.scale, self.penalties.end
        expected = AMPLY * work.goal * end / scale if self.polyhedral and scale and end else 1.0
        return self._follow(self._stage(z, self._tolerance(expected), Guess(work.multipliers)))

    def _tolerance(self, distance: float) -> float:
        """A stage is solved to the root of the ``distance`` that its γ is to leave."""
        rtol = self.work.rtol
        return rtol if distance <= self.goal else max(min(CUT, distance**0.5), rtol)

    def _follow(self, stage: Iterates) -> Steps:
        """Inexact path-following: raise γ, and solve for it only as well as it deserves."""
        work, penalties = self.work, self.penalties
        try:
            while True:
                here = yield from stage
                distance = penalties.distance(here.penalised.terms, here.point.cost)
                if distance <= self.goal and here.error <= work.rtol:
                    break
                multipliers = here.penalised.multipliers() if penalties.scale else {}
                wanted = CUT * distance
                if distance > self.goal:
                    self._require_answer(here, distance)
                    self._raise_gamma(here, distance, wanted)
                stage = self._stage(here.z, self._tolerance(wanted), Guess(multipliers))
                del here  # the stage needs its memory
        except Abandoned as event:
            if work.final or not self._conic:
                raise
            penalties.descended = True  # the next mesh could not use a descent's result
            return self.newton.report(self.newton.sets.examine(event.z))
        penalties.foresee(here.penalised.terms, here.penalised.multipliers(), here.point.cost)
        return self.newton.result(here)

    def __init__(
        self, work: Workspace, safeguard: bool, shift: bool | None, lifting: bool = False
    ) -> None:
        super().__init__(work, safeguard)
        self.shift = shift
        self.penalties = Penalties(work)
        self.penalties.least_of_integrals = EQUALITY_SCALE
        self.newton = Newton(work, safeguard, self.penalties.each, self.penalties.describe, lifting)
        self.polyhedral = all(constraint.polyhedral for constraint in work.model.constraints)
        self.goal = work.goal
        if not work.final:  # refinement uncovers more violation of a norm than of bounds at nodes
            self.goal = max(work.goal, COARSE_GOAL if self.polyhedral else work.rtol)
        self._conic = work.model.quadratic and not self.polyhedral
        self._cap = PenaltyCap()
        self._known: Multipliers = {}  # those that go with the start of the last stage
        self._marks: list[tuple[float, float]] = []  # the scale and the distance of each stage
        self._infeasibility = Infeasibility(work.rtol)
        self._finishing = False

    def _knows_multipliers(self) -> bool:
        return all(penalty.constraint in self._known for penalty in self.penalties.each)

    def _is_for_the_descent(self) -> bool:
        """Whether the start is a descent's result that active-set steps could not go on from.

        Without a γ, they would leave the constraints that it already meets.
        """
        path = self.work.path
        if self._finishing or not path.get("descended"):
            return False
        if not path.get("growth"):
            return True
        return not self.polyhedral and (self._conic or not self._knows_multipliers())

    def _stage(self, z: Array, rtol: float, guess: Guess) -> Iterates:
        """Solve for γ as it is set. If that fails, the last solved stage is where to go on from."""
        work = self.work
        self._known = guess.multipliers
        if self.safeguard and self._is_for_the_descent():
            raise Abandoned("only the descent has solved this problem before", z)
        # From a solved stage, the descent needs fewer steps than a norm bound's cycles waste.
        brief = self._finishing or (self._conic and work.final and self._knows_multipliers())
        try:
            return (
                yield from self.newton.solve(z, rtol, guess, BRIEF_PATIENCE if brief else PATIENCE)
            )
        except Abandoned as event:
            event.z = z if self.penalties.scale else event.z
            raise

    def _raise_gamma(self, here: Iterate, distance: float, wanted: float) -> None:
        work, penalties, cap = self.work, self.penalties, self._cap
        multipliers = here.penalised.multipliers()
        if not penalties.scale:
            penalties.units = natural_gammas(work, here.point, here.penalised.terms)
        elif penalties.scale >= cap.scale:
            cap.watch(distance)
        elif self._may_cap() and cap.scale == np.inf:
            cap.find(work, here.point, penalties.units, multipliers)
        scale = gamma_for(wanted, penalties.scale or 1.0, distance, self.goal)
        self._set(cap.scale if penalties.scale >= cap.scale else scale, multipliers)

    def _may_cap(self) -> bool:
        return self.safeguard and self.shift is None and self.polyhedral and not self._finishing

    def _set(self, scale: float, multipliers: Multipliers) -> None:
        automatic = self.shift is None and (self._finishing or scale >= self._cap.scale)
        self.penalties.set(min(scale, self._cap.scale), multipliers, bool(self.shift) or automatic)

    def _require_answer(self, here: Iterate, distance: float) -> None:
        """A violation that no longer answers to γ is for the descent to cure, or to diagnose."""
        if self.work.model.affine and not self._finishing:
            # It is then the least one, which the descent would take ten times the steps to show.
            self._infeasibility.watch(here.penalised.terms, here.penalised.gap(), here.point.cost)
            return
        scale = self.penalties.scale
        rise = 1.0 if self._finishing else ANSWERING
        earlier = [old for then, old in self._marks if 0 < then * rise <= scale]
        self._marks.append((scale, distance))
        if earlier and distance > earlier[-1] / 2:
            raise Abandoned("the violation does not fall as γ rises", here.z)

    def _resume(self, z: Array) -> None:
        """Set the γ at which to go on from a coarser mesh or an earlier solve, if any."""
        work, penalties, path = self.work, self.penalties, self.work.path
        if not path.get("growth") or len(path["units"]) != len(penalties.units):
            return
        penalties.units = list(path["units"])
        penalties.end = path["end"]
        scale = path["growth"]
        if self.polyhedral:  # the start's multipliers predict the active sets for any γ
            wanted = gamma_for(0.0, penalties.end, AMPLY * work.goal, self.goal)
            scale = max(scale, min(wanted, LEAP * scale))
        if self._may_cap():
            self._cap.find(work, work.model.linearise(z), penalties.units, work.multipliers)
        self._set(scale, work.multipliers)

    # With the descent

    def descent(self, z: Array) -> PrimalDual:
        """It solves the problem itself, since its steps do not depend on γ."""
        self.penalties.scale = 0.0
        self.penalties.descended = True
        z = z if self._start is None or self.work.searches_curvature else self._start
        descent = PrimalDual(self.work, z, describe=self.penalties.describe)
        if self._conic and self._knows_multipliers():
            descent.approach(z, self._known)
        return descent

    def takes_over(self, descent: PrimalDual) -> bool:
        return descent.predicts_active_sets()

    def finish(self, descent: PrimalDual) -> Steps:
        """Go on with the γ that the descent's multipliers need to meet the goal."""
        work, penalties = self.work, self.penalties
        point = descent.point
        guess = descent.guess()
        terms = [Term(Penalty(p.constraint, extent=p.extent), point.z) for p in penalties.each]
        penalties.units = natural_gammas(work, point, terms)
        penalties.foresee(terms, guess.multipliers, point.cost)
        self._finishing = True
        self._cap = PenaltyCap()
        self._marks = []
        gain = 1.0 if self.shift is False else SHIFT_GAIN
        scale = gamma_for(0.0, penalties.end, AMPLY * work.goal / gain, self.goal)
        self._set(max(scale, 1.0), guess.multipliers)
        return self._follow(self._stage(point.z, work.rtol, guess))
