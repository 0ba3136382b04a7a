"""Algorithms PDPF and PDPFS of Ulbrich and Ulbrich: the step size and the update of μ."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.vectors import Array
from ...linalg.errors import LinearSolveError
from ...linalg.newton import ACCURACY, backtrack
from ..core.failures import Abandoned, Stalled
from ..core.lanczos import LOOSE, TIGHT
from ..core.penalty import AMPLY, Term
from ..core.step import Step, Steps
from ..core.workspace import FLAT, Workspace
from ..descent.iteration import PrimalDual
from ..globalisation.line_search import ROUNDING, TRUSTED, LineSearch, Trial
from ..globalisation.start import equilibrated
from ..safeguard.algorithm import Algorithm
from .conditions import Conditions, Direction, Iterate

ENVELOPE = 0.3  # C₀
SIGMA = 0.1  # the factor for μ after a full step, until the superlinear one is smaller
SHORTEST_SMOOTHED = 0.25  # 2 to the power −j_max
SHORTEST_PROJECTED = 1e-3  # at a kink of P_μ no short step need descend
FORCING = 1e-2  # the Krylov tolerance over the residual; a looser one delays the fall of μ
PATIENCE = 20  # steps without a new least μ, after which the steps are abandoned
LEAST_MU = 1e-60  # over μ₀; below it the squares of the distances underflow
LAG = 1e-3  # of the mean product that P_μ leaves; a smaller μ runs away from the iterate
LAGGING = 5  # steps at one μ, after which it has run ahead of the iterate
RETREAT = 100.0  # the factor by which it then rises again


class Restored(NamedTuple):
    """A point on the Newton step, after Q_μ or P_μ."""

    residual: float
    w: Iterate
    length: float
    kind: str


class CentralPath(Algorithm):
    def steps(self, z: Array) -> Steps:
        work = self.work
        # The smoothing, and the start in the middle of the bounds, need a fixed operator.
        self.require_predictable(z, warm=False)
        w, mu = self._start(z)  # Step 1
        work.check_start(w.point)
        self._allowed = self._envelope(mu)
        error = 1.0
        least = mu
        idle = 0
        while idle < PATIENCE or not self.safeguard:
            try:  # Step 2: the Newton system, the step size, and Q_μ or P_μ
                found = self._search(w, self._direction(w, mu, error), mu)
            except (Stalled, LinearSolveError) as failure:
                raise Abandoned(str(failure), z) from None
            w = found.w
            step = self._report(w, mu, step=found.length, kind=found.kind)
            yield step
            error = max(step.residuals.values())
            if error <= work.rtol:
                work.require_minimum(w.point, Curvature(), w.constraint_gradient)
                return step
            if found.length < 1 and mu >= work.path.get("mu", np.inf):
                raise Stalled("the μ that came with the start is too small")
            mu = self._next_mu(mu, found)  # Step 3
            idle = 0 if mu < least else idle + 1
            least = min(least, mu)
        raise Abandoned("μ no longer falls", z)

    def __init__(self, work: Workspace, safeguard: bool, smoothing: bool) -> None:
        super().__init__(work, safeguard)
        self.smoothing = smoothing
        self.layout, self.ranks, self.box = work.layout, work.ranks, work.box
        self.sizes: list[float] = []
        self._rounding = ROUNDING / work.norms.h2 + ACCURACY  # of the residual
        self._spent = 0  # steps at the present μ

    def descent(self, z: Array) -> PrimalDual:
        def describe(step: Step, _: Sequence[Term]) -> None:
            step.columns = {"mu": descent.centring.mu, "kind": "descent", **step.columns}

        descent = PrimalDual(self.work, z, describe=describe)
        return descent

    def _envelope(self, mu: float) -> float:
        """``C₀ ∛μ``: the residual below which μ may fall."""
        return max(ENVELOPE * (mu / self.conditions.mu0) ** (1 / 3), self._rounding)

    def _next_mu(self, mu: float, last: Restored) -> float:
        mu0, t = self.conditions.mu0, last.length
        self._allowed = max((1 - t / 2) * self._allowed, self._rounding)
        self._spent += 1
        if last.residual <= max(self._envelope(mu) / 2, self._rounding):
            self._allowed = self._envelope(mu)
            self._spent = 0
            sigma = min(SIGMA, (mu / mu0) ** (1 / 4)) if t == 1 else 0.5
            lag = LAG * self.conditions.complementarity(last.w) if last.kind == "projected" else 0.0
            return min(max(sigma * mu, lag, LEAST_MU * mu0), mu)
        if mu < mu0 and (t < TRUSTED or self._spent > LAGGING):
            mu = min(RETREAT * mu, mu0)
            self._allowed = self._envelope(mu)
            self._spent = 0
        return mu

    def _direction(self, w: Iterate, mu: float, error: float) -> Direction:
        convex = self.conditions.factor(w)
        if self.safeguard and not convex:
            raise Stalled("the Newton matrix is not convex")
        forcing = min(max(AMPLY * self.work.rtol / error, FORCING * error), LOOSE)
        if self.work.model.constraints or self._spent > 1:
            forcing = TIGHT
        d = self.conditions.direction(w, mu, forcing)
        if self.safeguard and self.work.has_met_negative_curvature():
            raise Stalled("the Newton step meets negative curvature")
        return d

    def _search(self, w: Iterate, d: Direction, mu: float) -> Restored:
        """The longest step that the residual accepts: smoothed if possible, else projected."""
        conditions = self.conditions
        scales = self._scales(w, d)
        now = conditions.residual(w, mu, scales)
        longest = 1.0
        if self.safeguard and not self.work.model.quadratic:
            if (passed := self._tested(w, d, mu)) is None:
                raise Stalled("the line search refuses the step")
            longest = passed.length
            d = replace(d, z=(passed.z - w.point.z) / longest)
        maps = {"smoothed": conditions.smoothed, "projected": conditions.projected}
        refused: list[tuple[float, str, float]] = []

        def restored(kind: str, t: float) -> Restored:
            trial = maps[kind](w, d, mu, t)
            return Restored(conditions.residual(trial, mu, scales), trial, t, kind)

        def attempt(kind: str, t: float) -> Restored | None:
            found = restored(kind, t)
            enough = max((1 - AMPLY * t) * now, (1 - t / 2) * self._allowed, self._rounding)
            if found.residual < enough:
                return found
            if t >= TRUSTED * longest:
                refused.append((found.residual, kind, t))
            return None

        for kind, shortest in (("smoothed", SHORTEST_SMOOTHED), ("projected", SHORTEST_PROJECTED)):
            if kind == "smoothed" and not self.smoothing:
                continue
            if found := backtrack(partial(attempt, kind), longest, shortest * longest):
                return found
        residual, kind, t = min(refused)  # the least bad long step gets past a kink
        if not np.isfinite(residual):
            raise Stalled("the forms are undefined all along the step")
        return restored(kind, t)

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
        return search.descend(merit, -search.energy, 1.0, TRUSTED)

    def _scales(self, w: Iterate, d: Direction) -> tuple[float, float]:
        """The sizes of the state and adjoint equations' terms, before and after the step."""
        layout = self.layout
        keep = ~self.work.model.structure.dirichlet
        point = w.point
        blocks = point.blocks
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
        work = self.work
        box = self.box
        ranks = self.ranks
        u = self.box.clip(z[self.layout.u])
        mass = box.mass * box.free
        width = box.upper - box.lower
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
