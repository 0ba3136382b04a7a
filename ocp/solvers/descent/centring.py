"""How fast the descent's barrier parameter μ falls, and its penalty parameter γ rises."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...linalg.algebra.vectors import Array
from ..core.sensitivity import ESTIMATE
from ..globalisation.line_search import TRUSTED
from .relaxation import CAUTIOUS, Relaxation

FASTEST = 1e-2  # the least factor for μ in one step; the corrector is no longer accurate below it
CENTRED = 0.3  # μ falls once a step promises less than this share of it; sooner, steps jam
BALANCE = 10.0  # the most that the violation, priced by its multipliers, may exceed μ

Newton = Callable[..., Array]  # the step for (mu, corrected=False, rtol=...)


@dataclass
class Outcome:
    """How the last step went."""

    trusted: bool  # it was convex, and taken as far as the slacks allowed
    length: float = 1.0
    energy: float = np.inf  # dᵀWd
    model_error: float = 0.0


class Centring:
    """Chooses μ for each step. γ then rises by ``stiffening``."""

    def __init__(self, relaxation: Relaxation, mu: float) -> None:
        self.relaxation = relaxation
        self.mu = mu
        self.centred = False  # φ had all but stopped falling for the μ before this step
        self.stiffening = 1.0

    def predicted(self, newton: Newton, last: Outcome) -> Array:
        """Mehrotra's rule. μ need not be smaller than the quadratic model's error."""
        relaxation = self.relaxation
        lengths = relaxation.follow(newton(0.0, rtol=ESTIMATE))
        gap = relaxation.gap()
        t = min(lengths.slack, lengths.multiplier, 1.0)
        slowest = CAUTIOUS if relaxation.clips else 1.0  # a short predictor then says little
        sigma = min(max((relaxation.gap(t) / gap) ** 3, FASTEST), slowest)
        self._lower(max(sigma * gap, min(last.model_error, self.mu)))
        self.centred = False
        return newton(self.mu, corrected=t > TRUSTED)

    def monotone(self, newton: Newton, promise: Callable[[Array], float]) -> Array:
        """Fiacco and McCormick's rule: μ waits until its barrier problem is nearly solved."""
        d = newton(self.mu)
        self.stiffening = 1.0
        self.centred = promise(d) < CENTRED * self.mu
        if self.centred:
            self._lower(CAUTIOUS * self.mu)
            d = newton(self.mu)
        return d

    def _lower(self, wanted: float) -> None:
        """A violation that outweighs the barrier would block the steps, so it goes first."""
        relaxation = self.relaxation
        least = (
            relaxation.priced(violations_only=True) / BALANCE if relaxation.is_violated() else 0.0
        )
        self.stiffening = max(self.mu / max(wanted, least), 1 / CAUTIOUS if least > wanted else 1.0)
        self.mu = max(wanted, least)
