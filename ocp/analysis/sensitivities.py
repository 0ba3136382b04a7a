"""The optimum's derivative by a Constant: the implicit function theorem on its KKT conditions.

See Fiacco, Introduction to Sensitivity and Stability Analysis in Nonlinear Programming (1983),
section 3.2. The conditions themselves are differenced, at the fixed optimum and with no solve,
since a Constant may enter where UFL cannot follow it: in boundary values, bounds or a prior.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..declaration.problem import Problem
from ..discrete.premises import data_checksums
from ..discrete.stacked.views import Field
from ..errors import ProblemError
from ..linalg.algebra.vectors import Array
from .fields import entries_of, like
from .optimum import Optimum, leaving_no_trace

STEP = 1e-5  # of the differences, over the Constant; it balances truncation and rounding
STIFF = 1e12  # a softer penalty needs ever more refinements on fine meshes
ACCURACY = 1e-5  # of the derivative, relative to each field's largest entry
MOST_REFINEMENTS, REFINING = 30, 0.03  # and the tolerance of each
NEAR = 1e-6  # an active set that changes within this share of the Constant makes a kink


@dataclass(frozen=True)
class Sensitivity:
    """The derivatives of a result's ``objective``, ``control`` and ``state``, shaped as those."""

    objective: float
    control: Field
    state: Field


def sensitivity(problem: Problem, constant: fd.Constant) -> Sensitivity:
    """The derivatives of the optimum of ``problem``, just solved, by a scalar ``constant``.

    It may stand in forms, boundary values or bounds. Active bounds stay active. If one is active
    with a zero multiplier, the derivative holds on one side only, and a warning says so.
    """
    with leaving_no_trace(problem):
        optimum = Optimum(problem, STIFF)
        _check(problem, constant)
        return _Perturbation(optimum, constant).sensitivity()


@contextmanager
def _assigned(constant: fd.Constant, value: float) -> Iterator[None]:
    own = float(constant)
    try:
        constant.assign(value)
        yield
    finally:
        constant.assign(own)


def _check(problem: Problem, constant: fd.Constant) -> None:
    if not isinstance(constant, fd.Constant) or constant.ufl_shape:
        raise ProblemError("sensitivity: constant must be a scalar Constant of the problem")
    if any(constant is holder for holder in problem.holders):
        raise ProblemError(
            "sensitivity: this Constant takes its values from the time steps or the cases; "
            "multiply it by another Constant(1.0), and ask for that one"
        )
    before = data_checksums(problem)
    with _assigned(constant, float(constant) / 2 or 1.0):
        if not problem.mesh.comm.allreduce(data_checksums(problem) != before):
            raise ProblemError(
                "sensitivity: the problem does not hold this Constant. It must stand in a form, a "
                "boundary value or a bound itself, not in a Function that was interpolated from it"
            )


