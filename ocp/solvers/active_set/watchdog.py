"""When to stop trusting steps that need not be monotone."""

from __future__ import annotations

import numpy as np

from .iterate import Iterate

PATIENCE = 4  # steps without progress; two active sets that alternate show within them
BRIEF_PATIENCE = 2  # from a guess that either is right or needs more descent
PROGRESS = 0.7  # a new record must be below this share of the last, or a slow cycle never ends


class Watchdog:
    """Allows ``patience`` steps without a record in the residual, the violation or the changes.

    A new low of the proximal term counts too, since each of its falls unsettles a few nodes.
    ``best`` is where the step with the least residual led.
    """

    def __init__(self, start: Iterate, patience: int) -> None:
        self.best = start.z
        self._patience = patience
        self._idle = 0  # full steps since the last record
        self._shortened = 0
        self._error = self._changes = self._least = self._damping = np.inf
        self._violation = start.violation

    def gives_up(self, here: Iterate, changes: int, length: float, damping: float) -> bool:
        closer = 0 < here.violation < self._violation / 2 or 0 < damping < PROGRESS * self._damping
        self._damping = min(self._damping, damping)
        self._violation = min(self._violation, here.violation)
        if length < 1:  # the nonlinearity sets the pace, so a record shows little
            self._shortened += 1
            return self._shortened >= self._patience
        if closer or here.error < PROGRESS * self._error or 0 < changes < PROGRESS * self._changes:
            self._error = min(self._error, here.error)
            self._changes = min(self._changes, changes or np.inf)
            self._idle = 0
            return False
        self._idle += 1
        return self._idle >= self._patience

    def keep(self, here: Iterate) -> None:
        if here.error < self._least:
            self._least = here.error
            self.best = here.z
