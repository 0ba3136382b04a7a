"""When to stop trusting steps that need not be monotone."""

from __future__ import annotations

import numpy as np

PROGRESS = 0.7  # a new record must be below this share of the last
RUNAWAY_VIOLATION = 100.0, 0.05  # this many times the first relative violation, and at least this


class Watchdog:
    """Allows ``patience`` steps without a record in the residual or in the active sets' changes."""

    def __init__(self, infeasibility: float, patience: int) -> None:
        self._patience, self._idle = patience, 0.0
        self._record = self._fewest = np.inf
        self._shortened = 0
        self._nearest = infeasibility
        self._tolerated = max(RUNAWAY_VIOLATION[0] * infeasibility, RUNAWAY_VIOLATION[1])

    def gives_up(self, error: float, changes: int, infeasibility: float, length: float) -> bool:
        closer = 0 < infeasibility < self._nearest / 2
        self._nearest = min(self._nearest, infeasibility)
        if length < 1:  # the nonlinearity sets the pace, so a record shows little
            self._shortened += 1
            return self._shortened >= self._patience
        if closer or error < PROGRESS * self._record or 0 < changes < PROGRESS * self._fewest:
            self._record = min(self._record, error)
            self._fewest = min(self._fewest, changes or np.inf)
            self._idle = 0
            return False
        self._idle += 1
        return self._idle >= self._patience or infeasibility > self._tolerated
