"""The safeguard of all methods: primal-dual descent on a barrier function.

Every complementarity condition is relaxed to ``s λ = μ``. Each step is a Newton step with a convex
matrix, shortened until it passes the line search for

    φ = J − μ Σ w ln s  (+ terms for constraints that do not hold yet).

While the quadratic model is good, μ follows Mehrotra's predictor and corrector, and the number of
steps hardly depends on α, on the mesh or on which constraints are active together. Where it is not,
μ waits until φ stops falling. A method takes over again from the predicted active sets.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from functools import partial

import numpy as np

from ...linalg.algebra.vectors import EPS, Array
from ...linalg.errors import LinearSolveError
from ..core.penalty import Penalty, Term, constraint_gradient
from ..core.step import Multipliers, Step, Steps
from ..core.workspace import Workspace
from .centring import FASTEST, SHORT, Centring, Outcome
from .diagnosis import Infeasibility, Runaway, Stall
from .line_search import SHORTEST, LineSearch, Trial
from .regularisation import NEGLIGIBLE, Regularisation
from .relaxation import Guess, Lengths, Relaxation
from .start import control_sizes, opening

TO_BOUNDARY = 0.99  # the share of a slack that one step may use up
PROJECTED = 0.9  # the same for controls that a longer step would carry across their bounds
STATIONARY = 1e-2  # a promise below this share of the cost's scale, where there is no barrier
HAND_OVER = 1e-7  # the gap, over its first size, at which the active sets are all but certain
LAST_RESORT = 1e-11  # the same where a hand-over would cost more steps than it saves
COLD = 3e-3  # the least share of the usual opening in a start next to a known point

Finish = Callable[[Array, Guess], Generator[Step, None, Step | None]]
Describe = Callable[[Step, Sequence[Term]], None]


def is_needed_from_the_start(work: Workspace) -> bool:
    """Active sets cannot be predicted from afar for a control that changes the operator."""
    return work.leeway < 1 or (work.model.control_in_operator and not work.warm)


class Descent:
    """Solves the problem itself, or the penalised one if ``penalties`` with their γ are given."""

    def solve(self, finish: Finish | None = None) -> Steps:
        """``finish`` is a method's attempt from predicted active sets; it returns None to fail."""
        relaxation = self.relaxation
        # Norm bounds alone have no active set that is worth the steps of finding it.
        eager = not (self.model.quadratic and all(item.round for item in relaxation.items))
        hand_over = HAND_OVER if eager else LAST_RESORT
        while True:
            step = self.step()
            yield step
            if self._is_a_good_start(step):
                return step
            solved = self._is_solved(step)
            ready = eager if solved else self._is_near(step, hand_over)
            if finish and relaxation.items and ready:
                if finished := (yield from finish(step.z, relaxation.guess(step.z))):
                    return finished
                hand_over = FASTEST * min(hand_over, relaxation.gap() / self.scale)
                self._linearise(step.z)
            if solved:
                return step

    def step(self) -> Step:
        """One Newton system, and the step along its solution."""
        d, lengths = self._direction()
        trial = self._escaped(d) or self._search(d, lengths)
        if trial:
            dual = 0.0 if self.model.quadratic else min(TO_BOUNDARY * lengths.multiplier, 1.0)
            self.relaxation.advance(trial, max(dual, trial.length))
            self._remaining *= 1 - trial.length
        self._linearise(trial.z if trial else self.point.z, bool(trial and trial.resolved))
        step = self._report()
        self.relaxation.stiffen(
            self.centring.stiffening if self._last.length > SHORT else 1.0, self.point
        )
        self._diagnose(step)
        return step

    def __init__(
        self,
        work: Workspace,
        z: Array,
        penalties: Sequence[Penalty] | None = None,
        describe: Describe | None = None,
        bends: bool = True,
    ) -> None:
        self.work, self.model, self.describe = work, work.model, describe
        self.penalties = [Penalty(constraint) for constraint in work.model.constraints]
        if penalties is not None:
            self.penalties = [penalty for penalty in penalties if penalty.gamma]
        work.norms.restart()
        first = opening(work, z, self.penalties)
        self.scale = first.scale
        self.relaxation = Relaxation(work, self.penalties, penalties is None, first, bends)
        self.centring, self.regularisation = (
            Centring(self.relaxation, first.mu, work.leeway * first.scale),
            Regularisation(work),
        )
        self._runaway, self._stall = Runaway(work), Stall()
        self._infeasibility = Infeasibility(work.rtol, first.scale)
        self._last = Outcome(trusted=not first.gentle)
        self._remaining = 1.0  # the share of the start's infeasibility that is left
        self._error = np.inf
        self._linearise(first.z)

    def approach(self, z: Array, multipliers: Multipliers) -> None:
        """Begin next to ``z``, which nearly solves a quadratic problem with these multipliers."""
        work, opened = self.work, self.point.z
        z = self.model.with_control(z, work.box.clip(z[work.layout.u]))
        point = self.model.linearise(z)
        kept = min(max(COLD, *(Term(p, z).infeasibility for p in self.penalties)), 1.0)
        self.relaxation.approach(point, multipliers, kept)
        self._linearise((1 - kept) * z + kept * opened)
        self.centring.mu, self._remaining = self.relaxation.gap(), kept

    # The Newton step

    def _linearise(self, z: Array, with_adjoint: bool = False) -> None:
        self.point = self.model.linearise(z)
        self.relaxation.linearise(z)
        multipliers = self.relaxation.multipliers()
        self._constraint_gradient = constraint_gradient(multipliers)
        if with_adjoint:
            self.point = self.work.with_adjoint(self.point, self._constraint_gradient)
        for constraint, multiplier in multipliers.items():
            self.model.set_multiplier(constraint, multiplier)

    def _factor(self) -> None:
        # Where the cost is concave, it tends to be so in proportion to slope over distance.
        box, u = self.work.box, self.point.z[self.work.layout.u]
        gradient = self.work.gradient(self.point, self._constraint_gradient)
        distance = np.where(gradient > 0, u - box.lower, box.upper - u)
        local = np.abs(gradient) / np.where(distance > 0, distance, np.inf)
        self.regularisation.factor(self.point, box.free, *self.relaxation.curvature(), local)

    def _newton(self, mu: float, corrected: bool = False, rtol: float = 0.0) -> Array:
        rhs = self.relaxation.right_side(self.point, mu, corrected)
        return self.work.system.solve(rhs, rtol or max(min(1e-4, self._error), 1e-8))

    def _direction(self) -> tuple[Array, Lengths]:
        try:
            self._factor()
            d = self._for_the_next_mu()
        except LinearSolveError:  # so the matrix is singular, whatever its inertia seemed to be
            self.regularisation.least = max(100 * self.regularisation.shift, NEGLIGIBLE)
            self._factor()
            d = self._for_the_next_mu()
        return d, self.relaxation.follow(d)

    def _for_the_next_mu(self) -> Array:
        if not self.relaxation.items:
            d = self._newton(0.0)
            self.centring.centred = self._promise(d) < STATIONARY * self.scale
            return d
        if self._last.trusted and self.regularisation.convex:
            return self.centring.predicted(self._newton, self._last)
        return self.centring.monotone(self._newton, self._last, self._promise)

    def _promise(self, d: Array) -> float:
        """The decrease that the model sees, allowing for a step that damping has cut short."""
        return abs(self.work.system.curvature(d)) * (1 + self.regularisation.least)

    # The line search

    def _line_search(self, d: Array, convex: bool, use: float = TO_BOUNDARY) -> LineSearch:
        return LineSearch(
            self.work, self.point, d, convex, self.relaxation.multipliers(), self._room(use)
        )

    def _room(self, use: float) -> Callable[[Array], tuple[Array, Array]]:
        return partial(self.relaxation.room, self.point.z[self.work.layout.u], 1 - use)

    def _search(self, d: Array, lengths: Lengths) -> Trial | None:
        work, relaxation, convex = self.work, self.relaxation, self.regularisation.convex
        if self.model.quadratic:  # the model is exact
            t = min(TO_BOUNDARY * min(lengths.slack, lengths.multiplier), 1.0)
            t = relaxation.bent(d, t, self.scale) if relaxation.bends and convex else t
            self._last = Outcome(convex, t, abs(work.system.curvature(d)))
            z = self.point.z + t * d
            return Trial(self.model.with_control(z, z[work.layout.u]), t, 0.0)
        search, longest = self._line_search(d, convex), min(TO_BOUNDARY * lengths.slack, 1.0)
        slope, share = search.slope + relaxation.slope(), 1.0
        if not (trial := self._projected(search, slope, longest, lengths.unprojected)):
            trial = search.run(relaxation.merit, slope, longest, SHORTEST * longest)
            share = search.trusted_share if trial else SHORTEST
        self.regularisation.adapt(d, search.energy, share)
        t, error = (trial.length, abs(trial.model_error) - search.rounding) if trial else (0.0, 0.0)
        self._last = Outcome(convex and t == longest > SHORT, t, search.energy, max(error, 0.0))
        return trial

    def _projected(
        self, search: LineSearch, slope: float, longest: float, unprojected: float
    ) -> Trial | None:
        """A longer step, bent at the bounds, that gains more than the straight one could.

        Otherwise a single node that meets its bound would hold back all others.
        """
        t = min(TO_BOUNDARY * unprojected, 1.0)
        while t > 2 * longest and slope < 0:
            trial = search.trial(t, self._room(PROJECTED))
            if trial and self.relaxation.merit(trial) < longest * slope:
                return trial
            t /= 3
        return None

    def _escaped(self, d: Array) -> Trial | None:
        """At a saddle point, a step along negative curvature that lowers φ."""
        work, relaxation, regularisation = self.work, self.relaxation, self.regularisation
        if regularisation.convex:
            return None
        # φ has also stopped falling if μ and the step's promise are both lost in rounding.
        if not self.centring.centred and self._promise(d) > EPS * self.scale:
            return None
        if found := regularisation.negative_curvature(d, control_sizes(work, self.point)):
            v, curvature = found
            lengths = relaxation.follow(d + v)
            longest = min(TO_BOUNDARY * lengths.slack, 1.0)
            if trial := self._line_search(d + v, False).escape(
                relaxation.merit, curvature, longest
            ):
                self._last = Outcome(False, trial.length, energy=0.0)
                return trial
            self._linearise(self.point.z)
            self._factor()
            relaxation.follow(d)
        regularisation.convex = self._error <= work.rtol**0.5  # a minimum, though a flat one
        return None

    # Progress

    def _report(self) -> Step:
        work, point, relaxation = self.work, self.point, self.relaxation
        residuals = work.residuals(point, self._constraint_gradient)
        columns = {"step": self._last.length, "relaxation": relaxation.gap() / self.scale}
        multipliers, bounds = relaxation.multipliers(True), relaxation.bound_multipliers(point)
        step = Step(point.z, point.cost, residuals, columns, {}, multipliers, bounds)
        self._error, self._terms = step.error, [Term(p, point.z) for p in self.penalties]
        if self.describe:
            self.describe(step, self._terms)
        if self._terms and relaxation.exact:
            residuals["violation"] = max(term.infeasibility for term in self._terms)
            residuals["gap"] = work.norms.cost_error(relaxation.priced(), point.cost)
        return step

    def _is_solved(self, step: Step) -> bool:
        work, relaxation = self.work, self.relaxation
        if not (step.error <= work.rtol and self.regularisation.convex):
            return False
        if relaxation.exact:
            return max(step.residuals.values()) <= work.rtol
        return max(work.norms.cost_error(relaxation.gap(), step.cost), self._remaining) <= work.rtol

    def _is_a_good_start(self, step: Step) -> bool:
        """On a coarse mesh, among many minima: the next mesh will rearrange the details anyway."""
        work = self.work
        if work.final or self.regularisation.convex or not self.centring.centred:
            return False
        gap = work.norms.cost_error(self.relaxation.gap(), step.cost)
        return gap > 0 and max(gap, step.residuals.get("violation", 0.0)) <= work.rtol

    def _is_near(self, step: Step, reduction: float) -> bool:
        """Whether the gap has fallen by ``reduction``, and all else by its square root."""
        gap, last = self.relaxation.gap(), self._last
        violation = step.residuals.get("violation", 0.0) if self.relaxation.exact else 0.0
        relative_gap = self.work.norms.cost_error(gap, step.cost)
        rest = max(last.energy / self.scale, self._remaining, violation, relative_gap)
        return last.trusted and gap <= reduction * self.scale and rest <= reduction**0.5

    def _diagnose(self, step: Step) -> None:
        if self.relaxation.exact and self._last.length > SHORT:
            weight = self.relaxation.priced(violations_only=True)
            self._infeasibility.watch(self._terms, weight, step.cost)
        if self._runaway.watch(self.point):
            self._linearise(step.z)
        self._stall.watch(step)
