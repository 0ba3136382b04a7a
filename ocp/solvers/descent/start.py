"""Where a descent begins: inside the bounds, with a first gap that follows the cost's scale."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...discrete.model import Point
from ...discrete.residuals import VANISHED
from ...linalg.algebra.vectors import Array
from ...linalg.errors import LinearSolveError
from ..core.penalty import Penalty, Term
from ..core.workspace import Workspace
from ..globalisation.start import control_sizes, equilibrated, natural_gammas


class Distances(NamedTuple):
    margin: float  # from the control bounds, over their width
    room: float  # the least slack of the other constraints, over their range
    softness: float  # their λ/γ over that slack


CENTRED = Distances(0.25, 0.3, 1e-4)  # as for a quadratic programme; less takes more steps
LOCAL = Distances(0.01, 0.03, 1e-2)  # more would leave the minimum that the start has chosen
LOCAL_GAP = 0.1  # of the decrease that the gradient promises, for the same reason


@dataclass(frozen=True)
class InitialPoint:
    z: Array
    scale: float  # of the changes in the cost
    mu: float
    local: bool  # whether the start chooses among local minima
    margin: Array  # the least slack of the control bounds
    kink: Array  # that of an L1 term
    room: float  # see ``Distances``
    softness: float


def initial_point(work: Workspace, z: Array, penalties: Sequence[Penalty]) -> InitialPoint:
    """Move the control inside its bounds, and choose the first gap.

    If only the state enters nonlinearly, a well-centred start is quickest. Otherwise the start
    chooses among local minima, and the barrier may not outweigh the gradient there.
    """
    model, box, layout, dot = work.model, work.box, work.layout, work.ranks.dot
    local = model.nonlinear_in_control or work.mu_factor < 1
    factor = work.mu_factor * (LOCAL_GAP if work.warm and local else 1.0)
    distances = LOCAL if local else CENTRED

    def at(u: Array, z: Array) -> Point:
        if model.control_in_operator or work.mu_factor < 1:
            return equilibrated(work, layout.join(z[layout.y], u, z[layout.p]), not work.warm)
        work.check_start(point := model.linearise(model.with_control(z, u)))
        with suppress(LinearSolveError):
            return point if work.ranks.any(z[layout.p]) else work.with_adjoint(point)
        return point

    u = box.clip(z[layout.u])
    point = at(u if local else z[layout.u], z)
    gradient = np.abs(work.gradient(point)) + box.l1
    size = control_sizes(work, point)
    width = np.where(box.free, box.upper - box.lower, 0.0)
    if local:
        margin = distances.margin * factor**0.5 * np.minimum(size, width)
        scale = LOCAL_GAP * dot(gradient, np.minimum(size, width))
    else:
        margin = np.minimum(size, distances.margin * width)
        scale = dot(np.abs(point.gradient), np.abs(point.z)) + dot(gradient, margin)
        scale += abs(dot(point.z, point.blocks.hessian(layout, point.z)))
    terms = [Term(penalty, point.z) for penalty in penalties]
    if violated := [term for term in terms if term.infeasibility > work.goal**0.5]:
        for term, gamma in zip(violated, natural_gammas(work, point, violated), strict=True):
            scale += gamma * term.constraint.inner(term.excess, term.excess)  # what a cure costs
    scale = max(scale, VANISHED * abs(point.cost))
    if not scale:  # a stationary start, where only curvature tells what a move may change
        reach = np.where(np.isfinite(width), width, size)
        scale = dot(work.sensitivity.curvature(point), reach**2) or 1.0
    inside = np.clip(u, box.lower + margin, box.upper - margin)
    if work.ranks.any(inside != point.z[layout.u]):
        point = at(inside, point.z)
    return InitialPoint(
        z=point.z,
        scale=scale,
        mu=factor * scale,
        local=local,
        margin=margin,
        kink=factor * size,
        room=distances.room * factor**0.5,
        softness=distances.softness,
    )
