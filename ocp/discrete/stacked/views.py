"""Between arrays with columns and the fields of a result: Functions, trajectories and lists."""

from __future__ import annotations

from typing import TypeAlias

import firedrake as fd
import numpy as np

from ...linalg.algebra.vectors import Array
from ...upstream import Space
from ..fields import read, write
from ..time.trajectory import Trajectory
from .chain import Chain

Field: TypeAlias = "fd.Function | Trajectory | list[fd.Function | Trajectory]"


def _one_case(
    chain: Chain, space: Space, name: str | None, history: Array, times: Array | None
) -> fd.Function | Trajectory:
    if times is None or chain.problem.time is None:
        return write(fd.Function(space, name=name), history.ravel())
    return Trajectory(space, name or "multiplier", times, history.copy(), chain.problem.time.end)


def by_case(
    chain: Chain, space: Space, name: str | None, history: Array, times: Array | None
) -> Field:
    """A field with a value in each case, at ``times`` or only once."""
    parts = np.split(history, chain.stacking.scheme.cases, axis=1)
    fields = [_one_case(chain, space, name, part, times) for part in parts]
    return fields if chain.problem.cases else fields[0]


def like_control(
    chain: Chain, number: int, space: Space, values: Array, name: str | None = None
) -> fd.Function | Trajectory:
    """A trajectory if the control of this number changes in time, and else a Function."""
    time = chain.problem.time
    control = chain.problem.controls[number]
    times = None if time is None or chain.problem.is_steady(control) else time.control_times
    return _one_case(chain, space, name, values, times)


def like_constraint(chain: Chain, functions: list[fd.Function], shared: bool) -> Field:
    """From a Function for each column. If all cases have ``shared`` it, it is their sum."""
    problem = chain.problem
    first = functions[0]
    if chain.stacking.stationary:
        return first
    history = np.column_stack([read(function) for function in functions])
    times = problem.time.times[1:] if problem.time else None
    if problem.cases and shared:
        total = problem.cases.shares @ history.reshape(-1, problem.cases.count, chain.clock.steps)
        return _one_case(chain, first.function_space(), None, total, times)
    return by_case(chain, first.function_space(), None, history, times)


def fields(chain: Chain, z: Array) -> list[Field]:
    """The state from ``t = 0`` on, the controls and the adjoint."""
    problem = chain.problem
    time = chain.problem.time
    y, *controls, p = chain.histories(z)
    if time:
        firsts = np.arange(0, y.shape[1], time.steps)
        y = np.insert(y, firsts, chain.initial_states(z).T, axis=1)
    space = problem.state.function_space()
    return [
        by_case(chain, space, problem.state.name(), y, time.times if time else None),
        *(
            like_control(chain, number, u.function_space(), history, u.name())
            for number, (u, history) in enumerate(zip(problem.controls, controls, strict=True))
        ),
        by_case(chain, space, "adjoint", p, time.control_times if time else None),
    ]


def history_of(field: Field, steps: int) -> Array:
    """The columns of a field, without any for ``t = 0``."""
    if isinstance(field, list):
        return np.hstack([history_of(own, steps) for own in field])
    return field.entries[:, -steps:] if isinstance(field, Trajectory) else read(field)[:, None]


def outline(field: Field) -> object:
    """What two fields have in common if one can stand for the other."""
    if isinstance(field, list):
        return list(map(outline, field))
    times = field.times.tolist() if isinstance(field, Trajectory) else None
    return field.function_space().ufl_element(), times
