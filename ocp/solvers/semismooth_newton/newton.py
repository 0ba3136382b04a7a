"""The semismooth Newton core: active sets for the controls, penalties for everything else.

Full steps are taken for as long as they make progress, shortened only where a nonlinearity
outweighs its linearisation. If they stall or cycle, ``Rescue`` finds the active sets.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...discrete.constraints import IntegralConstraint
from ...discrete.model import Point
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.matrices import Sparse
from ...linalg.algebra.projection import sharpened
from ...linalg.algebra.vectors import Array
from ...linalg.kkt.system import TooHard
from ..core.method import Failure, Step
from ..core.penalty import Penalised, Penalty
from ..core.workspace import Workspace
from ..globalisation.divergence import Divergence
from ..globalisation.rescue import Guess, Rescue

PATIENCE = 4  # full steps without progress that end an attempt


@dataclass
class Iterate:
    point: Point
    penalised: Penalised
    residuals: dict[str, float]
    target: Array  # the projection formula's value
    free: Array  # the controls that it leaves off their bounds
    regularisation: Array | None  # curvature for controls that have none

    @property
    def error(self) -> float:
        return max(self.residuals.values())


class Newton:
    """Solves the penalised problem. ``describe`` adds a path's columns to each step."""

    def __init__(
        self,
        work: Workspace,
        penalties: Sequence[Penalty] = (),
        describe: Callable[[Step, Penalised], None] | None = None,
        lifting: bool = False,
    ) -> None:
        self.work, self.penalties, self.describe, self.lifting = work, penalties, describe, lifting
        self.model, self.layout, self.ranks, self.box = (
            work.model,
            work.layout,
            work.ranks,
            work.box,
        )
        self.count = 0  # Newton systems so far
        self._divergence = Divergence(work)
        self._informed = work.warm
        structure = self.model.structure
        self._parameters = np.flatnonzero(structure.parameters)
        self._integrals = any(isinstance(p.constraint, IntegralConstraint) for p in penalties)
        self._coupled = not structure.lift.is_zero or any(
            p.constraint.holds_controls for p in penalties
        )
        self._shift = 0.0
        self._sharpen = work.warm  # whether a consistent mass still has a say in the prediction
        self._rescued = False  # whether the present attempt began from a rescue

    def examine(self, z: Array, before: Iterate | None = None) -> Iterate:
        """Measure ``z``, and predict its active sets. ``before`` is the iterate it came from."""
        point = self.model.linearise(z)
        penalised = Penalised(self.model, self.penalties, point)
        residuals = self.work.residuals(point, penalised.force, penalised.noise)
        multipliers = [term.force for term in penalised.live]
        if before and self._coupled:
            pairs = zip(before.penalised.live, multipliers, strict=True)
            multipliers = [force * old.constraint.active(old.base) for old, force in pairs]
        return Iterate(point, penalised, residuals, *self._predict(point, penalised, multipliers))

    def _predict(
        self, point: Point, penalised: Penalised, multipliers: list[Array]
    ) -> tuple[Array, Array, Array | None]:
        """The projection formula, for the ``forces`` that the adjoint is consistent with.

        A penalty that has only just been violated pushes far harder than its multiplier will.
        Where it acts on the controls directly, believing it would throw them all to a bound.
        """
        box, u = self.box, point.z[self.layout.u]
        force: Any = None
        if self._coupled and multipliers:
            force = sum(
                t.constraint.derivative_transpose(f)
                for t, f in zip(penalised.live, multipliers, strict=True)
            )
        stiffness, regularisation = self.work.stiffness(point)
        gradient = self.work.gradient(point, force)
        target = box.project(u, gradient, stiffness)
        free = box.inside(target)
        if self._sharpen and regularisation is None and self.ranks.any(box.free & ~free):
            L = self.model.blocks().Luu
            if isinstance(L, Sparse) and L.is_nonnegative:
                target = np.where(box.used, sharpened(L, box, u, gradient, target, free), target)
                free = box.inside(target)
        # A parameter's own cost says little of its curvature, so it may not leap between bounds.
        i = self._parameters
        free[i] |= box.free[i] & (np.abs(target[i] - u[i]) == box.upper[i] - box.lower[i])
        return target, free, regularisation

    def report(self, here: Iterate, **columns: Any) -> Step:
        box, point = self.box, here.point
        columns["active"] = self.ranks.dot(box.mass, box.used & ~here.free)
        step = Step(
            point.z, point.cost, dict(here.residuals), columns, {}, here.penalised.multipliers()
        )
        if self.describe:
            self.describe(step, here.penalised)
        return step

    def solve(
        self, z: Array, rtol: float, guess: Guess | None = None
    ) -> Generator[Step, None, Iterate]:
        here, solved = yield from self.attempt(z, rtol, guess)
        return here if solved else (yield from self.rescued(here.point.z, rtol))

    def rescued(self, z: Array, rtol: float) -> Generator[Step, None, Iterate]:
        rescue = Rescue(self.work, self.penalties, self.model.linearise(z))
        for reduction in (1e-7, 1e-9, 1e-11, 1e-13, 1e-15, 1e-18):
            guess = None
            if rescue.inequalities:
                guess = yield from rescue.steps(reduction, self._relaxed)
                z = rescue.z
            here, solved = yield from self.attempt(z, rtol, guess, 2 if guess else 20)
            if solved:
                return here
            z = here.point.z
        raise Failure(
            f"the residual stalls at {here.error:.1e}. Raise rtol if rounding is the limit; "
            "otherwise check that the forms are differentiable, with `ocp check`"
        )

    def _relaxed(self, step: Step, point: Point) -> None:
        self.count += 1
        self._divergence.watch(point, True)
        if self.describe:
            self.describe(step, Penalised(self.model, self.penalties, point))

    def attempt(
        self, z: Array, rtol: float, guess: Guess | None = None, patience: int = PATIENCE
    ) -> Generator[Step, None, tuple[Iterate, bool]]:
        """Newton steps until they converge or stop making progress; then the best iterate."""
        here = self._first(z, guess)
        best, mark, fewest, idle = (np.inf, z), np.inf, np.inf, 0.0
        ceiling = max(100 * here.penalised.infeasibility(), 0.05) if here.penalised.live else np.inf
        while True:
            before = here
            try:
                here, length, convex = self._advance(here, rtol)
            except TooHard:
                return self.examine(best[1]), False
            if self.lifting:
                here = self._lifted(here)
            changes = self._changes(before, here)
            if here.error <= rtol:
                here = self._inside(here, rtol)
            self.count += 1
            self._sharpen = False
            yield self.report(here, step=length)
            self._divergence.watch(here.point, convex)
            if here.error <= rtol and convex:
                return here, True
            if here.error <= min(rtol, self.work.rtol):
                self._divergence.saddle()
            if mark == np.inf or here.error < best[0]:
                best = here.error, here.point.z  # a whole iterate takes seven times the memory
            if here.error < 0.7 * mark or 0 < changes < 0.7 * fewest:
                mark, fewest, idle = min(mark, here.error), min(fewest, changes or np.inf), 0.0
            else:
                idle += 1.0 if length == 1 and convex else 0.2
            if idle >= patience or (idle and here.penalised.infeasibility() > ceiling):
                return self.examine(best[1]), False

    def _changes(self, old: Iterate, new: Iterate) -> int:
        """How many nodes and points differ between the active sets of two iterates."""
        differs = (old.free != new.free) | (~old.free & (old.target != new.target))
        if self.box.sparse:
            differs |= (self.box.l1 > 0) & (np.sign(old.target) != np.sign(new.target))
        return self.ranks.count(differs) + sum(
            self.ranks.count(a.constraint.side(a.base) != b.constraint.side(b.base))
            for a, b in zip(old.penalised.live, new.penalised.live, strict=True)
        )

    def _first(self, z: Array, guess: Guess | None) -> Iterate:
        here = self.examine(z)
        self.work.check_start(here.point)
        guess = guess or Guess({})
        self._rescued = guess.held is not None
        for term in here.penalised.live:
            if term.constraint in guess.multipliers:
                term.expect(guess.multipliers[term.constraint])
        if self._coupled:
            multipliers = [
                guess.multipliers.get(t.constraint, 0 * t.force) for t in here.penalised.live
            ]
            here.target, here.free, _ = self._predict(here.point, here.penalised, multipliers)
        if guess.held is not None and guess.target is not None:
            here.free, here.target = ~guess.held, guess.target
        elif not self._informed:
            # Without an adjoint the gradient says nothing. Believe the start's own active
            # set, unless the start is a constant, which is no guess at all.
            box, u = self.box, z[self.layout.u]
            believed = np.zeros(u.size, bool)
            for span in box.spans:
                values = u[span][box.used[span]]
                believed[span] = self.ranks.min(values) < self.ranks.max(values)
            here.target, here.free = box.clip(u), np.where(believed, box.inside(u), box.free)
        self._informed = True
        return here

    def _advance(self, here: Iterate, rtol: float) -> tuple[Iterate, float, bool]:
        work, model, point = self.work, self.model, here.point
        added = work.factor_convex(
            point, here.free, here.penalised.curvature(), here.regularisation, self._shift
        )
        self._shift = added / 8
        d = self._direction(here, self._forcing(here, rtol))
        length = 1.0 if model.quadratic else work.trusted_length(point, d, work.system.curvature(d))
        after = self._moved(here, d, length)

        # The step was inexact. If its successor has the same matrix, it is the same system.
        linear = (
            model.quadratic
            and all(t.constraint.polyhedral for t in here.penalised.live)
            and not added
        )
        reference = np.inf
        while linear and rtol < after.error < 0.5 * reference and not self._changes(here, after):
            reference, d = after.error, self._direction(after, 0.2 * rtol / after.error)
            here, after = after, self._moved(after, d, 1.0)
        return after, length, not added

    def _forcing(self, here: Iterate, rtol: float) -> float:
        """The Krylov tolerance: loose while the active set is far from settled."""
        if self._integrals:  # γ multiplies the error of their values
            return 1e-9
        error = min(here.error, 1.0) or 1.0
        loosest = 1e-3 if self.penalties else 1e-2
        return min(max(0.1 * here.residuals["control"], 0.2 * rtol / error, 1e-10), loosest)

    def _direction(self, here: Iterate, forcing: float) -> Array:
        u = self.layout.u
        residual = here.point.residual + here.penalised.model_force()
        residual[u] += self.box.l1 * np.sign(here.target)
        move = here.target - here.point.z[u]
        residual *= -1
        # Wrong active sets can bind the state where no control is free, which defeats multigrid.
        # The rescue is then far cheaper than factorising.
        clash = bool(here.penalised.live) and self.ranks.any(self.box.free & ~here.free)
        insist = self._rescued or not clash
        return self.work.system.solve(residual, min(max(forcing, 1e-12), 0.1), move, insist)

    def _moved(self, here: Iterate, d: Array, length: float) -> Iterate:
        z = here.point.z + length * d
        u = z[self.layout.u]
        if length == 1:
            np.copyto(u, here.target, where=~here.free)
        if self.model.nonlinear_in_control:  # the forms may be undefined beyond the bounds
            z = self.model.with_control(z, self.box.clip(u))
        return self.examine(z, here)

    def _inside(self, here: Iterate, rtol: float) -> Iterate:
        """A solution meets the control bounds exactly."""
        z, u = here.point.z, self.layout.u
        if rtol > self.work.rtol or not self.ranks.any(z[u] != (clipped := self.box.clip(z[u]))):
            return here
        return self.examine(self.model.with_control(z, clipped))

    def _lifted(self, here: Iterate) -> Iterate:
        """Replace the control by its projection formula, with its own state and adjoint.

        That is a gradient step of length 1/α, so it is kept only where it does no harm.
        """

        def penalty(point: Point) -> tuple[Any, Any, Curvature]:
            penalised = Penalised(self.model, self.penalties, point)
            return penalised.force, penalised.noise, penalised.curvature()

        try:
            point = self.work.equilibrate(
                self.model.with_control(here.point.z, here.target), penalty
            )
            lifted = self.examine(point.z)
            if lifted.error <= here.error:
                return lifted
        except Failure:
            pass
        return self.examine(here.point.z)
