"""Finding a start that is strictly inside the state bounds."""

from __future__ import annotations

from collections.abc import Generator
from copy import copy

import numpy as np

from ...discrete.model import Point
from ...errors import ProblemError
from ..base import Step
from ..newton import Newton
from ..path import Feasibility, natural_gammas
from ..penalty import Penalised, Penalty
from ..workspace import Workspace
from .minimum import Gaps


def strictly_feasible(work: Workspace, gaps: Gaps, point: Point) -> Generator[Step, None, Point]:
    """Follow the penalty path for narrowed bounds until the true ones hold strictly."""
    ranks, free = work.ranks, ~work.model.given_nodes()
    for limit in gaps.limits:
        if ranks.any(pinched := free[limit.entries] & (limit.lower == limit.upper)):
            raise ProblemError(
                f"SmoothedBarrier needs room between the bounds, but {limit.constraint} has none "
                f"{limit.place(1.0 * pinched)}; use MoreauYosida"
            )

    def describe(step: Step, _: Penalised) -> None:
        step.columns, step.forces = {"kind": "start", "margin": ranks.min(gaps.of(step.z))}, {}

    penalties = [Penalty(copy(limit)) for limit in gaps.limits]
    newton, feasibility = Newton(work, penalties, describe), Feasibility()
    here = yield from newton.solve(point.z, 1e-2)
    distances = gaps.of(here.point.z)
    margin = 0.4 * (max(-ranks.min(distances), 0) or ranks.dot(gaps.weights, distances) or 1.0)
    units, growth = natural_gammas(work, here.point, here.penalised), 1.0
    while ranks.min(gaps.of(here.point.z)) <= 0:
        growth, margin = 30 * growth, margin / 4
        for penalty, limit, unit in zip(penalties, gaps.limits, units, strict=True):
            inward = np.minimum(margin, (limit.upper - limit.lower) / 4) * free[limit.entries]
            penalty.limit.lower, penalty.limit.upper = limit.lower + inward, limit.upper - inward
            penalty.gamma = growth * unit
        here = yield from newton.solve(here.point.z, 0.1)
        true = [Penalty(limit, unit) for limit, unit in zip(gaps.limits, units, strict=True)]
        feasibility.watch(Penalised(work.model, true, here.point), growth, -1.0)
    return here.point
