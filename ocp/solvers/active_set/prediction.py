"""The active sets that an iterate predicts, by the projection formula."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...discrete.model import Point
from ...linalg.algebra.matrices import Matrix, Sparse
from ...linalg.algebra.projection import projected_gauss_seidel, projected_quasi_newton
from ...linalg.algebra.vectors import Array
from ..core.penalty import Penalised, Penalty, constraint_gradient
from ..core.step import Guess, Multipliers
from ..core.workspace import Workspace
from .edges import Edges
from .iterate import Iterate
from .proximal import Proximal


class ActiveSets:
    """Without ``corrections``, the sets are those of the projection formula and nothing else."""

    def __init__(self, work: Workspace, penalties: Sequence[Penalty], corrections: bool) -> None:
        self.work = work
        self.penalties = penalties
        self.corrections = corrections
        self.model, self.ranks, self.box = work.model, work.ranks, work.box
        self.proximal = Proximal(work, corrections)
        self._tries_gradients = corrections  # until their projection fails
        self._edges = Edges(work.model)
        self._close = work.warm  # to the solution, where lumping a consistent mass costs a step
        # A boundary value's gradient is the adjoint's flux, which no start has right, and its own
        # cost is little of the curvature that it meets.
        self._lifted = not self.model.structure.lift.is_zero
        self._has_adjoint = work.warm and not self._lifted
        # Boundary and initial values take twice the steps if they may leap between their bounds.
        self._sets_the_state = self._lifted or self.model.structure.initial_control
        self._coupled = self._lifted or any(  # multipliers enter ℓ_u, or the Hessian
            p.constraint.holds_controls or not p.constraint.affine for p in penalties
        )

    def first(self, z: Array, guess: Guess) -> Iterate:
        """A start, with whatever is known of its active sets."""
        if guess.held is not None:
            self.proximal.end()
        here = self.examine(z, guess.multipliers)
        self.work.check_start(here.point)
        for term in here.penalised.live:
            if term.constraint in guess.multipliers:
                term.expect(guess.multipliers[term.constraint])
        if guess.held is not None and guess.target is not None:
            here.target = guess.target
            here.free = ~guess.held
        elif not self._has_adjoint and self._with_gradients(here.point):
            here = self.examine(self.work.equilibrate(z).z)  # it predicts as well as a step would
        elif not self._has_adjoint:
            here.target, here.free = self._of_the_start(z[self.work.layout.u])
        self._has_adjoint = True
        return self._relaxed(here, whole=True) if guess.held is None else here

    def corrected(self, here: Iterate, changes: int) -> Iterate:
        """The iterate from which to go on after a step that has changed so many nodes."""
        self.proximal.adapt(changes)
        self._close = False
        return self._relaxed(here, whole=False)

    def _relaxed(self, here: Iterate, whole: bool) -> Iterate:
        if not self.corrections:
            return here
        if (step := self._edges.step(here, whole)) is not None:
            step += here.z
            here.leave()
            here = self.examine(step)
        self._edges.remember(here.penalised.live, here.free)
        return here

    def examine(self, z: Array, expected: Multipliers | None = None) -> Iterate:
        """Measure ``z``, and predict its active sets.

        A penalty that a step has only just violated has a multiplier far above its final one. In
        the Hessian, or where it acts on the controls directly, that would throw the next step off.
        So there the ``expected`` multipliers stand in, as in sequential quadratic programming.
        """
        point = self.model.linearise(z)
        penalised = Penalised(self.penalties, z)
        multipliers = {
            t.constraint: t.multiplier if expected is None else expected.get(t.constraint, 0 * t.s)
            for t in penalised.live
            if self._coupled
        }
        point = point.with_multipliers(multipliers)
        residuals = self.work.residuals(point, penalised.gradient, penalised.rounding(z))
        solved = max(residuals.values()) <= self.work.rtol
        target, free = self._predict(point, multipliers, solved)
        here = Iterate(self.model, z, penalised, residuals, target, free, multipliers)
        here.point = point
        return here

    def expected(self, here: Iterate, d: Array) -> Multipliers:
        """The multipliers after the step ``d``, by the Newton model, where they keep their sign."""
        found = {}
        for term in here.penalised.live if self._coupled else ():
            multiplier = term.linearised_multiplier() + term.hessian(term.constraint.derivative(d))
            old = term.constraint.excess(term.base)
            found[term.constraint] = (
                multiplier * (multiplier * old >= 0) if term.constraint.polyhedral else multiplier
            )
        return found

    def changes(self, old: Iterate, new: Iterate) -> int:
        """How many nodes and points differ between the active sets of two iterates."""
        differs = (old.free != new.free) | (~old.free & (old.target != new.target))
        if self.box.sparse:
            differs |= (self.box.l1 > 0) & (np.sign(old.target) != np.sign(new.target))
        return self.ranks.count(differs) + sum(
            self.ranks.count(a != b) for a, b in zip(old.sides, new.sides, strict=True)
        )

    def _predict(self, point: Point, multipliers: Multipliers, solved: bool) -> tuple[Array, Array]:
        work = self.work
        box = self.box
        u = point.z[self.work.layout.u]
        gradient = work.gradient(point, constraint_gradient(multipliers))
        target = box.project(u, gradient, work.curvature(point, self.proximal.predicting))
        free = box.inside(target)
        if not self.corrections:
            return target, free
        # At a solution all projections agree.
        if not (solved or self.ranks.any(work.flat(point))) and self.ranks.any(box.free & ~free):
            target = self._consistent(point, gradient, target)
            free = box.inside(target)
        if self._sets_the_state:  # free what would leap from one bound to the other
            leaps = ((u <= box.lower) & (target >= box.upper)) | (
                (u >= box.upper) & (target <= box.lower)
            )
            free |= box.free & leaps
        return target, free

    def _consistent(self, point: Point, gradient: Array, lumped: Array) -> Array:
        """The projection in the norm of the reduced Hessian, less its compact part."""
        work, box = self.work, self.box
        u = point.z[work.layout.u]
        if H := self._with_gradients(point):
            target = projected_quasi_newton(H, box, u, gradient, lumped, work.curvature(point))
            if target is not None:
                return target
            self._tries_gradients = False
        L = point.blocks.Luu
        trusted = work.warm or not self.model.nonlinear_in_control  # L holds along the sweeps
        if isinstance(L, Sparse) and (self._close if L.is_nonnegative else trusted):
            relaxed = projected_gauss_seidel(L, box, u, gradient, lumped, box.inside(lumped))
            return np.where(box.used, relaxed, lumped)
        return lumped

    def _with_gradients(self, point: Point) -> Matrix | None:
        """The Hessian on a state's gradients, if it has any and the projection can use it."""
        work, box = self.work, self.box
        if not self._tries_gradients or not work.convex or box.sparse:
            return None
        return work.system.gradients.hessian(point.blocks, box.free)

    def _of_the_start(self, u: Array) -> tuple[Array, Array]:
        """Without an adjoint the gradient says nothing, so the start's own active set serves.

        A constant, cold start is no guess at all, and leaves its control free.
        """
        box = self.box
        believed = np.zeros(u.size, bool)
        for span in box.spans:
            values = u[span][box.used[span]]
            believed[span] = self.work.warm or self.ranks.min(values) < self.ranks.max(values)
        return box.clip(u), np.where(believed, box.inside(u), box.free)
