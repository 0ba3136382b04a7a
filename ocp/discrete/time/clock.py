"""The time, and the data that differ between steps and cases."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from ...declaration.data import Holder, is_one_value, shares_values
from ...declaration.expressions import inputs
from ...declaration.statement import Statement
from ...declaration.time import Time
from ...errors import ProblemError
from ...linalg.algebra.vectors import Array, Ranks
from ...linalg.time.scheme import Scheme
from ..assembly import Source
from ..fields import nodal_values, read, standalone, write
from .trajectory import Trajectory


def scheme_of(problem: Statement) -> Scheme:
    time = problem.time
    shares = problem.cases.shares if problem.cases else np.ones(1)
    return Scheme(time.lengths, time.lags, shares) if time else Scheme(np.ones(1), 0, shares)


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


def _assign(holder: Holder, values: Sequence[Any] | Array, index: int) -> None:
    if isinstance(values, Trajectory) and isinstance(holder, fd.Function):
        write(holder, values.entries[:, index].copy())
        return
    value = values[index]
    if isinstance(value, fd.Function | fd.Cofunction) and not isinstance(holder, fd.Constant):
        write(holder, read(value))
        return
    numbers = value.dat.data_ro if isinstance(value, fd.Function | fd.Constant) else value
    numbers = np.array(numbers, float).reshape(holder.ufl_shape)
    if isinstance(holder, fd.Constant):
        holder.assign(numbers)
    else:
        write(holder, nodal_values(fd.Constant(numbers), standalone(holder.function_space())))


class Track(NamedTuple):
    """The values of one holder. Columns with the same number in ``versions`` share theirs."""

    holder: Holder
    versions: Array
    set: Callable[[int, int], None]  # for a case and a step; step −1 is t = 0


class Clock:
    """Column ``case · steps + k`` is step ``k`` of a case. Steps count from 0."""

    def __init__(self, problem: Statement) -> None:
        self.problem = problem
        self.scheme = scheme_of(problem)
        self.steps = self.scheme.lengths.size
        self._case, self._step = np.divmod(np.arange(self.scheme.steps), self.steps)
        self.tracks = self._in_time(problem.time) if problem.time else []
        if problem.cases:
            self.tracks += [self._by_case(holder) for holder in problem.cases.data]
        self.sources = [track.holder for track in self.tracks]

    def _in_time(self, time: Time) -> list[Track]:
        times = time.times
        data = time.data or {}
        self.times = times[1:]
        numbers = {time.t: times, **dict(zip(time.factors, self.scheme.factors, strict=True))}
        for lag, earlier in enumerate(time.earlier, 1):
            numbers[earlier] = times[np.maximum(np.arange(time.steps) + 1 - lag, 0)]

        def track(holder: Holder, lists: Any, versions: Array) -> Track:
            return Track(holder, versions, lambda _, k: self._set_step(holder, lists[holder], k))

        tracks = [track(holder, data, self._step) for holder in data]
        for holder, values in numbers.items():
            versions = np.unique(values[-time.steps :], return_inverse=True)[1]
            tracks.append(track(holder, numbers, versions[self._step]))
        return tracks

    def _set_step(self, holder: Holder, values: Sequence[Any] | Array, k: int) -> None:
        """Data that have no value for ``t = 0`` keep their own."""
        if (index := len(values) - self.steps + k) >= 0:
            _assign(holder, values, index)

    def _by_case(self, holder: Holder) -> Track:
        assert self.problem.cases is not None
        data = self.problem.cases.data

        def set_value(case: int, k: int) -> None:
            if is_one_value(holder, data[holder][case]):
                _assign(holder, data[holder], case)
            else:
                self._set_step(holder, data[holder][case], k)

        changes = any(holder is other for other in self.problem.changing_data)
        return Track(holder, self._case * self.steps + self._step * changes, set_value)

    def among(self, sources: Iterable[Source]) -> list[Source]:
        """Those that change with the columns: holders, and their parts and wholes."""
        return [s for s in sources if any(map(partial(shares_values, s), self.sources))]

    def tracks_of(self, sources: Iterable[Source]) -> list[Track]:
        sources = list(sources)
        return [t for t in self.tracks if any(shares_values(t.holder, s) for s in sources)]

    def differs_by_case(self, sources: Iterable[Source]) -> bool:
        versions = (track.versions[:: self.steps] for track in self.tracks_of(sources))
        return any((own != own[0]).any() for own in versions)

    def differing(self, last: int | None, column: int) -> list[Track]:
        """The tracks that must be set on the way from the ``last`` column, if there was one."""
        return [t for t in self.tracks if last is None or t.versions[last] != t.versions[column]]

    def set(self, column: int, tracks: Iterable[Track] | None = None) -> None:
        for track in self.tracks if tracks is None else tracks:
            track.set(*divmod(column, self.steps))

    @contextmanager
    def at_start(self, case: int) -> Iterator[None]:
        with restoring(self.sources):
            for track in self.tracks:
                track.set(case, -1)
            yield

    def label(self, column: int) -> str:
        """Words for a column; none if there is only one."""
        case, k = divmod(column, self.steps)
        words = [f"t = {self.times[k]:.6g}"] if self.problem.time else []
        return ", ".join(words + [f"case {case}"] * bool(self.problem.cases))

    def initial_states(self) -> Array:
        """``initial`` interpolated, for what the controls now hold, with a row for each case."""
        problem = self.problem
        rows = []
        space = standalone(problem.state.function_space())
        for case in range(
            self.scheme.cases if self.differs_by_case(inputs(problem.initial)) else 1
        ):
            with self.at_start(case):
                rows.append(
                    nodal_values(0.0 if problem.initial is None else problem.initial, space)
                )
        if Ranks(space.comm).any(~np.isfinite(rows)):
            raise ProblemError("initial is NaN or infinite at some nodes; check its data")
        return np.broadcast_to(rows, (self.scheme.cases, rows[0].size))
