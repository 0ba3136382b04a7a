"""From a step to the Functions of a result."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np

from ...discrete.fields import standalone, write
from ...discrete.model import Point
from ...linalg.algebra.vectors import Array
from ...solution import Multiplier
from ..core.method import Step
from ..core.workspace import Workspace


def bound_multipliers(work: Workspace, point: Point, force: Array | None) -> tuple[Array, Array]:
    """The densities of the lower and upper multipliers: what is left of the gradient at a bound."""
    box, u = work.box, point.z[work.layout.u]
    gradient = work.gradient(point, force)
    upward = -gradient - box.l1 * np.where(u < 0, -1, 1)
    downward = gradient - box.l1 * np.where(u > 0, -1, 1)
    lower, upper = (
        np.maximum(downward, 0) * (u <= box.lower),
        np.maximum(upward, 0) * (u >= box.upper),
    )
    return lower / box.mass, upper / box.mass


def _step_multipliers(work: Workspace, step: Step) -> tuple[Array, Array]:
    point, force = work.model.linearise(step.z), np.zeros(step.z.size)
    for constraint, values in step.multipliers.items():
        constraint.values(step.z)  # an integral's derivative is that of its last evaluation
        force += constraint.derivative_transpose(values)
    return bound_multipliers(work, point, force)


def fields_of(work: Workspace, step: Step) -> dict[str, Any]:
    """The fields of ``Result`` that depend on the iterate. The model is left there."""
    model, problem = work.model, work.model.problem
    state, *controls, adjoint = (
        write(fd.Function(function.function_space(), name=function.name()), step.z[span])
        for function, span in zip(model.functions, model.spans, strict=True)
    )
    found = {}
    for constraint in model.constraints:
        force = step.multipliers.get(constraint)
        force = np.zeros(constraint.weights.shape) if force is None else force
        found[constraint.declaration] = Multiplier(
            str(constraint.declaration), constraint.reported(force)
        )
    if work.box.constraints:
        shares = work.box.multipliers(*(step.bounds or _step_multipliers(work, step)))
        for constraint, (lower, upper) in shares.items():
            space = standalone(constraint.function.function_space())
            sides = [write(fd.Function(space), v) if step.bounds else None for v in (lower, upper)]
            net = write(fd.Function(space), upper - lower)
            found[constraint] = Multiplier(
                str(constraint), net, sides[0], sides[1], work.box.owner(constraint)
            )
    return {
        "state": state,
        "control": controls if isinstance(problem.control, list) else controls[0],
        "adjoint": adjoint,
        "objective": model.objective(step.z),
        "_multipliers": [found[constraint] for constraint in problem.constraints],
        "_regions": work.box.regions,
        "_constraints": problem.constraints,
    }
