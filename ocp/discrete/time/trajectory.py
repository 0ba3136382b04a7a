"""A field at several times."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from ...errors import ProblemError
from ...linalg.algebra.vectors import Array
from ...upstream import Space
from ..fields import read, write


class Trajectory(Sequence[fd.Function]):
    """A sequence of Functions, one for each of ``times``.

    Each item is a new Function, so changing it leaves the trajectory as it is. Under MPI all
    ranks must ask for the same items.
    """

    def __init__(
        self, space: Space, name: str, times: Array, entries: Array, end: float | None = None
    ) -> None:
        self._space = space
        self._name = name
        self.times = np.array(times, float)
        self.end = float(self.times[-1]) if end is None else end  # later if times are midpoints
        self.entries = entries.reshape(-1, self.times.size)  # a column of owned ones for each time

    @staticmethod
    def of(functions: Sequence[fd.Function], times: Array) -> Trajectory:
        first = functions[0]
        entries = np.column_stack([read(f) for f in functions])
        return Trajectory(first.function_space(), first.name(), times, entries)

    def like(self, entries: Array) -> Trajectory:
        """Other values, in the same space and at the same times."""
        return Trajectory(self._space, self._name, self.times, entries, self.end)

    def function_space(self) -> Space:
        return self._space

    def name(self) -> str:
        return self._name

    def __len__(self) -> int:
        return self.times.size

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"{self._name} has {len(self)} times, so there is no item {index}")
        return self._function(self.entries[:, index])

    def _function(self, values: Array) -> fd.Function:
        return write(fd.Function(self._space, name=self._name), np.ascontiguousarray(values))

    def at(self, time: float) -> fd.Function:
        """The field at any time from 0 to the end: linear between ``times``, constant beyond."""
        if not 0 <= time <= self.end * (1 + 1e-12):
            raise ProblemError(f"at: the time must be from 0 to {self.end:g}, not {time}")
        position = float(np.interp(time, self.times, np.arange(len(self))))
        before = int(position)
        share = position % 1
        after = min(before + 1, len(self) - 1)
        return self._function(self.entries[:, [before, after]] @ [1 - share, share])

    def __repr__(self) -> str:
        first, last = self.times[[0, -1]]
        return f"Trajectory({self._name}, {len(self)} times from {first:g} to {last:g})"
