"""The semismooth Newton method. Its iteration is ``Newton.attempt``, in ``newton.py``."""

from __future__ import annotations

from dataclasses import dataclass

from ...linalg.algebra.vectors import Array
from ..core.method import Solver
from ..core.step import Steps
from ..core.workspace import Workspace
from .newton import Newton
from .subproblems import Subproblems

RISE = 10.0  # of γ with each update of the multipliers, which makes them converge superlinearly


@dataclass(frozen=True, kw_only=True)
class SemismoothNewton(Solver):
    """The primal-dual active-set method, for control bounds and ``L1`` terms.

    ``IntegralBounds`` are met by an augmented Lagrangian around it.
    """

    handles = ("control bounds", "L1", "IntegralBounds")

    def steps(self, work: Workspace, z: Array) -> Steps:
        if work.model.constraints:
            return (yield from augmented_lagrangian(work, z))
        return (yield from Newton(work).solve(z))


def augmented_lagrangian(work: Workspace, z: Array) -> Steps:
    problems = Subproblems(work, shift=True)
    if scale := problems.resumed_scale():
        problems.set(scale, work.multipliers)
    here = yield from problems.begin(z)
    while here and not problems.is_solved(here):
        multipliers = here.penalised.multipliers() if problems.scale else {}
        if problems.distance(here) > problems.goal:
            if not problems.scale:
                problems.take_units(here)
            problems.set(RISE * (problems.scale or 1.0), multipliers)
        here = yield from problems.stage(here.point.z, work.rtol, multipliers)
    return problems.newton.report(here) if here else (yield from problems.descend())
