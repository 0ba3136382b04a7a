"""The semismooth Newton core: active sets for the controls, penalties for everything else.

Full steps are taken for as long as they make progress. If they stall or cycle, the method goes
back to its best iterate and solves proximal problems, whose added curvature makes the active-set
iteration contract, with a line search on the penalties. The added term is then driven to zero.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..discrete.limits import Curvature
from ..discrete.model import Point
from ..linalg.vectors import Array
from .base import Failure, Step
from .divergence import Divergence
from .penalty import Penalised, Penalty
from .workspace import Workspace

PATIENCE = 4  # full steps without progress before the safeguards start


@dataclass
class Iterate:
    point: Point
    penalised: Penalised
    residuals: dict[str, float]
    error: float  # of the proximal problem, if there is one
    pull: Array | float  # the proximal term's gradient
    target: Array  # the projection formula's value
    free: Array  # the controls that it leaves off their bounds
    Du: Array | None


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
        self._shift = 0.0
        self._proximal: tuple[Array, Array] | None = None

    def examine(self, z: Array) -> Iterate:
        work, box, u = self.work, self.box, z[self.layout.u]
        point = self.model.linearise(z)
        penalised = Penalised(self.model, self.penalties, point)
        residuals = work.residuals(point, penalised.force, penalised.noise)
        gradient, (stiffness, Du) = work.gradient(point, penalised.force), work.stiffness(point)
        error, pull = max(residuals.values()), 0.0
        if self._proximal:
            weight, anchor = self._proximal
            pull = weight * (u - anchor)
            gradient, stiffness, Du = gradient + pull, stiffness + weight, weight
            own = work.gauge.control(point, gradient, stiffness)
            error = max(residuals["state"], residuals["adjoint"], own)
        target = box.project(u, gradient, stiffness)
        free = box.free & (box.lower < target) & (target < box.upper)
        if box.sparse:
            free &= (target != 0) | (box.l1 == 0)
        return Iterate(point, penalised, residuals, error, pull, target, free, Du)

    def report(self, here: Iterate, **columns: Any) -> Step:
        box, point = self.box, here.point
        columns["active"] = self.ranks.dot(box.mass, box.used & ~here.free)
        step = Step(point.z, point.cost, dict(here.residuals), columns, {}, here.penalised.forces())
        if self.describe:
            self.describe(step, here.penalised)
        return step

    def solve(
        self, z: Array, rtol: float, expected: dict[Any, Array] | None = None
    ) -> Generator[Step, None, Iterate]:
        """Iterate to ``rtol``. ``expected`` are forces that predict the penalties' active sets."""
        here, solved = yield from self.attempt(z, rtol, expected)
        if solved:
            return here
        if self.penalties:
            here, solved = yield from self.attempt(here.point.z, rtol, careful=True)
        work, u = self.work, self.layout.u
        reduced = work.reduced_curvature(self.examine(here.point.z).point)
        own = work.stiffness(here.point)[0] * self.box.used
        ratio = self.ranks.sum(own) / self.ranks.dot(reduced, self.box.used)
        sigma, gain = max(30 * ratio, ratio**0.5), 10.0
        while not solved:
            z = self.model.with_control(here.point.z, self.box.clip(here.point.z[u]))
            self._proximal = (sigma * reduced, z[u]) if sigma > ratio else None
            goal = max(rtol, 1e-3 * min(here.residuals["control"], 1.0)) if self._proximal else rtol
            trial, reached = yield from self.attempt(z, goal, careful=True)
            solved = reached and not self._proximal
            if reached:
                here, sigma = trial, sigma / gain
                gain = min(1.5 * gain, 10.0)
            else:
                gain = max(gain**0.5, 2.0)
                sigma = max(sigma, ratio) * gain * (1 if self._proximal else 2)
            self._proximal = None
        return here

    def attempt(
        self,
        z: Array,
        rtol: float,
        expected: dict[Any, Array] | None = None,
        careful: bool = False,
        patience: int = PATIENCE,
    ) -> Generator[Step, None, tuple[Iterate, bool]]:
        """Newton steps until they converge or stop making progress; then the best iterate."""
        here = self._first(z, expected or {})
        best, fewest, idle = None, np.inf, 0
        while True:
            before = here
            here, length, convex = self._advance(here, rtol, careful)
            if self.lifting:
                here = self._lifted(here)
            changes = self._changes(before, here)
            if here.error <= rtol:
                here = self._inside(here, rtol)
            self.count += 1
            columns = {"proximal": True} if self._proximal else {}
            yield self.report(here, step=length, **columns)
            self._divergence.watch(here.point, convex)
            if here.error <= rtol:
                if convex:
                    return here, True
                if max(here.residuals.values()) <= self.work.rtol:
                    self._divergence.saddle()
            progress = best is None or here.error < 0.9 * best.error or 0 < changes < 0.9 * fewest
            fewest = min(fewest, changes or np.inf)
            best = here if best is None or here.error < best.error else best
            idle = 0 if progress else idle + (1.0 if length == 1 and convex else 0.1)
            if idle >= patience:
                return best, False

    def _changes(self, old: Iterate, new: Iterate) -> int:
        """How many nodes and points differ between the active sets of two iterates."""
        differs = (old.free != new.free) | (~old.free & (old.target != new.target))
        if self.box.sparse:
            differs |= (self.box.l1 > 0) & (np.sign(old.target) != np.sign(new.target))
        return self.ranks.count(differs) + sum(
            self.ranks.count(a.limit.side(a.base) != b.limit.side(b.base))
            for a, b in zip(old.penalised.live, new.penalised.live, strict=True)
        )

    def _first(self, z: Array, expected: dict[Any, Array]) -> Iterate:
        here = self.examine(z)
        if not np.isfinite(here.error + here.point.cost):
            raise Failure(
                "the cost or the equation is NaN or infinite at the start; check the data"
            )
        for term in here.penalised.live:
            if term.limit in expected:
                term.expect(expected[term.limit])
        if not self._informed:
            # Without an adjoint the gradient says nothing. Believe the start's own active
            # set, unless it is a constant, which is no guess at all.
            box, u = self.box, z[self.layout.u]
            guess = np.zeros(u.size, bool)
            for span in box.spans:
                values = u[span][box.used[span]]
                guess[span] = self.ranks.min(values) < self.ranks.max(values)
            here.target = box.clip(u)
            at_bound = (u <= box.lower) | (u >= box.upper)
            if self.model.nonlinear_in_control or not self.model.affine:
                guess |= (u < box.lower) | (u > box.upper)
            here.free = box.free & ~(guess & (at_bound | ((u == 0) & (box.l1 > 0))))
            self._informed = True
        return here

    def _advance(self, here: Iterate, rtol: float, careful: bool) -> tuple[Iterate, float, bool]:
        work, model, system, point = self.work, self.model, self.work.system, here.point
        added = work.factor_convex(
            point, here.free, here.penalised.curvature(), here.Du, self._shift
        )
        self._shift = added / 8
        d = self._direction(here, self._forcing(here, rtol, careful))
        length = 1.0
        if not model.quadratic or careful:
            energy = system.curvature(d)
            if careful and energy > 0:
                length = here.penalised.best_length(d, energy, 1.0)
            length = work.trusted_length(point, d, energy, length)
        after = self._moved(here, d, length)

        # The step was inexact. If its successor has the same matrix, it is the same system.
        while (
            model.quadratic and length == 1 and not added and rtol < after.error < 0.1 * here.error
        ):
            if self._changes(here, after) or not all(
                t.limit.polyhedral for t in after.penalised.live
            ):
                break
            here, after = (
                after,
                self._moved(after, self._direction(after, 0.2 * rtol / after.error), 1.0),
            )
        return after, length, not added

    def _forcing(self, here: Iterate, rtol: float, careful: bool) -> float:
        """The Krylov tolerance: loose while the active set is far from settled."""
        if careful:
            return 1e-8
        error = min(here.error, 1.0) or 1.0
        return min(max(1e-2 * here.residuals["control"], 0.2 * rtol / error, 1e-10), 1e-3)

    def _direction(self, here: Iterate, forcing: float) -> Array:
        u = self.layout.u
        residual = here.point.residual + here.penalised.model_force()
        residual[u] += here.pull + self.box.l1 * np.sign(here.target)
        move = here.target - here.point.z[u]
        return self.work.system.solve(-residual, min(max(forcing, 1e-12), 0.1), move)

    def _moved(self, here: Iterate, d: Array, length: float) -> Iterate:
        z = here.point.z + length * d
        u = z[self.layout.u]
        if length == 1:
            np.copyto(u, here.target, where=~here.free)
        if self.model.nonlinear_in_control:  # the forms may be undefined beyond the bounds
            z = self.model.with_control(z, self.box.clip(u))
        return self.examine(z)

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
