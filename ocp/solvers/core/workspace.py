"""What a method works with on one mesh."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any
from weakref import proxy

import numpy as np

from ...discrete.convexity import is_convex
from ...discrete.model import Model, Point
from ...discrete.residuals import ResidualNorms
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.vectors import EPS, Array
from ...linalg.errors import LinearSolveError
from ...linalg.newton import ACCURACY
from ...linalg.system import NewtonSystem
from .failures import Failure, SaddlePoint, Stalled
from .lanczos import is_indefinite
from .penalty import Penalised
from .sensitivity import Sensitivity
from .state_equation import StateEquation
from .step import Multipliers, Step

# Both are shares of the reduced Hessian's top, for controls whose own cost gives no scale.
FLAT = 1e-8  # added to the Newton matrix, which keeps it regular and changes few steps
WEAKEST = 1e-3  # the curvature by which the optimality measure turns a gradient into a distance
ZERO_COST = 1e-9  # a cost whose derivative is this small against its terms has been fitted exactly


class Workspace:
    """The discrete problem, its Newton system and its norms, with operations built on them.

    ``path`` holds the numbers that a coarser mesh or an earlier solve ended with. ``warm`` says
    whether the start came with an adjoint, and ``multipliers`` holds its multipliers, if known.
    """

    def __init__(self, model: Model, system: NewtonSystem, rtol: float, atol: float) -> None:
        self.model = model
        self.system: NewtonSystem = proxy(system)  # its level alone decides when it is freed
        self.layout, self.ranks, self.box = model.layout, model.ranks, model.box
        self.rtol = self.goal = max(rtol, 4 * EPS)  # on a coarse mesh only goal is the user's
        self.norms = ResidualNorms(model, atol / self.rtol)
        self.equation = StateEquation(model, self.system)
        self.sensitivity = Sensitivity(model, self.equation)
        self.path: dict[str, Any] = {}
        self.multipliers: Multipliers = {}
        self.warm = False
        self.final = True  # false on the coarse meshes of nested iteration
        self.given_start: Callable[[], Array] = model.read  # the user's own, as an iterate
        self.mu_factor = 1.0  # on the first barrier parameter; less keeps closer to the start
        self.searches_curvature = False  # in each matrix, once an estimated inertia has been wrong
        self.notes: list[str] = []  # for the next row of the history
        self.measured: tuple[Array, dict[str, float]] | None = None  # the last ``residuals``
        self._metric = np.zeros(0)  # of the controls that are free in the Newton matrix

    def restart(self, mu_factor: float) -> None:
        """Forget what came with the start, and what the steps since have shown."""
        self.path = {}
        self.multipliers = {}
        self.warm = False
        self.mu_factor *= mu_factor
        self.norms.restart()
        self.system.reset()

    @cached_property
    def convex(self) -> bool:
        """Whether the forms prove the problem convex."""
        return is_convex(self.model)

    @property
    def krylov_steps(self) -> int:
        return self.system.iterations + self.equation.system.iterations

    @property
    def linear_solver(self) -> str:
        """The route of the Newton system, or for a method without one that of the equation."""
        return self.system.name or self.equation.system.name or "none"

    def check_start(self, point: Point) -> None:
        if not np.isfinite(point.cost + self.ranks.sum(point.residual)):
            raise Failure(
                "the cost or the equation is NaN or infinite at the start; check the data"
            )

    def gradient(self, point: Point, constraint_gradient: Array | None = None) -> Array:
        """The Lagrangian's derivative with respect to the controls."""

        def part(span: slice) -> Array:
            own = point.residual[span]
            return own if constraint_gradient is None else own + constraint_gradient[span]

        lift = self.model.structure.lift
        own = part(self.layout.u)
        return own if lift.is_zero else own + lift.mult_transpose(part(self.layout.y))

    def bound_multipliers(
        self, point: Point, constraint_gradient: Array | None
    ) -> tuple[Array, Array]:
        """The densities of the lower and upper multipliers: the gradient's rest at a bound."""
        box = self.box
        u = point.z[self.layout.u]
        gradient = self.gradient(point, constraint_gradient)
        lower = gradient * (u <= box.lower)
        upper = -gradient * (u >= box.upper)
        if box.sparse:
            lower -= box.l1 * np.where(u > 0, -1, 1) * (u <= box.lower)
            upper -= box.l1 * np.where(u < 0, -1, 1) * (u >= box.upper)
        for side in (lower, upper):
            np.maximum(side, 0, out=side)
            side /= box.mass
        return lower, upper

    def flat(self, point: Point) -> Array:
        """The controls that have no positive curvature of their own."""
        return self.box.used & (self.norms.control_curvature(point) <= 0)

    def _unscaled(self, point: Point) -> Array:
        """The controls whose own curvature says little of the reduced Hessian's."""
        others = self.model.structure.parameters | self.model.control_in_operator
        return self.flat(point) | (self.box.used & others)

    def curvature(self, point: Point, share: float = 1.0) -> Array:
        """A positive diagonal for the projection formula ``u = Π(u − ℓ_u / curvature)``.

        It is the lumped control Hessian. Where that gives no scale, a gradient would throw the
        control to a bound, so ``share`` of the curvature that it meets through the state is added.
        """
        own = self.norms.control_curvature(point)
        if self.ranks.any(unscaled := self._unscaled(point)):
            own = own + unscaled * share * self.sensitivity.curvature(point)
        return np.where(self.box.used, own, 1.0)

    def residuals(
        self, point: Point, constraint_gradient: Array | None = None, rounding: Array | None = None
    ) -> dict[str, float]:
        """The relative KKT residuals."""
        norms = self.norms
        terms = None
        if self.ranks.any(unscaled := self._unscaled(point)):
            terms = unscaled * self.sensitivity.gradient_terms(point)
        gradient = self.gradient(point, constraint_gradient)
        found = norms.equations(point, constraint_gradient, rounding)
        found["control"] = norms.control(
            point, gradient, self.curvature(point, WEAKEST), rounding, terms
        )
        if terms is not None and (misfit := norms.cost_gradient(point)) <= ZERO_COST:
            # A stationary point of the cost alone is optimal with no adjoint and no multiplier.
            found |= {name: min(found[name], misfit) for name in ("adjoint", "control")}
        self.measured = point.z, dict(found)
        return found

    def step(self, point: Point, **columns: Any) -> Step:
        """The ``Step`` for a problem without state constraints."""
        return Step(point.z, point.cost, self.residuals(point), columns)

    def factor(
        self,
        point: Point,
        free: Array,
        extra: Curvature,
        Du: Array | None = None,
        flat: float = FLAT,
    ) -> bool:
        """Factor the Newton matrix with these additions. The result is whether it is convex.

        This is the one test of convexity: a proof from the forms, or else the inertia. Where that
        is only an estimate, ``finds_negative_curvature`` confirms it for the result.
        """
        if self.ranks.any(unscaled := self.flat(point) & free):
            Du = unscaled * flat * self.sensitivity.curvature(point) + (0.0 if Du is None else Du)
        blocks = extra.added_to(point.blocks)
        try:
            self.system.factor(blocks, free, None, Du, extra.terms, extra.direct)
        except LinearSolveError:
            return False
        if self.convex:
            return True
        self._metric = free * self.curvature(point, WEAKEST)
        return (
            not self.finds_negative_curvature() if self.searches_curvature else self.system.convex()
        )

    def require_minimum(
        self,
        point: Point,
        extra: Curvature,
        constraint_gradient: Array | None = None,
        shift: Array | None = None,
    ) -> None:
        """Factor the Hessian of a result with its active controls held, unless it is proven convex.

        A control that is at its bound with no multiplier may still leave it, and so counts as free.
        """
        if self.convex or not self.final:
            return
        box = self.box
        u = point.z[self.layout.u]
        gradient = self.gradient(point, constraint_gradient)
        curvature = self.curvature(point)
        free = box.inside(box.project(u, gradient, curvature))
        if not self.searches_curvature:  # after a descent they may have to stay, as the bound says
            resolved = self.rtol * self.ranks.max(np.abs(u)) * self.curvature(point, FLAT)
            free |= box.free & (np.abs(np.abs(gradient) - box.l1) <= resolved)
        if not self.factor(point, free, extra, shift):
            self.searches_curvature = True
            raise SaddlePoint(point.z)

    def has_met_negative_curvature(self) -> bool:
        """Conjugate gradients learn of it only in a solve."""
        return not (self.convex or self.system.convex())

    def finds_negative_curvature(self) -> bool:
        """Search the matrix of the last ``factor``."""
        return is_indefinite(self.system, self._metric)

    def with_adjoint(self, point: Point, constraint_gradient: Array | None = None) -> Point:
        """``point`` with its adjoint equation solved."""
        rhs = point.residual[self.layout.y]
        if constraint_gradient is not None:
            rhs = rhs + constraint_gradient[self.layout.y]
        self.equation.factor(self.model.state_operator_at(point.z))
        adjoint = self.equation.inverse_transpose(-rhs, ACCURACY)
        return self.model.linearise(point.z + self.layout.join(p=adjoint))

    def equilibrate(self, z: Array, penalised: Callable[[Point], Penalised] | None = None) -> Point:
        """Solve the state and adjoint equations for the control in ``z``."""
        solved = self.equation.solve(z)
        if solved is None:
            raise Stalled("the state equation could not be solved for this control")
        point = self.model.linearise(solved)
        return self.with_adjoint(point, penalised(point).gradient if penalised else None)
