"""The steps of the descent: primal-dual Newton steps on a barrier function.

Every complementarity condition is relaxed to ``s λ = μ``. Each step is a Newton step with a convex
matrix, shortened until it passes the line search for

    φ = J − μ Σ w ln s  (+ terms for constraints that do not hold yet).

While the quadratic model is good, μ follows Mehrotra's predictor and corrector, and the number of
steps hardly depends on α, on the mesh or on which constraints are active together. Where it is not,
μ waits until φ stops falling. A method takes over again from the predicted active sets.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ...discrete.convexity import has_convex_cost
from ...linalg.algebra.vectors import EPS, Array
from ...linalg.errors import LinearSolveError
from ...linalg.newton import ACCURACY
from ..core.lanczos import TIGHT
from ..core.penalty import AMPLY, Describe, Penalty, Term, constraint_gradient
from ..core.step import Guess, Multipliers, Step
from ..core.workspace import Workspace
from ..globalisation.diagnosis import Infeasibility, Runaway, Stall
from ..globalisation.line_search import TRUSTED, LineSearch, Trial
from ..globalisation.regularisation import Regularisation
from ..globalisation.start import control_sizes
from .centring import FASTEST, Centring, Outcome
from .relaxation import CAUTIOUS, Lengths, Relaxation
from .start import initial_point

TO_BOUNDARY = 0.99  # the share of a slack that one step may use up
PROJECTED = 0.9  # the same for controls that a longer step would carry across their bounds
STATIONARY = 1e-5  # a promise, over the cost's scale; sooner, the search for a saddle is wasted
HAND_OVER = 1e-7  # the gap, over its first size, at which the active sets are all but certain
LAST_RESORT = 1e-11  # the same where a hand-over would cost more steps than it saves
COLD = 3e-3  # the least share of the usual start in one next to a known point; less is off centre
FORCING = 1e-4  # the Krylov tolerance far from the solution; a looser one spoils the centring


class PrimalDual:
    """Solves the problem itself, or the penalised one if ``penalties`` with their γ are given.

    If ``interior``, no step is cut off node by node, so that the iterates aim inside the bounds,
    and it is for the caller to end the steps.
    """

    last: Step
    relaxation: Relaxation
    _remaining: float

    def step(self) -> Step:
        """One Newton system, and the step along its solution."""
        d, lengths = self._direction()
        trial = self._escaped(d) or self._search(d, lengths)
        if trial:
            dual = 0.0 if self.model.quadratic else min(TO_BOUNDARY * lengths.multiplier, 1.0)
            self.relaxation.advance(trial, max(dual, trial.length))
            self._remaining *= 1 - trial.length
        self._linearise(trial.z if trial else self.point.z, bool(trial and trial.resolved))
        self.last = step = self._report()
        self._stiffen()
        self._diagnose(step)
        self.finished = not self.interior and (self._is_solved(step) or self._is_a_good_start(step))
        return step

    def __init__(
        self,
        work: Workspace,
        z: Array,
        penalties: Sequence[Penalty] | None = None,
        describe: Describe | None = None,
        interior: bool = False,
    ) -> None:
        self.work = work
        self.model = work.model
        self.describe = describe
        self.interior = interior
        self.finished = False
        self.penalties = [Penalty(constraint) for constraint in work.model.constraints]
        if penalties is not None:
            self.penalties = [penalty for penalty in penalties if penalty.gamma]
        work.norms.restart()
        first = initial_point(work, z, self.penalties)
        self.scale = first.scale
        work.norms.note_cost(first.scale)
        self.relaxation = Relaxation(work, self.penalties, penalties is None, first, interior)
        self.centring = Centring(self.relaxation, first.mu)
        self.regularisation = Regularisation(work, has_convex_cost(self.model))
        self._runaway = Runaway(work)
        self._stall = Stall(work.rtol)
        self._infeasibility = Infeasibility(work.rtol, first.scale)
        self._last = Outcome(trusted=not first.local)
        self._remaining = 1.0  # the share of the start's infeasibility that is left
        self._error = np.inf
        # Norm bounds alone have no active set that is worth the steps of finding it.
        self._conic = self.model.quadratic and all(i.round for i in self.relaxation.inequalities)
        self._hand_over = LAST_RESORT if self._conic else HAND_OVER
        self._linearise(first.z)
        if self.relaxation.equalities and not self.model.quadratic:
            self._estimate_multipliers()

    def _estimate_multipliers(self) -> None:
        """Those of equalities, by least squares (Wächter and Biegler, §3.6).

        With zeros in their place, the first Hessians lack the constraints' curvature.
        """
        regularisation = Regularisation(self.work)
        regularisation.refute(least=1.0)
        regularisation.factor(self.point, self.work.box.free, *self.relaxation.curvature())
        for item in self.relaxation.equalities:
            item.defect = np.zeros(item.defect.size)
        with suppress(LinearSolveError):
            self.relaxation.follow(self._newton(self.centring.mu))
            for item in self.relaxation.equalities:
                item.shift = item.multiplier + item.dm
                item.advance(None, 1.0, 1.0)
        self._linearise(self.point.z, with_adjoint=True)

    def predicts_active_sets(self) -> bool:
        """Whether active-set steps should go on from ``guess``."""
        if not self.relaxation.inequalities or self._is_a_good_start(self.last):
            return False
        return not self._conic if self.finished else self._is_near(self.last, self._hand_over)

    def guess(self) -> Guess:
        return self.relaxation.guess(self.point.z)

    def resume(self) -> None:
        """Go on after a guess that has failed, and ask more of the next."""
        self._hand_over = FASTEST * min(self._hand_over, self.relaxation.gap() / self.scale)
        self._linearise(self.point.z)
        if self.finished:
            self._factor()

    def approach(self, z: Array, multipliers: Multipliers) -> None:
        """Begin next to ``z``, which nearly solves a quadratic problem with these multipliers."""
        work, usual = self.work, self.point.z
        z = self.model.with_control(z, work.box.clip(z[work.layout.u]))
        point = self.model.linearise(z)
        kept = min(max(COLD, *(Term(p, z).infeasibility for p in self.penalties)), 1.0)
        self.relaxation.approach(point, multipliers, kept)
        self._linearise((1 - kept) * z + kept * usual)
        self.centring.mu = self.relaxation.gap()
        self._remaining = kept

    # The Newton step

    def _linearise(self, z: Array, with_adjoint: bool = False) -> None:
        self.point = self.model.linearise(z)
        self.relaxation.linearise(z)
        multipliers = self.relaxation.multipliers()
        self._constraint_gradient = constraint_gradient(multipliers)
        if with_adjoint:
            self.point = self.work.with_adjoint(self.point, self._constraint_gradient)
        self.point = self.point.with_multipliers(multipliers)

    def _factor(self) -> None:
        # Where the cost is concave, it tends to be so in proportion to slope over distance.
        box = self.work.box
        u = self.point.z[self.work.layout.u]
        gradient = self.work.gradient(self.point, self._constraint_gradient)
        distance = np.where(gradient > 0, u - box.lower, box.upper - u)
        local = np.abs(gradient) / np.where(distance > 0, distance, np.inf)
        self.regularisation.factor(self.point, box.free, *self.relaxation.curvature(), local)

    def _forcing(self) -> float:
        """No more than the residual asks for, nor than reaching ``rtol`` needs."""
        error = min(self._error, 1.0) or 1.0
        return min(max(error, AMPLY * self.work.rtol / error, TIGHT), FORCING)

    def _newton(self, mu: float, corrected: bool = False, rtol: float = 0.0) -> Array:
        rhs = self.relaxation.right_side(self.point, mu, corrected)
        return self.work.system.solve(rhs, rtol or self._forcing())

    def _direction(self) -> tuple[Array, Lengths]:
        """A solve may still show the matrix to be singular or indefinite, and δ then rises."""
        work, regularisation = self.work, self.regularisation
        mu = self.centring.mu
        while True:
            self._factor()
            with suppress(LinearSolveError):
                d = self._for_the_next_mu()
                if not work.has_met_negative_curvature():
                    return d, self.relaxation.follow(d)
            self.centring.mu = mu
            regularisation.refute()

    def _for_the_next_mu(self) -> Array:
        if not self.relaxation.inequalities:
            d = self._newton(0.0)
            self.centring.centred = self._promise(d) < STATIONARY * self.scale
            return d
        if self._last.trusted and self.regularisation.convex:
            return self.centring.predicted(self._newton, self._last)
        return self.centring.monotone(self._newton, self._promise)

    def _promise(self, d: Array) -> float:
        """The decrease that the model sees."""
        return abs(self.work.system.curvature(d))

    # The line search

    def _line_search(self, d: Array, convex: bool, use: float = TO_BOUNDARY) -> LineSearch:
        room = partial(self.relaxation.room, self.point.z[self.work.layout.u], 1 - use)
        multipliers = self.relaxation.multipliers()
        pull = self.relaxation.pull if self.relaxation.curved else None
        return LineSearch(self.work, self.point, d, convex, multipliers, room, pull)

    def _search(self, d: Array, lengths: Lengths) -> Trial | None:
        relaxation, convex = self.relaxation, self.regularisation.convex
        if self.model.quadratic:
            return self._exact_step(d, lengths)
        longest = min(TO_BOUNDARY * lengths.slack, 1.0)
        search = self._line_search(d, convex)
        slope = relaxation.descending_slope(search.slope, search.worth_of_residual)
        trial = self._projected(d, slope, longest, lengths)
        if trial is None:
            trial = search.descend(relaxation.merit, slope, longest, ACCURACY * longest)
        if trial is None:
            self.regularisation.refute()
        t = trial.length if trial else 0.0
        if self.regularisation.gauss_newton and t <= TRUSTED * longest:
            self.regularisation.tries_gauss_newton = False
        error = max(abs(trial.model_error) - search.rounding, 0.0) if trial else 0.0
        self._last = Outcome(convex and t == longest > TRUSTED, t, search.energy, error)
        return trial

    def _projected(self, d: Array, slope: float, longest: float, lengths: Lengths) -> Trial | None:
        """A longer step, clipped at the bounds, that gains more than the straight one could.

        Otherwise a single node that meets its bound would hold back all others.
        """
        t = min(TO_BOUNDARY * lengths.unprojected, 1.0)
        if slope >= 0 or t < 2 * longest:
            return None
        search = self._line_search(d, convex=False, use=PROJECTED)
        return search.run(
            lambda trial: self.relaxation.merit(trial) < longest * slope, t, 2 * longest
        )

    def _exact_step(self, d: Array, lengths: Lengths) -> Trial:
        """On a quadratic problem only the slacks and multipliers limit the step."""
        work, relaxation, convex = self.work, self.relaxation, self.regularisation.convex
        t = min(TO_BOUNDARY * min(lengths.slack, lengths.multiplier), 1.0)
        if relaxation.clips and convex:
            t = relaxation.clipped(d, t, self.scale)
        self._last = Outcome(convex, t, abs(work.system.curvature(d)))
        z = self.point.z + t * d
        return Trial(self.model.with_control(z, z[work.layout.u]), t, 0.0)

    def _stiffen(self) -> None:
        """γ rises as μ falls. To come inside the bounds it must rise faster, or λ/γ exceeds s."""
        length = self._last.length
        factor = self.centring.stiffening if length > TRUSTED else 1.0
        if self.interior and length > 0.5:
            factor /= CAUTIOUS
        self.relaxation.stiffen(factor, length > TRUSTED, self.point)

    def _escaped(self, d: Array) -> Trial | None:
        """At a saddle point, a step along negative curvature that lowers φ."""
        work, relaxation, regularisation = self.work, self.relaxation, self.regularisation
        if regularisation.convex:
            return None
        # φ has also stopped falling if μ and the step's promise are both lost in rounding.
        promise = self._promise(d)
        if regularisation.gauss_newton:  # it cannot tell a saddle point, so it ends before one
            regularisation.tries_gauss_newton = promise > STATIONARY * self.scale
            return None
        if not self.centring.centred and promise > EPS * self.scale:
            return None
        if found := regularisation.negative_curvature(d, control_sizes(work, self.point)):
            v, curvature = found
            lengths = relaxation.follow(d + v)
            relaxation.weigh_defects(0.0)
            longest = min(TO_BOUNDARY * lengths.slack, 1.0)
            if trial := self._line_search(d + v, False).escape(
                relaxation.strict_merit, curvature, longest, promise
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
        multipliers = relaxation.multipliers(only_active=True)
        bounds = relaxation.bound_multipliers(point)
        step = Step(point.z, point.cost, residuals, columns, {}, multipliers, bounds, "Descent")
        self._error = step.error
        self._terms = [Term(p, point.z) for p in self.penalties]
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
        if not work.convex and relaxation.gap() > HAND_OVER * self.scale:
            return False  # the barrier's own curvature may hide a saddle point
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
        gap = self.relaxation.gap()
        last = self._last
        violation = step.residuals.get("violation", 0.0) if self.relaxation.exact else 0.0
        relative_gap = self.work.norms.cost_error(gap, step.cost)
        rest = max(last.energy / self.scale, self._remaining, violation, relative_gap)
        return last.trusted and gap <= reduction * self.scale and rest <= reduction**0.5

    def _diagnose(self, step: Step) -> None:
        if self.relaxation.exact and self._last.length > TRUSTED:
            weight = self.relaxation.priced(violations_only=True)
            self._infeasibility.watch(self._terms, weight, step.cost)
        if self._runaway.watch(self.point):
            self._linearise(step.z)
        self._stall.watch(step)
