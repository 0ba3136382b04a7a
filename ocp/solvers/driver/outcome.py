"""From a step to the Functions of a result."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from ...declaration.constraints import Constraint
from ...discrete import plain
from ...discrete.fields import write
from ...discrete.intervals import bounded_space
from ...discrete.model import Point
from ...linalg.algebra.vectors import Array
from ...solution import Multiplier
from ...upstream import Space
from ..core.step import Step
from ..core.workspace import Workspace


def _constraint_terms(step: Step) -> Array:
    terms = np.zeros(step.z.size)
    for constraint, multiplier in step.multipliers.items():
        constraint.values(step.z)  # an integral's derivative is that of its last evaluation
        terms += constraint.derivative_transpose(multiplier)
    return terms


def _function(control: int, space: Space, values: Array) -> fd.Function:
    return write(fd.Function(space), values)


def multipliers_of(
    work: Workspace, point: Point, step: Step, field: Callable[..., fd.Function] = _function
) -> list[Multiplier]:
    """``field`` wraps the values of a multiplier for the control of a given number."""
    problem, box = work.model.problem, work.box
    found: dict[Constraint, Multiplier] = {}
    for constraint in work.model.constraints:
        values = step.multipliers.get(constraint, np.zeros(constraint.weights.shape))
        declared = constraint.declaration
        found[declared] = Multiplier(str(declared), constraint.reported(values))
    if box.constraints:
        both = step.bounds or work.bound_multipliers(point, _constraint_terms(step))
        for bounds, (lower, upper) in box.multipliers(*both).items():
            make = partial(field, box.owner(bounds), bounded_space(problem, bounds))
            sides = [make(v) if step.bounds else None for v in (lower, upper)]
            net = make(upper - lower)
            found[bounds] = Multiplier(str(bounds), net, sides[0], sides[1], box.owner(bounds))
    return [found[constraint] for constraint in problem.constraints]


def fields_of(work: Workspace, step: Step) -> dict[str, Any]:
    """The fields of ``Result`` that depend on the iterate. The model is left there."""
    model, problem, box = work.model, work.model.problem, work.box
    state, *controls, adjoint = (
        write(fd.Function(function.function_space(), name=function.name()), step.z[span])
        for function, span in zip(model.functions, model.spans, strict=True)
    )
    point = model.linearise(step.z)
    multipliers = multipliers_of(work, point, step)
    model.move(step.z)
    sparsity = work.ranks.dot(box.l1, np.abs(step.z[work.layout.u]))
    return {
        "state": state,
        "control": controls if isinstance(problem.control, list) else controls[0],
        "adjoint": adjoint,
        "objective": plain.smooth_cost(problem) + sparsity,
        "_multipliers": multipliers,
        "_regions": box.regions,
        "_constraints": problem.constraints,
        "_point": point,
    }
