"""A start on the state equation and inside the bounds, and the problem's scales there."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...discrete.model import Point
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.vectors import Array
from ...linalg.errors import LinearSolveError
from ...linalg.newton import Correction, damped_newton
from ..core.failures import Stalled
from ..core.penalty import Term
from ..core.sensitivity import ESTIMATE
from ..core.state_equation import FORCING
from ..core.workspace import Workspace
from .regularisation import Regularisation


def first_iterate(work: Workspace, given: Array) -> Array:
    """A start with its boundary values. One without an adjoint gets the state of its control."""
    model, layout = work.model, work.layout
    u = model.box.clip(given[layout.u]) if model.nonlinear_in_control else given[layout.u]
    if model.affine or work.warm:
        return model.with_control(given, u)
    return on_equation(work, layout.join(given[layout.y], u))


class _ForStateAndControl:
    """The state equation with the controls as unknowns too. Each correction is the cheapest one."""

    def __init__(self, work: Workspace) -> None:
        self.work = work
        self.ranks = work.ranks
        self.norm = work.equation.norm
        self._regularisation = Regularisation(work)

    def admissible(self, z: Array) -> Array:
        layout = self.work.layout
        return self.work.model.with_control(
            layout.join(z[layout.y]), self.work.box.clip(z[layout.u])
        )

    def residual(self, x: Array) -> Array:
        return self.work.model.equation(self.admissible(x))

    def linearised(self, x: Array) -> Correction:
        work, layout, box = self.work, self.work.layout, self.work.box
        point = work.model.linearise(self.admissible(x))
        work.check_start(point)

        def correction(_: Array, c: Array) -> Array:
            d = work.system.solve(layout.join(p=-c), FORCING)
            return layout.join(d[layout.y], d[layout.u])

        u = point.z[layout.u]
        free = box.free
        while True:  # hold the controls that would leave their bounds at once
            self._regularisation.factor(point, free, Curvature())
            du = correction(x, point.residual[layout.p])[layout.u]
            leaving = free & (((u <= box.lower) & (du < 0)) | ((u >= box.upper) & (du > 0)))
            if not self.ranks.any(leaving):
                return correction
            free = free & ~leaving


def on_equation(work: Workspace, z: Array) -> Array:
    """``z`` with the state of its control. If that has none, the control moves too."""
    if (solved := work.equation.solve(z)) is not None:
        return solved
    equation = _ForStateAndControl(work)
    z = equation.admissible(z)
    work.check_start(work.model.linearise(z))
    if (solved := damped_newton(equation, z)) is not None:
        return equation.admissible(solved)
    raise Stalled(
        "Newton's method finds no state for the starting control, or for one near it. Start from "
        "a control whose equation has a solution, and assign that solution to the state"
    )


def equilibrated(work: Workspace, z: Array, adjoint: bool = True) -> Point:
    """``on_equation``, with the adjoint too unless the state operator is singular there."""
    point = work.model.linearise(on_equation(work, z))
    work.check_start(point)
    with suppress(LinearSolveError):
        return work.with_adjoint(point) if adjoint else point
    return point


def control_sizes(work: Workspace, point: Point) -> Array:
    """How far each control can be expected to move: its group's size, and a gradient step."""
    box = work.box
    u = point.z[work.layout.u]
    own = np.abs(point.blocks.Luu @ (1.0 * box.used))  # on smooth moves, whatever the mesh
    curvature = own + work.sensitivity.curvature(point)
    step = np.minimum(np.abs(work.gradient(point)) / curvature, box.upper - box.lower)
    sizes = work.sensitivity.mean(np.abs(box.clip(u)) + step)
    return np.where(sizes > 0, sizes, 1.0)


def natural_gammas(work: Workspace, point: Point, terms: Sequence[Term]) -> list[float]:
    """For each constraint, the γ at which its penalty is as stiff as the cost.

    That is the reciprocal of the response to a multiplier in the shape of the violation, with all
    controls free. In a linear model this γ halves the violation. A Hessian that is not convex
    is shifted by its full size, since the least shift would leave it nearly singular.
    """
    Regularisation(work).factor(point, work.box.free, Curvature(), first=1.0)

    def gamma(term: Term) -> float:
        constraint = term.constraint
        for probe in (term.excess, term.values, np.ones(term.values.shape)):
            if size := constraint.inner(probe, probe):
                d = work.system.solve(constraint.derivative_transpose(probe), ESTIMATE)
                if (response := constraint.inner(probe, constraint.derivative(d))) > 0:
                    return size / response
        return 1.0

    return [gamma(term) for term in terms]
