"""The primal-dual active-set iteration: chapter 4 of Hintermüller's notes.

Control bounds and L1 terms are met by active sets, and all other constraints by penalties.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence
from contextlib import suppress

import numpy as np

from ...discrete.constraints import IntegralConstraint
from ...linalg.algebra.vectors import Array, compact
from ...linalg.errors import LinearSolveError
from ..core.failures import Stalled
from ..core.penalty import Penalised, Penalty, Term
from ..core.step import Multipliers, Step, Steps
from ..core.workspace import FLAT, Workspace
from ..globalisation.descent import Descent, Describe, is_needed_from_the_start
from ..globalisation.line_search import LineSearch, Trial
from ..globalisation.relaxation import Guess
from ..globalisation.watchdog import Watchdog
from .active_sets import ActiveSets
from .iterate import Iterate

PATIENCE = 4  # steps without progress; two active sets that alternate show within them
PROXIMAL_PATIENCE = 2  # more, since each fall of the proximal term unsettles a few nodes
FINISHING_PATIENCE = 2  # from the descent's guess, which either is right or needs more descent
SHORTEST = 1 / 8  # of a step; if less of it passes the test, the active sets are not to be trusted
Attempt = Generator[Step, None, Iterate | None]


class Newton:
    """Solves the penalised problem. ``describe`` adds a path's columns to each step."""

    count: int  # Newton systems so far
    best: Array  # where the step with the least residual led

    def attempt(
        self, z: Array, rtol: float, guess: Guess | None = None, patience: int = PATIENCE
    ) -> Attempt:
        """Active-set steps until they converge. If they fail, ``best`` is where to go on from."""
        here = self.sets.first(z, guess or Guess({}))
        patience += PROXIMAL_PATIENCE * self.sets.proximal.damps
        watchdog, least = Watchdog(self._infeasibility(here), patience), np.inf
        self.best, self._guessed = z, guess is not None and guess.held is not None
        while self._factor(here):
            # Hold the active controls at their bounds, and solve for the rest.
            before, (here, length) = here, self._step(here, rtol)
            if self.lifting:
                here = self._lifted(here)
            changes = self.sets.changes(before, here)
            if here.error <= rtol:
                here = self._inside(here, rtol)
            self.count, self.sets.sharpen, error = self.count + 1, False, here.error
            if not length or error <= rtol:
                yield self.report(here, step=length)
                return here if length else None
            gives_up = watchdog.gives_up(error, changes, self._infeasibility(here), length)
            if not gives_up:
                here = self.sets.following(before, here, changes)
            del before  # the next step needs its memory
            if error < least:
                least, self.best = error, here.z
            yield self.report(here, step=length)
            if gives_up:
                break
        return None

    def solve(self, z: Array, guess: Guess | None = None) -> Steps:
        """An attempt, and if it fails a descent, which active-set steps finish."""
        rtol = self.work.rtol

        def finish(z: Array, guess: Guess) -> Generator[Step, None, Step | None]:
            here = yield from self.attempt(z, rtol, guess, FINISHING_PATIENCE)
            return self.report(here) if here else None

        if self.count or not is_needed_from_the_start(self.work):
            if here := (yield from self.attempt(z, rtol, guess)):
                return self.report(here)
            z = self.best
        return (yield from Descent(self.work, z, self.penalties, self.describe).solve(finish))

    def __init__(
        self,
        work: Workspace,
        penalties: Sequence[Penalty] = (),
        describe: Describe | None = None,
        lifting: bool = False,
    ) -> None:
        self.work, self.penalties, self.describe, self.lifting = work, penalties, describe, lifting
        self.model, self.layout = work.model, work.layout
        self.ranks, self.box = work.ranks, work.box
        self.sets = ActiveSets(work, penalties)
        self.count = 0

    def report(self, here: Iterate, **columns: float) -> Step:
        box, point, multipliers = self.box, here.point, here.penalised.multipliers()
        columns["active"] = self.ranks.dot(box.mass, box.used & ~here.free)
        step = Step(point.z, point.cost, dict(here.residuals), columns, {}, multipliers)
        if self.describe:
            self.describe(step, here.penalised.terms)
        return step

    @staticmethod
    def _infeasibility(here: Iterate) -> float:
        return here.penalised.infeasibility() if here.penalised.live else 0.0

    def _factor(self, here: Iterate) -> bool:
        """The result is whether the Newton matrix is convex."""
        flat = self.sets.proximal.share or FLAT
        return self.work.factor(here.point, here.free, here.penalised.curvature(), flat=flat)

    def _step(self, here: Iterate, rtol: float) -> tuple[Iterate, float]:
        """The next iterate and the step's length, which is zero if the step is refused."""
        z = here.z
        with suppress(LinearSolveError):
            if self.model.quadratic:
                return self._refined(here, rtol), 1.0
            d = self._direction(here, self._forcing(here, rtol))
            expected = self.sets.expected(here, d)
            if trial := self._search(here, d):
                del d
                self.work.system.release()
                return self._moved(here, trial.z, trial.length, expected), trial.length
        return self.sets.examine(z), 0.0

    def _search(self, here: Iterate, d: Array) -> Trial | None:
        """The merit function is the penalised cost."""
        box, u, live = self.box, self.layout.u, here.penalised.live

        def merit(trial: Trial) -> float:
            sparsity = self.ranks.dot(box.l1, np.abs(trial.z[u]) - np.abs(here.z[u]))
            return (
                trial.change
                + sparsity
                + sum(Term(t.penalty, trial.z).value - t.value for t in live)
            )

        # The forms may be undefined beyond the bounds.
        room = (lambda _: (box.lower, box.upper)) if self.model.nonlinear_in_control else None
        search = LineSearch(self.work, here.point, d, True, here.expected, room)
        return search.run(merit, -search.energy, 1.0, SHORTEST)

    def _refined(self, here: Iterate, rtol: float) -> Iterate:
        """A full step. It is inexact; if its successor has the same matrix, that is solved on."""
        linear = all(term.constraint.polyhedral for term in here.penalised.live)
        reference, after = np.inf, self._full_step(here, self._forcing(here, rtol))
        if linear and not self.sets.proximal.damps:
            while rtol < after.error < 0.5 * reference and not self.sets.changes(here, after):
                reference, here = after.error, after
                after = self._full_step(here, 0.2 * rtol / here.error)
        return after

    def _forcing(self, here: Iterate, rtol: float) -> float:
        """The Krylov tolerance: loose while the active set is far from settled."""
        if any(isinstance(term.constraint, IntegralConstraint) for term in here.penalised.terms):
            return 1e-9  # γ multiplies the error of their values
        error = min(here.error, 1.0) or 1.0
        unsettled = error if self.penalties else here.residuals["control"]
        return min(max(0.1 * unsettled, 0.2 * rtol / error, 1e-10), self.sets.tolerance)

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
        return self.work.system.solve(
            rhs,
            min(max(forcing, 1e-12), 0.1),
            move=compact(np.where(here.free, 0.0, here.target - here.z[u])),
            insist=self._guessed or not clash,
        )

    def _full_step(self, here: Iterate, forcing: float) -> Iterate:
        d = self._direction(here, forcing)
        expected = self.sets.expected(here, d)
        return self._moved(here, np.add(here.z, d, out=d), 1.0, expected)

    def _moved(self, here: Iterate, z: Array, length: float, expected: Multipliers) -> Iterate:
        if length == 1:
            np.copyto(z[self.layout.u], here.target, where=~here.free)
        here.leave()
        return self.sets.examine(z, expected)

    def _inside(self, here: Iterate, rtol: float) -> Iterate:
        """A solution meets the control bounds exactly."""
        z, u = here.z, self.layout.u
        if rtol > self.work.rtol or not self.ranks.any(z[u] != (clipped := self.box.clip(z[u]))):
            return here
        here.leave()
        return self.sets.examine(self.model.with_control(z, clipped))

    def _lifted(self, here: Iterate) -> Iterate:
        """Algorithm 9: replace the control by its projection formula, with state and adjoint.

        That is a gradient step of length 1/α, so it is kept only where it does no harm.
        """
        with suppress(Stalled, LinearSolveError):
            point = self.work.equilibrate(
                self.model.with_control(here.z, here.target),
                lambda point: Penalised(self.model, self.penalties, point),
            )
            if (lifted := self.sets.examine(point.z)).error <= here.error:
                return lifted
        return self.sets.examine(here.z)
