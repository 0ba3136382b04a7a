"""What a method works with on one mesh."""

from __future__ import annotations

from contextlib import suppress
from typing import Any
from weakref import proxy

import numpy as np

from ...discrete.model import Model, Point
from ...discrete.residuals import ResidualNorms
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.matrices import Diagonal
from ...linalg.algebra.vectors import EPS, Array
from ...linalg.direct.inverses import LinearSolveError
from ...linalg.kkt.system import NewtonSystem
from .method import Failure, Step

FLAT = 1e-8  # the curvature lent to controls that have none, over the reduced Hessian's


class Workspace:
    """The discrete problem, its Newton system and its norms, with operations built on them.

    ``path`` holds the numbers that a coarser mesh or an earlier solve ended with. ``warm`` says
    whether the start came with an adjoint, and ``forces`` holds its multipliers, if known.
    """

    def __init__(self, model: Model, system: NewtonSystem, rtol: float, atol: float) -> None:
        self.model = model
        self.system: NewtonSystem = proxy(system)  # its level alone decides when it is freed
        self.layout, self.ranks, self.box = model.layout, model.ranks, model.box
        self.rtol = self.goal = max(rtol, 1e-15)  # on a coarse mesh only goal is the user's
        self.norms = ResidualNorms(model, atol / self.rtol)
        self.path: dict[str, Any] = {}
        self.multipliers: dict[Any, Array] = {}
        self.warm = False
        self.final = True  # false on the coarse meshes of nested iteration
        self._reduced: Array | None = None

    def check_start(self, point: Point) -> None:
        if not np.isfinite(point.cost + self.ranks.sum(point.residual)):
            raise Failure(
                "the cost or the equation is NaN or infinite at the start; check the data"
            )

    def gradient(self, point: Point, force: Array | None = None) -> Array:
        """The Lagrangian's derivative with respect to the controls."""
        residual = point.residual if force is None else point.residual + force
        lift = self.model.structure.lift
        own = residual[self.layout.u]
        return own if lift.is_zero else own + lift.mult_transpose(residual[self.layout.y])

    def reduced_curvature(self, point: Point) -> Array:
        """A diagonal of the size of the reduced Hessian's top, apart from the control's own cost.

        It is the curvature that a constant change of each control meets through the state.
        """
        if self._reduced is not None:
            return self._reduced
        layout, box, ranks, blocks = self.layout, self.box, self.ranks, self.model.blocks()
        self.system.factor(blocks, np.zeros(layout.controls, bool))
        result, known = box.mass.copy(), True
        for span in box.spans:
            move = np.zeros(layout.controls)
            move[span] = box.used[span] * (1 + ranks.random(move[span].size) / 4)
            dy = np.abs(self.system.solve(np.zeros(layout.size), 1e-2, move)[layout.y])
            volume = ranks.dot(box.mass, move)
            value = abs(ranks.dot(dy, blocks.Lyy @ dy)) / volume
            if not value > 0:  # a cost that is linear in the state: compare slope and size
                room = np.where(np.isfinite(box.upper - box.lower), box.upper - box.lower, 0)
                size = ranks.dot(box.mass * move, room + np.abs(point.z[layout.u])) / volume
                slope = ranks.dot(np.abs(point.gradient[layout.y]), dy) / volume
                slope += ranks.dot(np.abs(point.gradient[layout.u]) + box.l1, move) / volume
                value, known = (slope or 1.0) / (size or 1.0), False
            result[span] *= value
        if self.model.affine or known:
            self._reduced = result
        return result

    def stiffness(self, point: Point) -> tuple[Array, Array | None]:
        """The pointwise control Hessian, made positive, and the diagonal that this added."""
        own, used = self.norms.stiffness(), self.box.used
        if not self.ranks.any(flat := used & (own <= 0)):
            return np.where(used, own, 1.0), None
        regularisation = flat * FLAT * self.reduced_curvature(point)
        return np.where(used, own + regularisation, 1.0), regularisation

    def control_residual(self, point: Point, gradient: Array, noise: Array | None = None) -> float:
        stiffness, regularisation = self.stiffness(point)
        stiffness = stiffness if regularisation is None else stiffness + 100 * regularisation
        return self.norms.control(point, gradient, stiffness, noise)

    def residuals(
        self, point: Point, force: Array | None = None, noise: Array | None = None
    ) -> dict[str, float]:
        """The relative KKT residuals at the point where the model is."""
        control = self.control_residual(point, self.gradient(point, force), noise)
        return self.norms.equations(point, force, noise) | {"control": control}

    def step(self, point: Point, **columns: Any) -> Step:
        """The ``Step`` for a problem without state constraints."""
        return Step(point.z, point.cost, self.residuals(point), columns)

    def factor_convex(
        self, point: Point, free: Array, extra: Curvature, Du: Array | None, shift: float = 0.0
    ) -> float:
        """Factor the Newton matrix, adding to its Hessian's diagonal until it is convex.

        The result is how much was added, relative to the Hessian's size; ``shift`` is the first
        amount to try after none. The state needs its share where the equation is near singular,
        since it then moves without the control.
        """
        blocks, added, diagonal, more = self.model.blocks(), 0.0, Du, extra
        while True:
            self.system.factor(more.added_to(blocks), free, None, diagonal, more.terms, more.direct)
            if self.system.convex():
                return added
            added = 4 * added or shift or 1e-2
            if added > 1e20:
                raise Failure("no regularisation makes the Newton matrix convex")
            own = blocks.Luu.diagonal()
            diagonal = np.where(own < 0, -added * own, 0.0) + (0.0 if Du is None else Du)
            if not (self.model.affine and blocks.Lyu.is_zero and added <= 4):
                diagonal += min(added, 1.0) * added * 1e-2 * self.reduced_curvature(point)
            bent = np.maximum(-blocks.Lyy.diagonal(), 0) + 0.1 * np.abs(blocks.Lyy.diagonal())
            more = extra + Curvature(Diagonal(self.ranks, added * bent))

    def trusted_length(self, point: Point, d: Array, energy: float | None, t: float = 1.0) -> float:
        """The first of ``t, t/2, …`` at which the nonlinear terms do not outweigh the model.

        The equation's remainder is compared with the terms of its linearisation, and the
        Lagrangian's with ``energy``, the step's ``dᵀWd``. Both tests are free of units, and
        pass for full steps near a solution. The model is left at an unspecified point.
        """
        model, layout, ranks = self.model, self.layout, self.ranks
        if model.quadratic:
            return t
        blocks, keep = model.blocks(), ~model.structure.dirichlet
        c, p = point.residual[layout.p], point.z[layout.p]
        Ady, Bdu = blocks.A @ d[layout.y], blocks.B @ d[layout.u]
        linear = ranks.dot(keep, np.abs(c) + np.abs(Ady) + np.abs(Bdu))
        noise = 1e-7 * ranks.dot(keep, np.abs(point.Ay) + np.abs(point.Bu))
        noise += 1e3 * EPS * ranks.dot(np.abs(blocks.A.diagonal()), np.abs(point.z[layout.y]))
        slope, bend = ranks.dot(point.gradient, d), ranks.dot(d, blocks.hessian(layout, d))
        while t > 1e-14:
            cost, trial = model.evaluate(point.z + t * d)
            with np.errstate(all="ignore"):
                rest = keep * (trial - c - t * (Ady + Bdu))
                error = ranks.sum(np.abs(rest))
                excess = cost - point.cost - t * slope - t * t * bend / 2 + ranks.dot(p, rest)
            allowed = np.inf if energy is None else 0.2 * t * (abs(energy) + abs(slope))
            allowed += 1e-11 * abs(point.cost) + 1e-5 * ranks.max(np.abs(p)) * noise
            if error <= 0.5 * t * linear + noise and excess <= allowed and np.isfinite(cost):
                return t
            t /= 2
        raise Failure("no step along the Newton direction is acceptable; try another start")

    def equilibrate(
        self, z: Array, penalty: Any = None, rtol: float = 1e-9, strict: bool = True
    ) -> Point:
        """Solve the state and adjoint equations for the control in ``z``.

        A nonlinear equation need not have a solution for every control. Unless ``strict``, the
        start is then returned as it is.
        """
        layout, held = self.layout, np.zeros(self.layout.controls, bool)
        start = z = self.model.with_control(z, z[layout.u])
        with suppress(Failure, LinearSolveError):
            for _ in range(100 if strict else 10):
                point = self.model.linearise(z)
                force, noise, extra = penalty(point) if penalty else (None, None, Curvature())
                error = max(self.norms.equations(point, force, noise).values())
                if error <= rtol:
                    return point
                self.system.factor(
                    extra.added_to(self.model.blocks()), held, None, None, extra.terms, extra.direct
                )
                rhs = point.residual if force is None else point.residual + force
                d = self.system.solve(-rhs, min(max(0.1 * rtol / error, 1e-11), 1e-2))
                z = z + self.trusted_length(point, d, None) * d
        if strict:
            raise Failure(
                "the state equation could not be solved for this control; try another start"
            )
        return self.model.linearise(start)
