"""A start on the state equation and inside the bounds, and the problem's scales there."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...discrete.model import Point
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.vectors import Array
from ...linalg.errors import LinearSolveError
from ..core.failures import Stalled
from ..core.penalty import Penalty, Term
from ..core.state_equation import STEPS_FROM_AFAR, SUFFICIENT
from ..core.workspace import Workspace
from .regularisation import Regularisation


class Manner(NamedTuple):
    """See ``Opening``. Margins are shares of the bounds' width."""

    margin: float
    room: float
    softness: float


BOLD = Manner(0.25, 0.3, 1e-4)  # as for a quadratic programme, where infeasible steps do no harm
GENTLE = Manner(0.01, 0.03, 1e-2)  # on the relaxed problem's path from the first step on
GENTLE_GAP = 0.1  # of the decrease that the gradient promises
WARM = 0.1  # a start from a coarser mesh or an earlier solve is worth keeping closer to


def on_equation(work: Workspace, z: Array) -> Array:
    """``z`` with the state of its control. If that has none, the control moves too."""
    solved = work.equation.solve(z)
    if solved is not None:
        return solved
    model, layout, box, norm = work.model, work.layout, work.box, work.equation.norm
    z = model.with_control(z, box.clip(z[layout.u]))
    z[layout.p], free, first = 0, box.free, None
    regularisation = Regularisation(work)
    for _ in range(STEPS_FROM_AFAR):
        work.check_start(point := model.linearise(z))
        residual = norm(c := point.residual[layout.p])
        if residual <= 1e-8 * (first := first or residual):
            return z
        regularisation.factor(point, free, Curvature())
        d = work.system.solve(layout.join(p=-c), 1e-6)
        if work.ranks.any(leaving := free & ~box.inside(z[layout.u] + 1e-3 * d[layout.u])):
            free = free & ~leaving
            continue
        for t in 0.5 ** np.arange(30):
            trial = model.with_control(z + t * d, box.clip((z + t * d)[layout.u]))
            if norm(model.equation(trial)) < (1 - SUFFICIENT * t) * residual:
                z = trial
                break
        else:
            break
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
    box, u = work.box, point.z[work.layout.u]
    curvature = work.norms.control_curvature() + work.sensitivity.curvature(point)
    step = np.minimum(np.abs(work.gradient(point)) / curvature, box.upper - box.lower)
    sizes = work.sensitivity.mean(np.abs(box.clip(u)) + step)
    return np.where(sizes > 0, sizes, 1.0)


@dataclass(frozen=True)
class Opening:
    """Where a descent begins, and how far it keeps from the bounds at first."""

    z: Array
    scale: float  # of the changes in the cost
    mu: float
    gentle: bool
    margin: Array  # the least slack of the control bounds
    kink: Array  # that of an L1 term
    room: float  # that of the other constraints, over their range
    softness: float  # their λ/γ over that slack


def opening(work: Workspace, z: Array, penalties: Sequence[Penalty]) -> Opening:
    """Move the control inside its bounds, and choose the first gap.

    If only the state enters nonlinearly, a well-centred start is quickest. Otherwise the start
    chooses among local minima, and must be gentle: the barrier may not outweigh the gradient there.
    """
    model, box, layout, dot = work.model, work.box, work.layout, work.ranks.dot
    gentle = model.nonlinear_in_control or work.leeway < 1
    leeway = work.leeway * (WARM if work.warm and gentle else 1.0)

    def at(u: Array, z: Array) -> Point:
        if model.control_in_operator or work.leeway < 1:
            return equilibrated(work, layout.join(z[layout.y], u, z[layout.p]), not work.warm)
        work.check_start(point := model.linearise(model.with_control(z, u)))
        with suppress(LinearSolveError):
            return point if work.ranks.any(z[layout.p]) else work.with_adjoint(point)
        return point

    u = box.clip(z[layout.u])
    point = at(u if gentle else z[layout.u], z)
    gradient, size = np.abs(work.gradient(point)) + box.l1, control_sizes(work, point)
    width = np.where(box.free, box.upper - box.lower, 0.0)
    if gentle:
        margin = GENTLE.margin * leeway**0.5 * np.minimum(size, width)
        scale = GENTLE_GAP * dot(gradient, np.minimum(size, width))
    else:
        margin = np.minimum(size, BOLD.margin * width)
        scale = dot(np.abs(point.gradient), np.abs(point.z)) + dot(gradient, margin)
        scale += abs(dot(point.z, model.blocks().hessian(layout, point.z)))
    terms = [Term(penalty, point.z) for penalty in penalties]
    if violated := [term for term in terms if term.infeasibility > 1e-3]:
        for term, gamma in zip(violated, natural_gammas(work, point, violated), strict=True):
            scale += gamma * term.constraint.inner(term.excess, term.excess)  # what a cure costs
    scale = max(scale, 1e-6 * abs(point.cost)) or 1.0

    inside = np.clip(u, box.lower + margin, box.upper - margin)
    if work.ranks.any(inside != point.z[layout.u]):
        point = at(inside, point.z)
    manner = GENTLE if gentle else BOLD
    room = manner.room * leeway**0.5
    return Opening(
        point.z, scale, leeway * scale, gentle, margin, leeway * size, room, manner.softness
    )


def natural_gammas(work: Workspace, point: Point, terms: Sequence[Term]) -> list[float]:
    """For each constraint, the γ at which its penalty is as stiff as the cost.

    That is the reciprocal of the response to a multiplier in the shape of the violation, with all
    controls free. In a linear model this γ halves the violation.
    """
    Regularisation(work).factor(point, work.box.free, Curvature())

    def gamma(term: Term) -> float:
        constraint = term.constraint
        for probe in (term.excess, term.values, np.ones(term.values.shape)):
            if size := constraint.inner(probe, probe):
                d = work.system.solve(constraint.derivative_transpose(probe), 1e-2)
                if (response := constraint.inner(probe, constraint.derivative(d))) > 0:
                    return size / response
        return 1.0

    return [gamma(term) for term in terms]
