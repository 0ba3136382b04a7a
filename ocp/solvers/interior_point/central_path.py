"""Algorithms PDPF and PDPFS of Ulbrich and Ulbrich: the step size and the update of μ."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from ...linalg.algebra.vectors import EPS, Array
from ..core.step import Step
from ..core.workspace import FLAT, Workspace
from ..globalisation.line_search import LineSearch, Trial
from ..globalisation.start import equilibrated
from .conditions import Conditions, Direction, Iterate

ENVELOPE = 0.3  # C₀
SMOOTHED_TRIALS = 3  # j_max + 1
PROJECTED_TRIALS = 12
SHORTEST = 1 / 8  # of a step that the shared test must pass, or the descent takes over
PATIENCE = 20  # steps without a new least μ, after which the descent takes over
LAGGING = 5  # steps at one μ, after which it has run ahead of the iterate


class CentralPath:
    def follow(self, z: Array) -> Generator[Step, None, Step | None]:
        """None if the steps cannot be trusted: the problem is not convex here, or too nonlinear."""
        work, (w, mu) = self.work, self._start(z)
        work.check_start(w.point)
        self._allowed, error, least, idle = self._envelope(mu), 1.0, mu, 0
        while idle < PATIENCE:
            d = self.conditions.direction(w, mu, self._forcing(error))
            if d is None or (found := self._search(w, d, mu)) is None:
                return None
            w, t, kind, residual = found
            step = self._report(w, mu, step=t, kind=kind)
            yield step
            if (error := max(step.residuals.values())) <= work.rtol:
                return step
            if t < 1 and mu >= work.path.get("mu", np.inf):
                work.path = {}  # the μ that came with the start is too small for this problem
                return (yield from CentralPath(work, self.smoothing).follow(z))
            mu = self._next_mu(w, mu, t, kind, residual)
            least, idle = (mu, 0) if mu < least else (least, idle + 1)
        return None

    def __init__(self, work: Workspace, smoothing: bool) -> None:
        self.work, self.smoothing = work, smoothing
        self.layout, self.ranks, self.box = work.layout, work.ranks, work.box
        self.sizes: list[float] = []
        self._rounding = 1e-11 + 500 * EPS / work.norms.h2  # of the residual
        self._spent = 0  # steps at the present μ
        self._boldness = 1.0  # the power of σ, which falls whenever μ has had to rise

    def _envelope(self, mu: float) -> float:
        """``C₀ ∛μ``: the residual below which μ may fall."""
        return max(ENVELOPE * (mu / self.conditions.mu0) ** (1 / 3), self._rounding)

    def _next_mu(self, w: Iterate, mu: float, t: float, kind: str, residual: float) -> float:
        mu0 = self.conditions.mu0
        self._allowed = max((1 - t / 2) * self._allowed, self._rounding)
        self._spent += 1
        if residual <= max(self._envelope(mu) / 2, self._rounding):
            sigma = min(0.1, (mu / mu0) ** 0.25) if t == 1 else 0.5  # superlinear after full steps
            lag = 1e-3 * self.conditions.complementarity(w) if kind == "projected" else 0.0
            self._allowed, self._spent = self._envelope(mu), 0
            return min(max(sigma**self._boldness * mu, lag, 1e-60 * mu0), mu)
        if mu < mu0 and (t < 0.1 or self._spent > LAGGING):
            mu, self._boldness = min(100 * mu, mu0), max(0.7 * self._boldness, 0.3)
            self._allowed, self._spent = self._envelope(mu), 0
        return mu

    def _forcing(self, error: float) -> float:
        """The Krylov tolerance."""
        if self.work.model.constraints or self._spent > 1:
            return 1e-8
        return min(max(0.1 * self.work.rtol / error, 1e-2 * error), 1e-3)

    def _search(
        self, w: Iterate, d: Direction, mu: float
    ) -> tuple[Iterate, float, str, float] | None:
        """The longest step that the residual accepts: smoothed if possible, else projected."""
        conditions, scales, longest = self.conditions, self._scales(w, d), 1.0
        now = conditions.residual(w, mu, scales)
        if not self.work.model.quadratic:
            if (passed := self._tested(w, d, mu)) is None:
                return None
            d, longest = replace(d, z=(passed.z - w.point.z) / passed.length), passed.length
        trials = [
            ("smoothed", conditions.smoothed, j) for j in range(SMOOTHED_TRIALS * self.smoothing)
        ]
        trials += [("projected", conditions.projected, j) for j in range(PROJECTED_TRIALS)]
        fallback = np.inf, trials[0]
        for kind, restore, j in trials:
            t = longest / 2**j
            trial = restore(w, d, mu, t)
            residual = conditions.residual(trial, mu, scales)
            if residual < max((1 - 0.1 * t) * now, (1 - t / 2) * self._allowed, self._rounding):
                return trial, t, kind, residual
            if j < 4 and residual < fallback[0]:
                fallback = residual, (kind, restore, j)
        # At a kink of P_μ no short step need descend. The least bad long one gets past it.
        residual, (kind, restore, j) = fallback
        if not np.isfinite(residual):
            return None
        return restore(w, d, mu, longest / 2**j), longest / 2**j, kind, residual

    def _tested(self, w: Iterate, d: Direction, mu: float) -> Trial | None:
        """The shared line search. The merit function is the cost with its logarithmic barrier."""
        conditions, box, u = self.conditions, self.box, self.layout.u

        def merit(trial: Trial) -> float:
            du = (trial.z - w.point.z)[u][box.free]
            logarithms = np.log1p(du / w.box.da) + np.log1p(-du / w.box.db)
            sparsity = self.ranks.dot(box.l1, np.abs(trial.z[u]) - np.abs(w.point.z[u]))
            change = trial.change + sparsity - mu * self.ranks.dot(conditions.mass, logarithms)
            return change if np.isfinite(change) else np.finfo(float).max  # P_μ brings it back

        multipliers = conditions.by_constraint(w.multipliers)
        search = LineSearch(self.work, w.point, d.z, True, multipliers)
        return search.run(merit, -search.energy, 1.0, SHORTEST)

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

    def _start(self, z: Array) -> tuple[Iterate, float]:
        work, path = self.work, self.work.path
        multipliers = np.array([work.multipliers.get(c, [0.0])[0] for c in work.model.constraints])
        resumed = "mu" in path
        self.sizes, mu0, inside = (path["sizes"], path["mu0"], z) if resumed else self._sizes(z)
        size = np.repeat(self.sizes, [span.stop - span.start for span in self.box.spans])
        self.conditions = conditions = Conditions(work, size, mu0)
        if not resumed:
            return conditions.centred(inside, mu0, multipliers), mu0
        clipped = work.model.with_control(z, self.box.clip(z[self.layout.u]))
        with np.errstate(divide="ignore"):  # the start may touch its bounds until it is smoothed
            touching = conditions.centred(clipped, path["mu"], multipliers)
        return conditions.smooth(z, path["mu"], multipliers, touching), path["mu"]

    def _sizes(self, z: Array) -> tuple[list[float], float, Array]:
        """Each control's typical size, μ₀, and ``z`` moved that far inside the bounds."""
        work, box, ranks, u = self.work, self.box, self.ranks, self.box.clip(z[self.layout.u])
        mass, width = box.mass * box.free, box.upper - box.lower
        z = work.model.with_control(z, u)
        point = work.model.linearise(z) if work.warm else equilibrated(work, z)
        slope = (np.abs(work.gradient(point)) + box.l1) / box.mass
        curvature = (work.curvature(point, FLAT) + work.sensitivity.curvature(point)) / box.mass
        sizes: list[float] = []
        size = np.empty(u.size)
        for span in box.spans:
            reach = np.minimum(np.abs(u) + slope / curvature, width)[span]
            sizes.append(ranks.dot(mass[span], reach) / (ranks.sum(mass[span]) or 1) or 1.0)
            size[span] = sizes[-1]
        margin = np.minimum(size, width / 2) * box.free
        mu = ranks.dot(mass, (slope + curvature * margin) * margin) / (ranks.sum(mass) or 1)
        inside = np.where(box.free, np.clip(u, box.lower + margin, box.upper - margin), u)
        return sizes, mu or 1.0, work.model.with_control(point.z, inside)

    def _report(self, w: Iterate, mu: float, **columns: object) -> Step:
        work, conditions, point = self.work, self.conditions, w.point
        residuals = work.residuals(point, w.constraint_gradient)
        if work.model.constraints:
            residuals["violation"] = conditions.infeasibility(w)
        bounds = work.bound_multipliers(point, w.constraint_gradient)  # pinched nodes keep these
        bounds[0][self.box.free], bounds[1][self.box.free] = w.box.za, w.box.zb
        path = {"mu": mu, "mu0": conditions.mu0, "sizes": self.sizes}
        multipliers = conditions.by_constraint(w.multipliers)
        return Step(
            point.z, point.cost, residuals, {"mu": mu, **columns}, path, multipliers, bounds
        )
