"""The descent as a method of its own."""

from __future__ import annotations

from dataclasses import dataclass

from ...linalg.algebra.vectors import Array
from ..core.method import HANDLERS
from ..core.step import Steps
from ..core.workspace import Workspace
from .algorithm import Algorithm
from .controller import Controlled


class DescentAlone(Algorithm):
    def steps(self, z: Array) -> Steps:
        descent = self.descent(z)
        while not descent.finished:
            yield descent.step()
        return descent.last


@dataclass(frozen=True, kw_only=True)
class Descent(Controlled):
    """A primal-dual interior-point method after Mehrotra, for all kinds of constraint.

    Each step has a convex matrix and passes a line search, so it converges from poor starts and
    leaves saddle points. It is the safeguard of the other four methods. ``rtol`` also bounds the
    violation over the range of the constrained quantity, and the estimated error of the cost.
    """

    rtol: float = 5e-7

    handles = tuple(HANDLERS)

    def algorithm(self, work: Workspace) -> Algorithm:
        return DescentAlone(work, safeguard=True)
