"""The time, and the data that change with it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from ...declaration.expressions import pieces
from ...declaration.statement import Statement
from ...declaration.time import Time
from ...errors import ProblemError
from ...linalg.algebra.vectors import Array, Ranks
from ..assembly import Source
from ..fields import nodal_values, read, standalone, write


def time_of(problem: Statement) -> Time:
    assert problem.time is not None, "only a time-dependent problem has steps"
    return problem.time


@contextmanager
def restoring(sources: Iterable[Source]) -> Iterator[None]:
    """Put the values of these Functions and Constants back afterwards."""
    before = [(s, s.values().copy() if isinstance(s, fd.Constant) else read(s)) for s in sources]
    try:
        yield
    finally:
        for source, values in before:
            if isinstance(source, fd.Constant):
                source.assign(values.reshape(source.ufl_shape))
            else:
                write(source, values)


def _assign(holder: Source, value: fd.Function | ArrayLike) -> None:
    if isinstance(holder, fd.Constant):
        holder.assign(np.asarray(value, float))
    else:
        write(holder, read(value))


class Clock:
    """Steps count from 0, so step ``k`` ends at ``times[k]``."""

    def __init__(self, time: Time) -> None:
        self.time, self.times = time, time.times[1:]
        self.sources: list[Source] = [time.t, *(time.data or ())]
        holders = [f for f in self.sources if isinstance(f, fd.Function)]
        self.affected = [*self.sources, *(part for f in holders for part, _ in pieces(f))]

    def set(self, k: int) -> None:
        self.time.t.assign(self.times[k])
        for holder, values in (self.time.data or {}).items():
            _assign(holder, values[len(values) - self.time.steps + k])


@contextmanager
def at_start(time: Time) -> Iterator[None]:
    """Data that have no value for ``t = 0`` keep their own."""
    data = {k: values for k, values in (time.data or {}).items() if len(values) > time.steps}
    with restoring([time.t, *data]):
        time.t.assign(0.0)
        for holder, values in data.items():
            _assign(holder, values[0])
        yield


def initial_state(problem: Statement) -> Array:
    """``initial`` interpolated, for what the controls now hold."""
    space = standalone(problem.state.function_space())
    with at_start(time_of(problem)):
        values = nodal_values(0.0 if problem.initial is None else problem.initial, space)
    if Ranks(space.comm).any(~np.isfinite(values)):
        raise ProblemError("initial is NaN or infinite at some nodes; check its data")
    return values
