"""A time-dependent problem on one mesh."""

from __future__ import annotations

from typing import cast

import numpy as np

from ....declaration.problem import Problem
from ....discrete.constraints import DiscreteConstraint, IntegralConstraint
from ....discrete.fields import read
from ....discrete.time.coarsening import TimeCoarsened
from ....discrete.time.model import TimeModel
from ....discrete.time.trajectory import Trajectory
from ....errors import ProblemError
from ....linalg.algebra.vectors import Array
from ....linalg.kkt.system import NewtonSystem
from ....linalg.time.system import TimeSystem
from ....solution import Solution
from ...core.method import Solver
from ..levels import Level, Start


def level_of(problem: Problem) -> Level:
    """The level of a problem of either kind."""
    if problem.time is None:
        return Level.of(problem)
    problem.time.check_data()
    return TimeLevel.of(problem)


class TimeLevel(Level):
    model: TimeModel
    model_type, coarsening = TimeModel, TimeCoarsened

    def _new_system(self, solver: Solver, prefix: str) -> NewtonSystem:
        return cast(
            NewtonSystem, TimeSystem(self.model.structure, solver.solver_parameters, prefix)
        )

    def _still_holds(self, last: Array, own: Array) -> bool:
        model = self.model
        pairs = zip(model.problem.unknowns, model.histories(model.orthogonal(last)), strict=False)
        return not model.ranks.any([(read(f) != history[:, -1]).any() for f, history in pairs])

    def saved_start(self, saved: Solution) -> Start:
        model, times = self.model, self.model.stacking.times
        fields = [saved.state, *saved.controls, saved.adjoint]
        if (
            [f.function_space().ufl_element() for f in fields]
            != [f.ufl_element() for f in model.functions]
            or [isinstance(f, Trajectory) for f in fields]
            != [not model.problem.is_steady(f) for f in model.functions]
            or not np.array_equal(saved.adjoint.times, times)
            or len(saved._multipliers) != len(model.problem.constraints)
        ):
            raise ProblemError(
                "the checkpoint has other spaces, time steps or constraints; run without --resume"
            )
        multipliers: dict[DiscreteConstraint, Array] = {}
        for constraint in model.constraints:
            net = saved.multiplier(model.problem.constraints.index(constraint.declaration))
            if isinstance(net, Trajectory) and constraint.space is not None:
                multipliers[constraint] = net.entries.ravel()
            elif isinstance(constraint, IntegralConstraint):
                multipliers[constraint] = np.array([net])
        parts = [
            f.entries[:, -times.size :].ravel() if isinstance(f, Trajectory) else read(f)
            for f in fields
        ]
        return Start(np.concatenate(parts), True, saved._path, multipliers)