class _Perturbation:
    """``slopes`` are the derivatives by the Constant while only the held unknowns follow it."""

    def __init__(self, optimum: Optimum, constant: fd.Constant) -> None:
        self.optimum = optimum
        self.model = optimum.model
        self.ranks, self.layout = optimum.ranks, optimum.layout
        box, u = self.model.box, optimum.controls
        self.at_lower = box.used & (u <= box.lower)
        self.at_upper = box.used & (u >= box.upper)
        self.bounds = self._bounds()
        self.scale = abs(float(constant)) or 1.0
        self.slopes = self._differenced(constant)

    def _bounds(self) -> Array:
        box = self.model.box
        return np.where(self.at_lower, box.lower, np.where(self.at_upper, box.upper, 0.0))

    def _conditions(self) -> dict[object, Array]:
        """All that is differenced, for the Constant's present value."""
        model, optimum, u = self.model, self.optimum, self.layout.u
        model.refresh()
        box = model.box
        z = model.with_control(optimum.z, optimum.z[u] + (self._bounds() - self.bounds))
        point = model.linearise(z)
        residual = optimum.lagrangian_gradient(point)
        sparsity = box.l1 * np.sign(optimum.controls)
        residual[u] += sparsity
        return {
            "z": z,
            "objective": np.array(point.cost + self.ranks.dot(sparsity, z[u])),
            "residual": residual,
            "state": entries_of(model.fields(z)[0]),  # in time, with the initial one
            "l1": box.l1,
            "lower": np.where(np.isfinite(box.lower), box.lower, 0.0),
            "upper": np.where(np.isfinite(box.upper), box.upper, 0.0),
            **{own: own.offset(point) for own in optimum.active_sets},
        }

    def _differenced(self, constant: fd.Constant) -> dict[object, Array]:
        """Central differences; or one-sided ones, if the problem is refused on the other side."""
        value = float(constant)
        step = STEP * self.scale
        found = {}
        for other in (value + step, value - step):
            with _assigned(constant, other), suppress(ProblemError):
                found[other] = self._conditions()
        if not found:
            raise ProblemError("sensitivity: the problem is not valid for any nearby constant")
        if len(found) == 1:
            found[value] = self._conditions()
        self.model.refresh()
        (a, at_a), (b, at_b) = found.items()
        return {name: (at_a[name] - at_b[name]) / (a - b) for name in at_a}

    def sensitivity(self) -> Sensitivity:
        model, layout, slopes = self.model, self.layout, self.slopes
        self.point = self.optimum.point()
        self.multipliers = {own: np.zeros(own.outward.shape) for own in self.optimum.binding()}
        d = self._newton_step()
        if kinks := list(self._kinks(d)):
            warnings.warn(
                f"sensitivity: {' and '.join(kinks)} is active with a zero multiplier somewhere, "
                "so the optimum has a kink here, and the derivative is one-sided",
                stacklevel=3,
            )
        gradient = self.point.gradient + layout.join(
            u=model.box.l1 * np.sign(self.optimum.controls)
        )
        moved, at_zero = (entries_of(model.fields(z)[0]) for z in (d, 0 * d))
        state, *controls, _ = model.fields(slopes["z"] + d)
        return Sensitivity(
            float(slopes["objective"]) + self.ranks.dot(gradient, d),
            controls if isinstance(model.problem.control, list) else controls[0],
            like(state, slopes["state"] + moved - at_zero),
        )

    def _offsets(self, d: Array) -> dict[object, Array]:
        return {
            own: self.slopes[own] + self.point.linearised(own.constraint).derivative(d)
            for own in self.optimum.active_sets
        }

    def _residual(self, d: Array, penalised: bool) -> Array:
        """The derivative of the Lagrangian's gradient, if the unknowns follow by ``d``."""
        residual = self.point.blocks.apply(self.layout, d, self.slopes["residual"].copy())
        offsets = self._offsets(d)
        for own, multiplier in self.multipliers.items():
            change = multiplier + penalised * own.stiffness(offsets[own])
            residual += self.point.linearised(own.constraint).derivative_transpose(change)
        return self.model.structure.reduce(residual)

    def _newton_step(self) -> Array:
        """The method of multipliers takes the penalties' error, and a flat control's shift, out."""
        optimum, work = self.optimum, self.optimum.work
        exact = not self.multipliers and not self.ranks.any(work.flat(self.point) & optimum.free)
        d = np.zeros(self.layout.size)
        if work.factor(self.point, optimum.free, optimum.penalties(self.point)):
            for number in range(MOST_REFINEMENTS):
                rtol = REFINING if number else ACCURACY / 10
                change = work.system.solve(-self._residual(d, penalised=True), rtol)
                d += change
                offsets = self._offsets(d)
                for own, multiplier in self.multipliers.items():
                    multiplier += own.stiffness(own.outward * own.normal(offsets[own]))
                if exact or self._is_negligible(change, d):
                    return d
        raise ProblemError(
            "sensitivity: the optimum is not isolated, or its active constraints depend on each "
            "other, so it has no derivative; add a cost for each control"
        )

    def _is_negligible(self, change: Array, d: Array) -> bool:
        """A field that hardly moves is measured by its own size."""
        sizes = np.abs(d) + np.abs(self.slopes["z"]) + STEP * np.abs(self.optimum.z) / self.scale
        top = self.ranks.max
        return all(
            top(np.abs(change[span])) <= ACCURACY * top(sizes[span])
            for span in self.model.spans[:-1]
        )

    def _crosses(self, gap: Array, slope: Array, where: Array, largest: Array) -> bool:
        """Whether a ``gap`` closes at once. A slope that is rounding beside ``largest`` is none."""
        moves = np.abs(slope) > ACCURACY * self.ranks.max(np.abs(largest))
        return self.ranks.any(where & moves & (np.abs(gap) <= NEAR * self.scale * np.abs(slope)))

    def _kinks(self, d: Array) -> Iterator[str]:
        """The constraints whose active set is about to change."""
        optimum, slopes, box, u = self.optimum, self.slopes, self.model.box, self.layout.u
        values = optimum.controls
        du = slopes["z"][u] + d[u]
        at_kink = (values == 0) & (box.l1 > 0)
        force = optimum.residual[u] + box.l1 * np.sign(values)
        change = self._residual(d, penalised=False)[u]
        gap = np.abs(force) - box.l1 * at_kink
        slope = np.where(force < 0, -change, change) - slopes["l1"] * at_kink
        terms = np.abs(slope) + np.abs(slopes["residual"][u])
        if any(
            [
                self._crosses(gap, slope, box.free & ~optimum.free, terms),
                self._crosses(values - box.lower, du - slopes["lower"], optimum.free, du),
                self._crosses(values - box.upper, du - slopes["upper"], optimum.free, du),
                self._crosses(values, du, optimum.free & (box.l1 > 0), du),
            ]
        ):
            yield "a bound or L1 term of the controls"
        offsets = self._offsets(d)
        for own in optimum.active_sets:
            change = own.normal(self.multipliers.get(own, 0 * own.outward))
            approach = own.normal(offsets[own])
            if self._crosses(own.force, change, own.mask & ~own.equality, change) | self._crosses(
                own.distance, approach, ~own.mask, approach
            ):
                yield str(own.constraint.declaration)
