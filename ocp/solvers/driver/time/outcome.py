"""From a step to the trajectories of a result."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ....discrete.time.model import TimeModel
from ....discrete.time.plain import TimeLoop
from ....discrete.time.views import like_control, trajectories
from ...core.step import Step
from ...core.workspace import Workspace
from ..outcome import multipliers_of


def trajectories_of(work: Workspace, step: Step) -> dict[str, Any]:
    """``fields_of`` for a time-dependent problem."""
    model, problem, box = work.model, work.model.problem, work.box
    assert isinstance(model, TimeModel)
    state, *controls, adjoint = trajectories(model, model.orthogonal(step.z))
    point = model.linearise(step.z)
    sparsity = work.ranks.dot(box.l1, np.abs(step.z[work.layout.u]))
    return {
        "state": state,
        "control": controls if isinstance(problem.control, list) else controls[0],
        "adjoint": adjoint,
        "objective": TimeLoop(problem, state, controls).cost() + sparsity,
        "_multipliers": multipliers_of(work, point, step, partial(like_control, model)),
        "_regions": box.regions,
        "_constraints": problem.constraints,
        "_point": point,
    }
