"""Algorithms PDPF and PDPFS: the start, the step size and the update of μ."""

from __future__ import annotations

import numpy as np

from ...linalg.algebra.vectors import EPS, Array
from ..core.method import Failure, Step, Steps
from ..core.workspace import Workspace
from ..driver.outcome import bound_multipliers
from ..globalisation.divergence import Divergence
from .conditions import Conditions, Direction, Iterate

ENVELOPE = 0.3  # C₀
SMOOTHED_TRIALS = 3  # j_max + 1


class CentralPath:
    def __init__(self, work: Workspace, smoothing: bool) -> None:
        self.work, self.smoothing = work, smoothing
        self.layout, self.ranks, self.box = work.layout, work.ranks, work.box
        self.sizes: list[float] = []
        self._rounding = 1e-11 + 500 * EPS / work.norms.h2  # of the residual

    def _sizes(self, z: Array) -> tuple[list[float], float, Array]:
        """Each control's typical size, μ₀, and ``z`` moved that far inside the bounds."""
        work, box, ranks, u = self.work, self.box, self.ranks, self.box.clip(z[self.layout.u])
        mass, width = box.mass * box.free, box.upper - box.lower
        point = work.model.linearise(work.model.with_control(z, u))
        if not work.warm:
            point = work.equilibrate(point.z, rtol=1e-2, strict=False)
        slope = (np.abs(work.gradient(point)) + box.l1) / box.mass
        stiffness = (work.stiffness(point)[0] + work.reduced_curvature(point)) / box.mass
        sizes: list[float] = []
        size = np.empty(u.size)
        for span in box.spans:
            reach = np.minimum(np.abs(u) + slope / stiffness, width)[span]
            sizes.append(ranks.dot(mass[span], reach) / (ranks.sum(mass[span]) or 1) or 1.0)
            size[span] = sizes[-1]
        margin = np.minimum(size, width / 2) * box.free
        mu = ranks.dot(mass, (slope + stiffness * margin) * margin) / (ranks.sum(mass) or 1)
        inside = np.where(box.free, np.clip(u, box.lower + margin, box.upper - margin), u)
        return sizes, mu or 1.0, work.model.with_control(point.z, inside)

    def _start(self, z: Array) -> tuple[Iterate, float]:
        work, path = self.work, self.work.path
        multipliers = np.array(
            [work.multipliers.get(constraint, [0.0])[0] for constraint in work.model.constraints]
        )
        resumed = "mu" in path
        self.sizes, mu0, inside = (path["sizes"], path["mu0"], z) if resumed else self._sizes(z)
        size = np.repeat(self.sizes, [span.stop - span.start for span in self.box.spans])
        self.conditions = conditions = Conditions(work, size, mu0)
        if not resumed:
            return conditions.centred(inside, mu0, multipliers), mu0
        with np.errstate(divide="ignore"):  # the start may touch its bounds until it is smoothed
            touching = conditions.centred(
                work.model.with_control(z, self.box.clip(z[self.layout.u])), path["mu"], multipliers
            )
        return conditions.smooth(z, path["mu"], multipliers, touching), path["mu"]

    def _envelope(self, mu: float) -> float:
        """``C₀ ∛μ``: the residual below which μ may fall."""
        return max(ENVELOPE * (mu / self.conditions.mu0) ** (1 / 3), self._rounding)

    def follow(self, z: Array) -> Steps:
        work, divergence = self.work, Divergence(self.work)
        w, mu = self._start(z)
        conditions, error, caution = self.conditions, 1.0, 1.0
        work.check_start(w.point)
        allowed, spent = self._envelope(mu), 0
        while True:
            forcing = min(max(0.1 * work.rtol / error, 1e-2 * error), 1e-3)
            d = conditions.direction(
                w, mu, 1e-8 if work.model.constraints or spent > 1 else forcing
            )
            w, t, kind, residual = self._search(w, d, mu, allowed)
            step = self._report(w, mu, step=t, kind=kind)
            yield step
            divergence.watch(w.point, conditions.convex)
            error = max(step.residuals.values())
            self._watch_integrals(w)
            if error <= work.rtol:
                if not conditions.convex:
                    divergence.saddle()
                return step
            if "mu" in work.path and t < 1 and mu >= work.path["mu"]:
                work.path = {}  # the μ that came with the start is too small for this problem
                return (yield from self.follow(z))
            allowed, spent = max((1 - t / 2) * allowed, self._rounding), spent + 1
            if residual <= max(self._envelope(mu) / 2, self._rounding):
                sigma = (min(0.1, (mu / conditions.mu0) ** 0.25) if t == 1 else 0.5) ** caution
                allowed, spent = self._envelope(mu), 0
                mu = min(
                    max(
                        sigma * mu,
                        1e-3 * conditions.complementarity(w) if kind == "projected" else 0.0,
                        1e-60 * conditions.mu0,
                    ),
                    mu,
                )
            elif mu < conditions.mu0 and (t < 0.1 or spent > 5):
                # μ has run ahead of the iterate, as it may after a warm start.
                mu, caution, spent = min(100 * mu, conditions.mu0), max(0.7 * caution, 0.3), 0
                allowed = self._envelope(mu)

    def _watch_integrals(self, w: Iterate) -> None:
        """A multiplier that dwarfs the cost, and still does not move its integral, never will."""
        for constraint, force, value in zip(
            self.work.model.constraints, w.multipliers, w.values[:, None], strict=True
        ):
            excess = constraint.excess(value)
            if abs(force * excess[0]) > 1e12 * self.conditions.mu0 * self.conditions.volume:
                raise Failure(
                    f"the problem looks infeasible: {constraint.declaration} stays violated by "
                    f"{abs(excess[0]):.3g} {constraint.place(excess)}. Relax it, or widen the "
                    "bounds"
                )

    def _scales(self, w: Iterate, d: Direction) -> tuple[float, float]:
        """The sizes of the state and adjoint equations' terms, before and after the step."""
        layout, keep, point = self.layout, ~self.work.model.structure.dirichlet, w.point
        blocks = self.work.model.blocks()
        state = [point.Ay, point.Bu, point.residual[layout.p], blocks.A @ d.z[layout.y]]
        adjoint = [
            point.gradient[layout.y],
            point.residual[layout.y],
            blocks.A.mult_transpose(d.z[layout.p]),
        ]
        floors = self.work.norms.floors(point)
        a, b = (
            sum(self.ranks.dot(keep, np.abs(term)) for term in terms) for terms in (state, adjoint)
        )
        return a + floors[0] or 1.0, b + floors[1] or 1.0

    def _search(
        self, w: Iterate, d: Direction, mu: float, allowed: float
    ) -> tuple[Iterate, float, str, float]:
        """The longest step that the residual accepts: smoothed if possible, else projected."""
        conditions, scales = self.conditions, self._scales(w, d)
        now = conditions.residual(w, mu, scales)
        longest = (
            self.work.trusted_length(w.point, d.z, self.work.system.curvature(d.z))
            if not self.work.model.affine or not conditions.convex
            else 1.0
        )
        if not conditions.convex:  # the residual is no guide to a regularised step
            trial = conditions.projected(w, d, mu, longest)
            return trial, longest, "projected", conditions.residual(trial, mu, scales)
        trials = [
            ("smoothed", conditions.smoothed, j) for j in range(SMOOTHED_TRIALS * self.smoothing)
        ]
        trials += [("projected", conditions.projected, j) for j in range(12)]
        fallback = np.inf, trials[0]
        for kind, restore, j in trials:
            t = longest / 2**j
            with np.errstate(all="ignore"):
                trial = restore(w, d, mu, t)
                residual = conditions.residual(trial, mu, scales)
            if residual < max((1 - 0.1 * t) * now, (1 - t / 2) * allowed, self._rounding):
                return trial, t, kind, residual
            if j < 4 and residual < fallback[0]:
                fallback = residual, (kind, restore, j)
        # At a kink of P_μ no short step need descend. The least bad long one gets past it.
        residual, (kind, restore, j) = fallback
        if not np.isfinite(residual):
            raise Failure("the residual is NaN or infinite along the whole Newton step")
        return restore(w, d, mu, longest / 2**j), longest / 2**j, kind, residual

    def _report(self, w: Iterate, mu: float, **columns: object) -> Step:
        work, conditions = self.work, self.conditions
        residuals = work.residuals(w.point, w.force)
        if work.model.constraints:
            residuals["violation"] = conditions.infeasibility(w)
        lower, upper = bound_multipliers(work, w.point, w.force)  # those of pinched nodes stay
        lower[self.box.free], upper[self.box.free] = w.box.za, w.box.zb
        path = {"mu": mu, "mu0": conditions.mu0, "sizes": self.sizes}
        multipliers = dict(zip(work.model.constraints, w.multipliers[:, None], strict=True))
        return Step(
            w.point.z,
            w.point.cost,
            residuals,
            {"mu": mu, **columns},
            path,
            multipliers,
            (lower, upper),
        )
