"""From a step to the Functions of a result."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ...declaration.constraints import Constraint
from ...discrete.constraints import IntegralConstraint
from ...discrete.intervals import bounded_space
from ...discrete.model import Point
from ...discrete.references import Reference
from ...discrete.stacked.views import like_control
from ...linalg.algebra.vectors import Array
from ...solution import Multiplier
from ..core.penalty import constraint_gradient
from ..core.step import Step
from ..core.workspace import Workspace


def _constraint_terms(point: Point, step: Step) -> Array | None:
    return constraint_gradient({point.linearised(c): own for c, own in step.multipliers.items()})


def multipliers_of(work: Workspace, point: Point, step: Step) -> list[Multiplier]:
    model = work.model
    problem = work.model.problem
    box = work.box
    found: dict[Constraint, Multiplier] = {}
    by_case: dict[Constraint, list[Any]] = {}
    for constraint in model.constraints:
        declared = constraint.declaration
        values = step.multipliers.get(constraint, np.zeros(constraint.weights.shape))
        net = constraint.reported(values)
        if isinstance(constraint, IntegralConstraint) and constraint.case is not None:
            net = by_case[declared] = [*by_case.get(declared, []), net]
        found[declared] = Multiplier(str(declared), net)
    if box.constraints:
        both = step.bounds or work.bound_multipliers(point, _constraint_terms(point, step))
        for bounds, (lower, upper) in box.multipliers(*both).items():
            owner = box.owner(bounds)
            make = partial(like_control, model.chain, owner, bounded_space(problem, bounds))
            sides = [make(v) if step.bounds else None for v in (lower, upper)]
            found[bounds] = Multiplier(str(bounds), make(upper - lower), sides[0], sides[1], owner)
    return [found[constraint] for constraint in problem.constraints]


def fields_of(work: Workspace, step: Step) -> dict[str, Any]:
    """The fields of ``Result`` that depend on the iterate. The user's Functions take it."""
    model = work.model
    problem = work.model.problem
    box = work.box
    point = model.linearise(step.z)
    multipliers = multipliers_of(work, point, step)
    state, *controls, adjoint = model.fields(step.z)
    model.write(step.z)
    sparsity = work.ranks.dot(box.l1, np.abs(step.z[work.layout.u]))
    return {
        "state": state,
        "control": controls if isinstance(problem.control, list) else controls[0],
        "adjoint": adjoint,
        "objective": Reference(model).cost(model.orthogonal(step.z)) + sparsity,
        "_multipliers": multipliers,
        "_regions": box.regions,
        "_constraints": problem.constraints,
        "_point": point,
    }
