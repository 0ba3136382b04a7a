"""What the driver adds for a Shape: the weight of the mesh's quality, and the user's own terms."""

from __future__ import annotations

import numpy as np
import ufl

from ...declaration.constraints import IntegralBounds
from ...declaration.expressions import nodes
from ...declaration.statement import Shaped, Statement
from ...discrete.fields import read, write
from ...discrete.hierarchy import cell_count
from ...discrete.masses import nodal_weights
from ...discrete.references import Reference
from ...discrete.time.plain import assembler
from ...linalg.algebra.vectors import Array
from ...linalg.errors import LinearSolveError
from ...solution import Solution
from ..core.failures import Failure
from ..core.method import Solver
from ..core.workspace import Workspace
from .levels import Level

SHARE = 0.01  # over h; three times as much biases the cost by more than P1 elements do


def weigh_quality(level: Level, solver: Solver, start: Array) -> None:
    """Make the term for the mesh's quality a share of what the shape can change in the cost.

    The optimum then moves by that share, and its cost by the square. So a share in proportion to
    the cells' size h keeps an error of order h². The scale is that of the mesh as it was given.
    All cells count alike, since small ones stand where the solution is least smooth.
    """
    model = level.model
    if (shaped := model.problem.shaped) is None:
        return
    mesh, ranks, layout = model.problem.mesh, model.ranks, model.layout
    dimension = mesh.geometric_dimension
    points = read(mesh.coordinates).reshape(-1, dimension)
    size = max(ranks.max(axis) - ranks.min(axis) for axis in points.T)
    own = model.box.spans[_number(model.problem, shaped)]
    u = model.iterate_of(start)[layout.u].copy()
    u[own] = 0
    z = model.with_control(model.iterate_of(start), u)
    work = Workspace(model, level.system(solver), solver.rtol, solver.atol)
    try:
        point = work.equilibrate(z)
    except (Failure, LinearSolveError):  # the method will say so, unless its own start is better
        point = model.linearise(z)
    slopes = np.abs(work.gradient(point)[own]) * model.box.free[own]
    scale = abs(point.cost) + size * ranks.sum(slopes)
    share = SHARE * cell_count(mesh) ** (-1 / dimension)
    if _bounds_a_derivative(shaped.declared):
        share **= 0.5
    share = shaped.shape.quality or share
    volumes = nodal_weights(shaped.weight.function_space(), [ufl.dx])
    duration = model.stacking.weights.sum()
    each = share * (scale if scale > 0 else 1.0) / duration / cell_count(mesh)
    write(shaped.weight, each / volumes)
    shaped.size.assign(size)
    model.write(model.iterate_of(start))
    model.refresh()


def _bounds_a_derivative(problem: Statement) -> bool:
    """Its error at a point is of order h only, and cells would distort to profit from it."""
    pointwise = (c for c in problem.constraints if not isinstance(c, IntegralBounds))
    parts = (node for c in pointwise for node in nodes(problem.expression(c)))
    return any(isinstance(node, ufl.classes.Derivative) for node in parts)


def _number(problem: Statement, shaped: Shaped) -> int:
    return [u is shaped.shape for u in problem.controls].index(True)


def as_declared(work: Workspace, z: Array, result: Solution) -> None:
    """Leave the mesh's quality out of the objective, and answer to the user's own constraints."""
    problem = work.model.problem
    if (shaped := problem.shaped) is None:
        return
    reference = Reference(work.model)
    result._quality = float(reference.weights @ reference.over(z, assembler(shaped.quality)))
    result.objective -= result._quality
    result._constraints = shaped.declared.constraints
    result._shape = _number(problem, shaped)
