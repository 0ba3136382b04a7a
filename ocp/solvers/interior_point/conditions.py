"""The perturbed optimality conditions ``F_μ(w) = 0``: their residual, Newton step and maps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...discrete.model import Point
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.matrices import Diagonal
from ...linalg.algebra.vectors import Array
from ...linalg.newton import ACCURACY, MOST_STEPS
from ..core.penalty import constraint_gradient
from ..core.step import Multipliers
from ..core.workspace import FLAT, Workspace
from .pointwise import Bounded, centre_kink, project, smooth, smooth_sparse

SWEEPS = 1000  # of Gauss–Seidel on the few integrals' multipliers, which may be nearly dependent
WIDTH = 0.1  # γ of the wide neighbourhood
CAP = 1e3  # its μ₋∞, over μ₀


@dataclass(frozen=True)
class Iterate:
    point: Point
    box: Bounded  # the free controls
    kink: Bounded  # the multipliers of L1 terms, which lie in a box of their own
    multipliers: Array  # the multipliers of the integral constraints
    values: Array  # and their values
    constraint_gradient: Array | None  # what they add to the Lagrangian's gradient
    gradient: Array  # ℓ_u of the free controls, as a function


@dataclass(frozen=True)
class Direction:
    z: Array
    kink: Array
    multipliers: Array


class Conditions:
    """``size`` is the typical size of each control, and ``mu0 / size`` that of ``ℓ_u``."""

    def __init__(self, work: Workspace, size: Array, mu0: float) -> None:
        self.work = work
        self.model = work.model
        self.layout = work.layout
        self.ranks = work.ranks
        box = work.box
        self.free = box.free
        self.mu0 = mu0
        self.a, self.b, self.mass, self.size = (
            x[box.free] for x in (box.lower, box.upper, box.mass, size)
        )
        self.beta = box.l1[box.free] / self.mass
        self.sparse = self.beta > 0
        self.volume = self.ranks.sum(self.mass) or 1.0
        self._caps = [
            2 * CAP * mu0 / self.ranks.min(w) for w in (self.b - self.a, 2 * self.beta[self.sparse])
        ]
        self._compliance = np.zeros(len(self.model.constraints))

    def by_constraint(self, multipliers: Array) -> Multipliers:
        return dict(zip(self.model.constraints, multipliers[:, None], strict=True))

    def at(self, z: Array, box: Bounded, kink: Bounded, multipliers: Array) -> Iterate:
        u = z[self.layout.u].copy()
        u[self.free] = box.u
        point = self.model.linearise(self.model.with_control(z, self.work.box.clip(u)))
        constraints = self.model.constraints
        values = np.array([constraint.values(point.z)[0] for constraint in constraints])
        by_constraint = self.by_constraint(multipliers)
        point = point.with_multipliers(by_constraint)
        added = constraint_gradient(by_constraint)
        gradient = self.work.gradient(point, added)[self.free] / self.mass
        return Iterate(point, box, kink, multipliers, values, added, gradient)

    def centred(self, z: Array, mu: float, multipliers: Array) -> Iterate:
        """``z``, whose control is strictly inside its bounds, with central multipliers."""
        u = z[self.layout.u][self.free]
        box = Bounded.central(u, u - self.a, self.b - u, mu)
        return self.at(z, box, centre_kink(u[self.sparse], self.beta[self.sparse], mu), multipliers)

    def residual(self, w: Iterate, mu: float, scales: tuple[float, float]) -> float:
        """``‖F_μ‖``: L¹ norms for the equations and complementarity, L² for stationarity."""
        layout, structure, dot = self.layout, self.model.structure, self.ranks.dot
        residual = structure.reduce(
            w.point.residual + (0.0 if w.constraint_gradient is None else w.constraint_gradient)
        )
        total = self.work.equation.norm(residual[layout.p]) / scales[0]
        total += self.ranks.sum(np.abs(structure.orthogonal(residual[layout.y]))) / scales[1]
        stationarity = w.gradient + w.box.zb - w.box.za
        defect = w.box.defect(mu)
        stationarity[self.sparse] += w.kink.u
        defect[self.sparse] += w.kink.defect(mu)
        defect[self.sparse] += self.beta[self.sparse] * np.abs(
            w.box.u[self.sparse] - w.kink.zb + w.kink.za
        )
        total += (dot(self.mass, (stationarity * self.size) ** 2) / self.volume) ** 0.5 / self.mu0
        total += dot(self.mass, defect) / self.volume / self.mu0 + self.infeasibility(w)
        return total if np.isfinite(total) else np.inf

    def complementarity(self, w: Iterate) -> float:
        """The mean of ``da·za + db·zb``."""
        return self.ranks.dot(self.mass, w.box.defect(0.0)) / self.volume

    def infeasibility(self, w: Iterate) -> float:
        """The relative defect of the integral constraints' complementarity."""
        worst = 0.0
        for constraint, value, reach in zip(
            self.model.constraints, w.values[:, None], self._compliance * w.multipliers, strict=True
        ):
            defect = abs(float((reach - constraint.excess(value + reach))[0]))
            worst = max(worst, defect / (constraint.extent(value) or 1.0))
        return worst

    def factor(self, w: Iterate) -> bool:
        """Factor the Newton matrix, multipliers eliminated. The result is its convexity."""
        curvature = w.box.curvature
        curvature[self.sparse] += 1 / w.kink.curvature
        Du = np.zeros(self.layout.controls)
        Du[self.free] = self.mass * curvature
        return self.work.factor(w.point, self.free, Curvature(), Du)

    def direction(self, w: Iterate, mu: float, rtol: float) -> Direction:
        """The primal-dual Newton step (5.1). ``factor`` comes first."""
        work, sparse = self.work, self.sparse
        of_kink = 1 / w.kink.curvature
        lag = w.box.u[sparse] - w.kink.barrier(mu)
        slope = w.box.barrier(mu)
        slope[sparse] += w.kink.u + of_kink * lag
        rhs = -w.point.residual - (0.0 if w.constraint_gradient is None else w.constraint_gradient)
        rhs[self.layout.u][self.free] -= self.mass * slope
        d, multipliers = self._meet_integrals(w, work.system.solve(rhs, rtol), rtol)
        return Direction(
            d, of_kink * (lag + d[self.layout.u][self.free][sparse]), multipliers - w.multipliers
        )

    def _meet_integrals(self, w: Iterate, d: Array, rtol: float) -> tuple[Array, Array]:
        """Solve the step's small complementarity problem for the integral constraints."""
        constraints = self.model.constraints
        multipliers = w.multipliers.copy()
        if not constraints:
            return d, multipliers
        responses = [
            self.work.system.solve(constraint.derivative_transpose(np.ones(1)), rtol)
            for constraint in constraints
        ]
        schur = np.array(
            [[constraint.derivative(r)[0] for r in responses] for constraint in constraints]
        )
        values = w.values + [constraint.derivative(d)[0] for constraint in constraints]
        self._compliance = np.maximum(schur.diagonal(), 0)
        for _ in range(SWEEPS if len(constraints) > 1 else 1):
            for k in np.flatnonzero(self._compliance):
                unconstrained = (
                    values[k]
                    - schur[k] @ (multipliers - w.multipliers)
                    + schur[k, k] * multipliers[k]
                )
                multipliers[k] = constraints[k].excess(np.array([unconstrained]))[0] / schur[k, k]
        return d - (multipliers - w.multipliers) @ np.array(responses), multipliers

    def projected(self, w: Iterate, d: Direction, mu: float, t: float) -> Iterate:
        box = w.box.moved(d.z[self.layout.u][self.free], mu, t)
        box = project(box, self.a, self.b, WIDTH * mu, self._caps[0], self.size**2 / self.mu0)
        beta = self.beta[self.sparse]
        kink = project(
            w.kink.moved(d.kink, mu, t),
            -beta,
            beta,
            WIDTH * mu,
            self._caps[1],
            beta / self.size[self.sparse],
        )
        return self.at(w.point.z + t * d.z, box, kink, w.multipliers + t * d.multipliers)

    def smoothed(self, w: Iterate, d: Direction, mu: float, t: float) -> Iterate:
        z = w.point.z + t * d.z
        multipliers = w.multipliers + t * d.multipliers
        return self.smooth(z, mu, multipliers, w)

    def smooth(self, z: Array, mu: float, multipliers: Array, like: Iterate) -> Iterate:
        """Q_μ. Of ``ℓ_u = β(u) + g`` the pointwise part ``β`` is the lumped control Hessian's.

        If that depends on the control, the pointwise equation is solved by Newton's method.
        """
        u = z[self.layout.u][self.free]
        model = self.model
        inside = np.clip(u, self.a, self.b)
        w = self.at(z, Bounded(inside, *list(vars(like.box).values())[1:]), like.kink, multipliers)
        for _ in range(MOST_STEPS):
            c = self.work.curvature(w.point, FLAT)[self.free] / self.mass
            old = w.box.u
            pointwise = isinstance(w.point.blocks.Luu, Diagonal)
            if self.work.box.sparse:
                box = smooth_sparse(w.gradient - c * old, c, self.a, self.b, self.beta, mu)
            else:
                box = smooth(w.gradient - c * old, c, self.a, self.b, mu)
            w = self.at(
                z, box, centre_kink(box.u[self.sparse], self.beta[self.sparse], mu), multipliers
            )
            if not (model.nonlinear_in_control and pointwise):
                break
            if not self.ranks.max(np.abs(box.u - old) / (self.size + np.abs(old))) > ACCURACY**0.5:
                break
        return w
