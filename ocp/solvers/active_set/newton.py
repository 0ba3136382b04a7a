"""The primal-dual active-set iteration: Algorithm 6 of Hintermüller's notes, or Algorithm 8.

Control bounds and L1 terms are met by active sets, and all other constraints by penalties.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence
from contextlib import suppress

import numpy as np

from ...discrete.constraints import IntegralConstraint
from ...linalg.algebra.vectors import Array, compact
from ...linalg.errors import LinearSolveError
from ...linalg.newton import ACCURACY
from ..core.failures import Abandoned, Stalled
from ..core.penalty import AMPLY, Describe, Penalised, Penalty, Term
from ..core.step import Guess, Multipliers, Step
from ..core.workspace import FLAT, Workspace
from ..globalisation.line_search import TRUSTED, LineSearch, Trial
from .iterate import Iterate
from .prediction import ActiveSets
from .watchdog import PATIENCE, Watchdog

LOOSEST = 1e-2  # Krylov tolerance; a looser step would predict other active sets than an exact one
LANDING = 0.2  # of rtol, the residual at which a last step aims; one that misses is solved on

Iterates = Generator[Step, None, Iterate]


class Newton:
    """Solves the problem with these ``penalties``. ``describe`` adds a path's columns to each step.

    Without ``safeguard`` all steps are full ones, and nothing watches them.
    """

    def solve(self, z: Array, rtol: float, guess: Guess, patience: int = PATIENCE) -> Iterates:
        here = self.sets.first(z, guess)  # (i) The start, and (ii) its active sets.
        watchdog = Watchdog(here, patience)
        self._insist = not self.safeguard or guess.held is not None
        while True:
            before = here
            try:
                # (iii) Hold the active controls at their bounds and solve; then (ii) again.
                here, length = self._step(before, rtol)
            except (Stalled, LinearSolveError) as failure:
                raise Abandoned(str(failure), watchdog.best) from None
            if self.lifting:
                here = self._lifted(here)  # Algorithm 9 (iii)
            if here.error <= rtol:
                here = self._within_bounds(here, rtol)
            if here.error <= rtol:  # (iv) Stop.
                yield self.report(here, step=length)
                return here
            changes = self.sets.changes(before, here)
            del before  # the next step needs its memory
            damping = self.sets.proximal.share
            stuck = self.safeguard and watchdog.gives_up(here, changes, length, damping)
            if not stuck:
                here = self.sets.corrected(here, changes)
            watchdog.keep(here)
            yield self.report(here, step=length)
            if stuck:
                raise Abandoned("active-set steps make no progress", watchdog.best)

    def __init__(
        self,
        work: Workspace,
        safeguard: bool,
        penalties: Sequence[Penalty] = (),
        describe: Describe | None = None,
        lifting: bool = False,
    ) -> None:
        self.work = work
        self.safeguard = safeguard
        self.penalties = penalties
        self.describe = describe
        self.lifting = lifting
        self.model, self.layout = work.model, work.layout
        self.ranks, self.box = work.ranks, work.box
        self.sets = ActiveSets(work, penalties, safeguard)

    def report(self, here: Iterate, **columns: float) -> Step:
        box, point = self.box, here.point
        columns["active"] = self.ranks.dot(box.mass, box.used & ~here.free)
        multipliers = here.penalised.multipliers()
        step = Step(point.z, point.cost, dict(here.residuals), columns, {}, multipliers)
        if self.describe:
            self.describe(step, here.penalised.terms)
        return step

    def result(self, here: Iterate) -> Step:
        if not self.work.convex:
            penalised = here.penalised
            self.work.require_minimum(here.point, penalised.curvature(), penalised.gradient)
        return self.report(here)

    def _step(self, here: Iterate, rtol: float) -> tuple[Iterate, float]:
        """The next iterate, and the step's length."""
        flat = self.sets.proximal.share or FLAT
        convex = self.work.factor(here.point, here.free, here.penalised.curvature(), flat=flat)
        if self.safeguard and not convex:
            raise Stalled("the Newton matrix is not convex")
        if self.model.quadratic:
            return self._refined(here, rtol), 1.0
        d = self._direction(here, self._forcing(here, rtol))
        expected = self.sets.expected(here, d)
        trial = self._search(here, d) if self.safeguard else Trial(here.z + d, 1.0, 0.0)
        if trial is None:
            raise Stalled("the line search refuses the active-set step")
        del d
        self.work.system.release()
        return self._moved(here, trial.z, trial.length, expected), trial.length

    def _search(self, here: Iterate, d: Array) -> Trial | None:
        """The merit function is the penalised cost."""
        box, u, live = self.box, self.layout.u, here.penalised.live

        def merit(trial: Trial) -> float:
            sparsity = self.ranks.dot(box.l1, np.abs(trial.z[u]) - np.abs(here.z[u]))
            penalty = sum(Term(term.penalty, trial.z).value - term.value for term in live)
            return trial.change + sparsity + penalty

        # The forms may be undefined beyond the bounds.
        room = (lambda _: (box.lower, box.upper)) if self.model.nonlinear_in_control else None
        search = LineSearch(self.work, here.point, d, True, here.expected, room)
        return search.descend(merit, -search.energy, 1.0, TRUSTED)

    def _refined(self, here: Iterate, rtol: float) -> Iterate:
        """A full step. It is inexact; if its successor has the same matrix, that is solved on."""
        linear = all(term.constraint.polyhedral for term in here.penalised.live)
        after = self._full_step(here, self._forcing(here, rtol))
        if linear and not self.sets.proximal.damps:
            last = np.inf
            while rtol < after.error < last / 2 and not self.sets.changes(here, after):
                last = after.error
                here = after
                after = self._full_step(here, LANDING * rtol / here.error)
        return after

    def _forcing(self, here: Iterate, rtol: float) -> float:
        """The Krylov tolerance (Algorithm 3): loose while the active set still changes."""
        if any(isinstance(term.constraint, IntegralConstraint) for term in here.penalised.terms):
            return ACCURACY  # γ multiplies the error of their values
        error = min(here.error, 1.0) or 1.0
        only_sets = self.model.quadratic and not self.penalties  # else the matrix changes too
        has_adjoint = self.ranks.any(here.z[self.layout.p])  # or the gradient says nothing
        changing = here.residuals["control"] if only_sets and has_adjoint else error
        return min(max(AMPLY * changing, LANDING * rtol / error, ACCURACY), LOOSEST)

    def _direction(self, here: Iterate, forcing: float) -> Array:
        u = self.layout.u

        def rhs() -> Array:
            residual = -here.point.residual
            if (gradient := here.penalised.linearised_gradient()) is not None:
                residual -= gradient
            if self.box.sparse:
                residual[u] -= self.box.l1 * np.sign(here.target)
            if self.model.quadratic:  # whose step needs no line search
                here.rest()
            return residual

        # Wrong active sets can bind the state where no control is free, which defeats multigrid.
        # A descent is then far cheaper than factorising.
        clash = bool(here.penalised.live) and self.ranks.any(self.box.free & ~here.free)
        move = compact(np.where(here.free, 0.0, here.target - here.z[u]))
        d = self.work.system.solve(rhs, forcing, move=move, insist=self._insist or not clash)
        if self.safeguard and self.work.has_met_negative_curvature():
            raise Stalled("the Newton step meets negative curvature")
        return d

    def _full_step(self, here: Iterate, forcing: float) -> Iterate:
        d = self._direction(here, forcing)
        expected = self.sets.expected(here, d)
        return self._moved(here, np.add(here.z, d, out=d), 1.0, expected)

    def _moved(self, here: Iterate, z: Array, length: float, expected: Multipliers) -> Iterate:
        if length == 1:
            np.copyto(z[self.layout.u], here.target, where=~here.free)
        here.leave()
        return self.sets.examine(z, expected)

    def _within_bounds(self, here: Iterate, rtol: float) -> Iterate:
        """A solution meets the control bounds exactly."""
        z = here.z
        clipped = self.box.clip(z[self.layout.u])
        if rtol > self.work.rtol or not self.ranks.any(z[self.layout.u] != clipped):
            return here
        here.leave()
        return self.sets.examine(self.model.with_control(z, clipped))

    def _lifted(self, here: Iterate) -> Iterate:
        """Replace the control by its projection formula, with state and adjoint.

        That is a gradient step of length 1/α, so the safeguard keeps it only where it does no harm.
        """
        with suppress(Stalled, LinearSolveError):
            point = self.work.equilibrate(
                self.model.with_control(here.z, here.target),
                lambda point: Penalised(self.penalties, point.z),
            )
            lifted = self.sets.examine(point.z)
            if lifted.error <= here.error or not self.safeguard:
                return lifted
        return self.sets.examine(here.z)
