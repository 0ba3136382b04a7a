"""The same problem on the next coarser mesh, with half the steps if it has enough."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from ...declaration.expressions import Symbolic, is_real
from ...declaration.time import Time, as_rate
from ...linalg.algebra.vectors import Array
from ...upstream import Space
from .. import transfer
from ..coarsening import Coarsened
from ..fields import read, size, write
from .clock import time_of

FEWEST_STEPS = 8  # fewer would misplace the active sets in time, and save little


class TimeCoarsened(Coarsened):
    def _in_time(self, move: Callable[[Symbolic], Symbolic]) -> dict[str, Any]:
        fine, twins, time = self.fine, self._twins, time_of(self.fine)
        stride = 2 if time.steps % 2 == 0 and time.steps >= 2 * FEWEST_STEPS else 1
        if fine.rate is not None:
            as_rate(twins[fine.rate], twins[fine.state])
        data = {}
        for holder, values in (time.data or {}).items():
            kept = [values[len(values) - k] for k in range(1, len(values) + 1, stride)][::-1]
            if isinstance(holder, fd.Constant):
                data[holder] = kept
            elif holder in twins:
                data[twins[holder]] = [_injected(f, twins[holder].function_space()) for f in kept]
        return {
            "time": Time(time.t, time.end, time.steps // stride, time.order, data),
            "initial": move(fine.initial),
            "final_cost": move(fine.final_cost),
            "steady": [twins[control] for control in fine.steady],
        }

    def is_current(self) -> bool:
        return super().is_current() and not time_of(self.fine).data

    def prolong_field(self, values: Array, coarse: Space, fine: Space) -> Array:
        """Linear in time, and constant before the first coarse step."""
        before, after = time_of(self.problem).steps, time_of(self.fine).steps
        columns = values.reshape(-1, before).T
        found = np.array([transfer.prolong(column.copy(), coarse, fine) for column in columns])
        if after > before:
            found = found.repeat(2, axis=0)
            found[2::2] = (found[1:-1:2] + found[3::2]) / 2
        return found.T.ravel()

    def prolong(self, z: Array) -> Array:
        parts, start = [], 0
        fine, coarse = ((*p.unknowns, p.state) for p in (self.fine, self.problem))
        for old, new in zip(coarse, fine, strict=True):
            steady, space = self.fine.is_steady(new), old.function_space()
            count = size(space) * (1 if steady else time_of(self.problem).steps)
            prolong = transfer.prolong if steady else self.prolong_field
            parts.append(prolong(z[start : start + count], space, new.function_space()))
            start += count
        return np.concatenate(parts)


def _injected(function: fd.Function, space: Space) -> fd.Function:
    values = read(function)
    own = values if is_real(function) else transfer.inject(values, function.function_space())
    return write(fd.Function(space), own)
