"""An iterate of a time-dependent model as trajectories."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from ...linalg.algebra.vectors import Array
from ...upstream import Space
from ..fields import write
from .model import TimeModel
from .trajectory import Trajectory


def like_control(
    model: TimeModel, number: int, space: Space, values: Array, name: str = "multiplier"
) -> Trajectory | fd.Function:
    """A Function if the control of this number is steady, and else a trajectory."""
    if model.stacking.steady[number]:
        return write(fd.Function(space, name=name), values.ravel())
    return Trajectory(space, name, model.stacking.times, values.copy())


def trajectories(model: TimeModel, z: Array) -> list[Trajectory | fd.Function]:
    """The state from ``t = 0`` on, the controls and the adjoint."""
    problem, times = model.problem, model.stacking.times
    y, *histories, p = model.histories(z)
    y, space = np.column_stack([model.initial_state(z), y]), problem.state.function_space()
    return [
        Trajectory(space, problem.state.name(), np.append(0.0, times), y),
        *(
            like_control(model, number, u.function_space(), history, u.name())
            for number, (u, history) in enumerate(zip(problem.controls, histories, strict=True))
        ),
        Trajectory(space, "adjoint", times, p.copy()),
    ]
