"""Finding a start that is strictly inside the state bounds."""

from __future__ import annotations

from collections.abc import Generator

from ...discrete.model import Point
from ...errors import ProblemError
from ..core.failures import Stalled
from ..core.step import Step
from ..core.workspace import Workspace
from ..globalisation.descent import Descent
from .minimum import Gaps

NO_ROOM = 1e-14  # a descent whose gap has fallen so far, and still touches a bound, always will


def strictly_feasible(work: Workspace, gaps: Gaps, point: Point) -> Generator[Step, None, Point]:
    """Take the shared descent's steps, which aim at the interior, until they are there."""
    ranks, free = work.ranks, ~work.model.given_nodes()
    for constraint in gaps.constraints:
        if ranks.any(pinched := free[constraint.entries] & (constraint.lower == constraint.upper)):
            raise ProblemError(
                f"SmoothedBarrier needs room between the bounds, but {constraint.declaration} "
                f"has none {constraint.place(1.0 * pinched)}; use MoreauYosida"
            )
    descent = Descent(work, point.z, bends=False)  # a bent step does not keep to the interior
    while True:
        step = descent.step()
        margin, relaxation = ranks.min(gaps.of(step.z)), step.columns["relaxation"]
        yield Step(step.z, step.cost, step.residuals, {"kind": "start", "margin": margin})
        if margin > 0:
            return descent.point
        if step.columns["step"] > 0.5:  # γ must rise faster than μ falls, or λ/γ exceeds the slack
            descent.relaxation.stiffen(10.0, descent.point)
        if relaxation < NO_ROOM and step.residuals["violation"] <= work.rtol:
            raise Stalled("no control keeps the state strictly inside its bounds; use MoreauYosida")
