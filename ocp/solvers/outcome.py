"""From a step to the Functions of a result."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np

from ..discrete.fields import standalone, write
from ..linalg.vectors import Array
from ..result import Multiplier
from .base import Step
from .workspace import Workspace


def _bound_multipliers(work: Workspace, step: Step) -> tuple[Array, Array]:
    """The densities of the lower and upper multipliers: what is left of the gradient at a bound."""
    box, u = work.box, step.z[work.layout.u]
    point = work.model.linearise(step.z)
    for limit in step.forces:
        limit.values(step.z)
    force = sum((limit.pull(f) for limit, f in step.forces.items()), np.zeros(step.z.size))
    gradient = work.gradient(point, force)
    upward = -gradient - box.l1 * np.where(u < 0, -1, 1)
    downward = gradient - box.l1 * np.where(u > 0, -1, 1)
    lower, upper = (
        np.maximum(downward, 0) * (u <= box.lower),
        np.maximum(upward, 0) * (u >= box.upper),
    )
    return lower / box.mass, upper / box.mass


def fields_of(work: Workspace, step: Step) -> dict[str, Any]:
    """The fields of ``Result`` that depend on the iterate. The model is left there."""
    model, problem = work.model, work.model.problem
    state, *controls, adjoint = (
        write(fd.Function(function.function_space(), name=function.name()), step.z[span])
        for function, span in zip(model.functions, model.spans, strict=True)
    )
    found = {}
    for limit in model.limits:
        force = step.forces.get(limit)
        force = np.zeros(limit.weights.shape) if force is None else force
        found[limit.constraint] = Multiplier(str(limit.constraint), limit.multiplier(force))
    if work.box.constraints:
        shares = work.box.multipliers(*(step.bounds or _bound_multipliers(work, step)))
        for constraint, (lower, upper) in shares.items():
            space = standalone(constraint.function.function_space())
            parts = (upper - lower, lower, upper) if step.bounds else (upper - lower,)
            found[constraint] = Multiplier(
                str(constraint), *(write(fd.Function(space), p) for p in parts)
            )
    return {
        "state": state,
        "control": controls if isinstance(problem.control, list) else controls[0],
        "adjoint": adjoint,
        "objective": model.objective(step.z),
        "_multipliers": [found[constraint] for constraint in problem.constraints],
        "_constraints": problem.constraints,
    }
