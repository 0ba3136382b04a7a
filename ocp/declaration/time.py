"""The steps of a time-dependent problem."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real

import firedrake as fd
import numpy as np

from ..errors import ProblemError
from .data import Data, Holder, check_value, is_listed
from .expressions import is_real

SAME_TIME = 1e-9  # of a step's length; without it, 0.1 + 0.2 would miss the step at 0.3


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Time:
    """Equal steps from 0 to ``end``, or steps between ``times``.

    Parameters
    ----------
    t
        The ``Constant``, or Function in a Real space, that stands for the time in forms, boundary
        values and bounds.
    end, steps
        The last time, and the number of steps to it.
    order
        1 for implicit Euler, and 2 for BDF2.
    data
        Values that differ from step to step, such as measurements: ``{y_d: [f_1, …, f_steps]}``
        lets the Function or Constant ``y_d`` hold ``f_k`` in step ``k``. If there is one value
        more than there are steps, the first belongs to ``t = 0``, and only ``initial`` sees it.
    times
        In place of ``end`` and ``steps``: zero, and the time of each step.
    scheme
        ``"bdf"``, or ``"midpoint"``, which has order 2 and conserves a wave's energy.
    """

    t: Holder
    end: float
    steps: int
    order: int
    data: Data | None
    scheme: str
    _times: np.ndarray | None  # if they were given

    def __init__(
        self,
        t: Holder,
        end: float | None = None,
        steps: int | None = None,
        order: int = 1,
        data: Data | None = None,
        *,
        times: Sequence[float] | np.ndarray | None = None,
        scheme: str = "bdf",
    ) -> None:
        uniform = isinstance(t, fd.Constant) or (isinstance(t, fd.Function) and is_real(t))
        if not uniform or t.ufl_shape:
            raise ProblemError(
                "Time: t must be a scalar Constant, as in t = Constant(0.0), or a Function in a "
                "Real space"
            )
        if times is not None:
            if end is not None or steps is not None:
                raise ProblemError("Time: give either times, or end and steps")
            times = _checked_times(times)
            end = times[-1]
            steps = len(times) - 1
        if not isinstance(end, Real) or not 0 < float(end) < math.inf:
            raise ProblemError(f"Time: end must be a positive number, not {end!r}")
        if not isinstance(steps, Integral) or steps is True or int(steps) < 1:
            raise ProblemError(f"Time: steps must be a positive integer, not {steps!r}")
        if order not in (1, 2):
            raise ProblemError(f"Time: order must be 1 (implicit Euler) or 2 (BDF2), not {order!r}")
        if scheme not in ("bdf", "midpoint"):
            raise ProblemError(f'Time: scheme must be "bdf" or "midpoint", not {scheme!r}')
        if not isinstance(data, Mapping | None):
            raise ProblemError("Time: data must be a dict such as {y_d: [f_1, f_2, ...]}")
        order = 2 if scheme == "midpoint" else int(order)
        vars(self).update(t=t, end=float(end), steps=int(steps), order=order, data=data)
        vars(self).update(scheme=scheme, _times=times)
        self.check_data()

    @property
    def times(self) -> np.ndarray:
        """Zero, and the time of each step."""
        if self._times is None:
            return np.linspace(0.0, self.end, self.steps + 1)
        return self._times.copy()

    @property
    def lengths(self) -> np.ndarray:
        """Those that differ only by the times' rounding are equal, and so share their matrices."""
        if self._times is None:
            return np.full(self.steps, self.end / self.steps)
        lengths = np.diff(self._times)
        for k in range(1, self.steps):
            if abs(lengths[k] - lengths[k - 1]) <= 4 * np.spacing(self._times[k + 1]):
                lengths[k] = lengths[k - 1]
        return lengths

    @property
    def control_times(self) -> np.ndarray:
        """Where in each step its equation holds, and so where its control and adjoint belong."""
        times = self.times
        return (times[1:] + times[:-1]) / 2 if self.scheme == "midpoint" else times[1:]

    @property
    def lags(self) -> int:
        """How many steps a difference reaches back."""
        return 1 if self.scheme == "midpoint" else self.order

    @property
    def method(self) -> str:
        if self.scheme == "midpoint":
            return "the midpoint rule"
        return "implicit Euler" if self.order == 1 else "BDF2"

    @cached_property
    def factors(self) -> list[fd.Constant]:
        """In a step's forms, those of the present and the earlier values in a difference."""
        return [fd.Constant(0.0) for _ in range(self.lags + 1)]

    @cached_property
    def earlier(self) -> list[fd.Constant]:
        """In a step's forms, the times of the earlier values."""
        return [fd.Constant(0.0) for _ in range(self.lags)]

    def step_at(self, time: float) -> int:
        """The step that ends at ``time``. Steps count from 0."""
        ends = self.times[1:]
        k = int(np.argmin(np.abs(ends - time)))
        if abs(ends[k] - time) > SAME_TIME * self.lengths[k]:
            raise ProblemError(
                f"at: no step ends at t = {time:.12g}; the nearest one ends at t = {ends[k]:.12g}. "
                "Use that time, or list your own in Time(t, times=[...])"
            )
        return k

    def check_data(self) -> None:
        """The lists may change between solves, so each solve repeats this."""
        for holder, values in (self.data or {}).items():
            if holder is self.t or not isinstance(holder, Holder):
                raise ProblemError("Time: each key of data must be a Function or Constant, not t")
            self.check_length("Time", values)
            for value in values:
                check_value("Time", holder, value)

    def check_length(self, owner: str, values: Sequence[object]) -> None:
        if not is_listed(values) or len(values) not in (self.steps, self.steps + 1):
            raise ProblemError(
                f"{owner}: data needs a list with one value for each of the {self.steps} steps"
            )

    def __repr__(self) -> str:
        scheme = "scheme='midpoint'" if self.scheme == "midpoint" else f"order={self.order}"
        return f"Time(end={self.end:g}, steps={self.steps}, {scheme})"


def _checked_times(times: object) -> np.ndarray:
    try:
        found = np.array(times, float)
    except (TypeError, ValueError):
        found = np.zeros(0)
    if found.ndim != 1 or found.size < 2 or found[0] != 0 or not np.all(np.diff(found) > 0):
        raise ProblemError("Time: times must be increasing numbers that start with 0")
    return found
