"""The primal-dual interior-point method of M. and S. Ulbrich."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from ...linalg.algebra.vectors import Array
from ...linalg.errors import LinearSolveError
from ..core.method import Solver
from ..core.penalty import Term
from ..core.step import Step, Steps
from ..core.workspace import Workspace
from ..globalisation.descent import Descent
from .central_path import CentralPath


@dataclass(frozen=True, kw_only=True)
class InteriorPoint(Solver):
    """Algorithm PDPFS, or with ``smoothing=False`` Algorithm PDPF, for control bounds.

    There is no fraction-to-the-boundary rule: each Newton step is followed by a pointwise
    smoothing step or by a projection onto a wide neighbourhood of the central path.
    """

    smoothing: bool = True

    handles = ("control bounds", "L1", "IntegralBounds")

    def steps(self, work: Workspace, z: Array) -> Steps:
        # The smoothing and the start in the middle of the bounds need a fixed operator.
        if work.leeway == 1 and not work.model.control_in_operator:
            with suppress(LinearSolveError):
                if step := (yield from CentralPath(work, self.smoothing).follow(z)):
                    return step

        def describe(step: Step, _: Sequence[Term]) -> None:
            step.columns = {
                "mu": descent.centring.mu,
                "step": step.columns["step"],
                "kind": "descent",
                "relaxation": step.columns["relaxation"],
            }

        descent = Descent(work, z, describe=describe)
        return (yield from descent.solve())
