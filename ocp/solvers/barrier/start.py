"""Finding a start that is strictly inside the state bounds."""

from __future__ import annotations

from collections.abc import Generator
from copy import copy

import numpy as np

from ...discrete.model import Point
from ...errors import ProblemError
from ..core.method import Step
from ..core.penalty import Penalised, Penalty
from ..core.workspace import Workspace
from ..moreau_yosida.continuation import Feasibility, natural_gammas
from ..semismooth_newton.newton import Newton
from .minimum import Gaps


def strictly_feasible(work: Workspace, gaps: Gaps, point: Point) -> Generator[Step, None, Point]:
    """Follow the penalty path for narrowed bounds until the true ones hold strictly."""
    ranks, free = work.ranks, ~work.model.given_nodes()
    for constraint in gaps.constraints:
        if ranks.any(pinched := free[constraint.entries] & (constraint.lower == constraint.upper)):
            raise ProblemError(
                f"SmoothedBarrier needs room between the bounds, but {constraint.declaration} "
                f"has none {constraint.place(1.0 * pinched)}; use MoreauYosida"
            )

    def describe(step: Step, _: Penalised) -> None:
        step.columns, step.multipliers = {"kind": "start", "margin": ranks.min(gaps.of(step.z))}, {}

    penalties = [Penalty(copy(constraint)) for constraint in gaps.constraints]
    newton, feasibility = Newton(work, penalties, describe), Feasibility()
    here = yield from newton.solve(point.z, 1e-2)
    distances = gaps.of(here.point.z)
    margin = 0.4 * (max(-ranks.min(distances), 0) or ranks.dot(gaps.weights, distances) or 1.0)
    units, growth = natural_gammas(work, here.point, here.penalised), 1.0
    while ranks.min(gaps.of(here.point.z)) <= 0:
        growth, margin = 30 * growth, margin / 4
        for penalty, constraint, unit in zip(penalties, gaps.constraints, units, strict=True):
            inward = (
                np.minimum(margin, (constraint.upper - constraint.lower) / 4)
                * free[constraint.entries]
            )
            penalty.constraint.lower, penalty.constraint.upper = (
                constraint.lower + inward,
                constraint.upper - inward,
            )
            penalty.gamma = growth * unit
        here = yield from newton.solve(here.point.z, 0.1)
        true = [
            Penalty(constraint, unit)
            for constraint, unit in zip(gaps.constraints, units, strict=True)
        ]
        feasibility.watch(Penalised(work.model, true, here.point), growth, -1.0)
    return here.point
