"""Functionals over all steps."""

from __future__ import annotations

import numpy as np

from ...linalg.algebra.vectors import Array
from ..functionals import Functional
from .stacking import side_by_side
from .sweeps import Sweeps


class TimeIntegral(Functional):
    """``running`` integrated over time, plus ``final`` at the end."""

    def __init__(
        self, sweeps: Sweeps, running: Functional, final: Functional | None = None
    ) -> None:
        self._sweeps, self._running, self._final = sweeps, running, final
        self.sources = running.sources | (final.sources if final else set())
        self._total = sweeps.whole.piece(self._summed, self.sources)
        self._slope = sweeps.whole.piece(self._stacked, self.sources)

    def _summed(self) -> float:
        sweeps, running, final = self._sweeps, self._running, self._final
        total = np.dot(sweeps.over(running.value, running.sources), sweeps.stacking.weights)
        return float(total) + (sweeps.last(final.value, final.sources) if final else 0.0)

    def _stacked(self) -> Array:
        sweeps, running, final = self._sweeps, self._running, self._final
        stacking, step = sweeps.stacking, sweeps.stacking.step_layout
        slopes = sweeps.over(lambda: running.gradient()[step.x], running.sources)
        columns = side_by_side(slopes, stacking.weights)
        if final:
            columns[:, -1] += sweeps.last(final.gradient, final.sources)[step.x]
        return stacking.layout.join(columns[step.y].ravel(), stacking.controls(columns[step.u]))

    def value(self) -> float:
        return self._total()

    def gradient(self) -> Array:
        return self._slope()
