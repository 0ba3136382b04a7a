"""Whether a result meets its boundary values, equation and constraints, and costs what it says.

An error counts against the size of the terms that make it up, so that no verdict depends on
units. Those sizes are measured by disturbing the unknowns and assembling again. Each test is a
sum of such sizes, cheapest first, and it ends as soon as they explain the error: for most right
results one assembly of the equation is all that it takes.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial

import firedrake as fd
import numpy as np

from ....declaration.constraints import Constraint, IntegralBounds, NormBound
from ....discrete import plain
from ....discrete.fields import place, view
from ....discrete.model import Point
from ....discrete.references import Constrained, Reference
from ....discrete.time.trajectory import Trajectory
from ....linalg.algebra.vectors import EPS, Array
from ....solution import Multiplier, Solution
from ...core.method import Solver
from ...core.workspace import Workspace

SLACK = 10  # over the method's own tolerances, since its norms are not quite the same
LEAST_RTOL = 1e-8  # below this, two right assemblies may disagree
ROUNDING = 100 * EPS  # of a sum, over the magnitudes of its terms
STEP = 1e-4  # the relative disturbance that measures terms
COST_STEP = 1e-6  # its square times the Hessian's terms covers the rounding of a quadratic cost
VANISHED = 1e-6  # a field that ends below this share of its peak is judged against that share
FADED = 1e-3  # the same for a constrained quantity


class Values:
    """Each test gives words for a mismatch, or nothing."""

    def __init__(
        self, work: Workspace, reference: Reference, result: Solution, solver: Solver, cost: float
    ) -> None:
        """``cost`` is the reference's at the result."""
        self.reference = reference
        self.problem = reference.problem
        self.work = work
        self.model = model = reference.model
        self.ranks, self.layout = model.ranks, model.layout
        self.result = result
        self.z = z = self.point.z
        self.rtol = max(SLACK * solver.rtol, LEAST_RTOL)
        self.atol = SLACK * solver.atol
        self.cost = cost
        self.residual = reference.residual(z)
        self.constrained = {c: reference.constrained(z, c) for c in self.problem.constraints}
        self.bounded = {c: own.values(z) for c, own in self.constrained.items()}
        start = self.layout.states
        controls = [slice(start + f.start, start + f.stop) for f in model.control_fields]
        self.fields = [*model.state_fields, *controls]
        self.peaks = [self.ranks.max(peak) for peak in model.peaks]  # of each field in the solve
        self.random = np.random.default_rng(self.ranks.comm.rank)
        # A method with a fixed penalty or smoothing says that it leaves constraints violated.
        self.relaxed = result.residuals.get("violation", 0.0) > solver.rtol or bool(
            result.options.get("epsilon") or result.options.get("final_epsilon")
        )

    @property
    def point(self) -> Point:
        """The solver's own values at the result."""
        assert self.result._point is not None, "they are kept only until the check has seen them"
        return self.result._point

    def mismatches(self, claimed_cost: float) -> list[str]:
        found = [self._boundary_values(), self._equation(), self._objective(claimed_cost)]
        found += map(self._feasibility, self.problem.constraints, self.result._multipliers)
        return list(filter(None, found))

    def excess(self, errors: Array | float, sizes: Iterable[Array | float]) -> float | None:
        """The largest relative error, unless the sum of ``sizes`` explains them all."""
        total = 0.0 * np.nan_to_num(errors)
        pending = iter(sizes)
        while not np.all(errors <= self.rtol * total + self.atol):
            if (more := next(pending, None)) is None:
                with np.errstate(over="ignore"):
                    return float(np.max(errors / np.maximum(total, np.finfo(float).tiny)))
            total = total + np.nan_to_num(more, nan=0.0, posinf=0.0)
        return None

    def measured(self, constraint_gradient: Array | None = None) -> dict[str, float]:
        """The residuals in the methods' own norms, whatever the method has reported of them."""
        work = self.work
        if work.measured and not self.ranks.any(work.measured[0] != self.z):
            return work.measured[1]
        before = work.measured
        found = work.residuals(work.model.linearise(self.z), constraint_gradient)
        work.measured = before  # this call may have lacked the multipliers
        return found

    def _moved(self, part: slice, change: Array) -> Array:
        z = self.z.copy()
        z[part] += change
        return z

    def _randomly_signed(self, values: Array) -> Array:
        """Under random signs the terms of a sum cannot cancel."""
        return values * self.random.choice([-1.0, 1.0], values.size)

    def _at_peaks(self, part: slice) -> Array:
        """Each field at the largest size that it had during the solve."""
        return np.repeat(self.peaks, [f.stop - f.start for f in self.fields])[part]

    def _sums(self, values: Array) -> Array:
        return np.array([self.ranks.sum(np.abs(values[f])) for f in self.model.state_fields])

    def _maxima(self, values: Array) -> Array:
        return np.array([self.ranks.max(np.abs(values[f])) for f in self.model.state_fields])

    def _place(self, badness: Array) -> str:
        return self.reference.place(partial(place, self.model.space), np.abs(badness))

    def _boundary_values(self) -> str:
        if not self.problem.bcs:
            return ""
        misfit = self.reference.boundary_misfit(self.z)
        misfit[np.isnan(misfit)] = np.inf

        def sizes() -> Iterator[Array]:
            share = 1 + plain.boundary_accuracy(self.problem) / self.rtol
            yield share * self._maxima(self.z)
            yield VANISHED * np.array(self.peaks[: len(self.model.state_fields)])

        if self.excess(worst := self._maxima(misfit), sizes()) is None:
            return ""
        return f"the state misses its boundary values by {max(worst):.3g} {self._place(misfit)}"

    def _equation(self) -> str:
        reference, residual, z = self.reference, self.residual, self.z
        y, u = self.layout.y, self.layout.u
        error = reference.significant(residual)

        def terms(part: slice, change: Array) -> Array:
            changed = reference.residual(self._moved(part, STEP * change))
            return self._sums((changed - residual) * reference.free) / STEP

        def sizes() -> Iterator[Array]:
            yield self._sums(residual * ~reference.free)  # the flux through the Dirichlet boundary
            yield terms(y, -z[y])
            yield terms(u, -z[u])
            # Where the terms cancel, as for a harmonic state, the operator's own count: times h²,
            # which makes those of a second-order one independent of the mesh.
            h2 = self.model.nodes ** (-2 / self.problem.mesh.topological_dimension)
            yield (h2 + ROUNDING / self.rtol) * terms(y, self._randomly_signed(z[y]))
            yield VANISHED * terms(y, self._randomly_signed(self._at_peaks(y)))
            yield VANISHED * terms(u, self._at_peaks(u))

        if (excess := self.excess(self._sums(error), sizes())) is None:
            return ""
        # The methods' norm knows more scales, as of a pressure's rows. If it accepts the solver's
        # residual, Firedrake's need only be the same.
        if self.measured()["state"] <= SLACK * self.work.goal:
            difference = reference.significant(residual - self.point.residual[self.layout.p])
            if self.excess(self._sums(difference), sizes()) is None:
                return ""
        return (
            f"the residual of pde is {excess:.3g} times the size of its terms, and is largest "
            f"{self._place(error)}"
        )

    def _objective(self, claimed: float) -> str:
        x = self.layout.x

        def sizes() -> Iterator[float]:
            yield max(abs(self.result.objective), abs(self.point.cost)) * LEAST_RTOL / self.rtol
            for _ in range(2):
                moved = self._moved(x, COST_STEP * self._randomly_signed(self.z[x]))
                yield abs(self.reference.cost(moved) - self.cost) / self.rtol

        if self.excess(abs(claimed - self.cost), sizes()) is None:
            return ""
        return f"the cost is {self.cost:.10g}, where the solver had {claimed:.10g}"

    def _feasibility(self, constraint: Constraint, multiplier: Multiplier) -> str:
        if self.relaxed and multiplier.control is None:
            return ""
        own = self.constrained[constraint]
        values = self.bounded[constraint]
        if isinstance(constraint, NormBound):
            values = np.linalg.norm(values, axis=2, keepdims=True)
        if words := self._judged(constraint, "is violated by", _violation(own, values)):
            return words
        if multiplier.control is None or multiplier.lower is not None:
            return ""  # only a control's gradient gives a multiplier that vanishes off its bound
        slack = _slack(own, values, multiplier.net)
        return self._judged(constraint, "has a multiplier where it is inactive by", slack)

    def _judged(self, constraint: Constraint, words: str, errors: Array) -> str:
        worst = max(self.ranks.max(errors), 0.0)
        if self.excess(worst, self._sizes_of(constraint)) is None:
            return ""
        where = self.constrained[constraint].place(errors)
        return f"{constraint} {words} {worst:.3g} {where}".rstrip()

    def _sizes_of(self, constraint: Constraint) -> Iterator[float]:
        """The sizes of the terms of a constraint's values."""
        evaluate = self.constrained[constraint].values
        values = self.bounded[constraint]
        yield self.ranks.max(np.abs(values))
        # Random signs shrink a sum by the root of its number of terms.
        count = self.ranks.sum(self.layout.states) if isinstance(constraint, IntegralBounds) else 1
        for part in (self.layout.y, self.layout.u):
            present = np.abs(self.z[part])
            for change, factor in (
                (present, 1.0),
                (self._randomly_signed(present), count**0.5),
                (self._at_peaks(part), FADED),
            ):
                changed = evaluate(self._moved(part, STEP * change))
                yield factor * self.ranks.max(np.abs(changed - values)) / STEP


def _violation(constrained: Constrained, values: Array) -> Array:
    with np.errstate(invalid="ignore"):
        violation = np.clip(values, constrained.lower, constrained.upper)
        violation -= values
    np.abs(violation, out=violation)
    violation[np.isnan(violation)] = np.inf
    np.copyto(violation, 0.0, where=~constrained.region)
    return violation


def _slack(constrained: Constrained, values: Array, net: fd.Function | Trajectory) -> Array:
    """How far a control is from the bounds that are said to hold it; if shared, at the least."""
    signs = (net.entries if isinstance(net, Trajectory) else view(net)[:, None])[..., None]
    own = signs.shape[1]  # the control's columns, which repeat in each case
    signs = np.tile(signs, (1, values.shape[1] // own, 1))
    slack = np.zeros(values.shape)
    np.subtract(constrained.upper, values, out=slack, where=signs > 0)
    np.subtract(values, constrained.lower, out=slack, where=signs < 0)
    sharing = slack.reshape(len(slack), values.shape[1] // own, own)
    sharing[:] = sharing.min(axis=1, keepdims=True)
    return slack
