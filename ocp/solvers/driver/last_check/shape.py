"""Whether a shape is a valid mesh, on which the user's untouched forms confirm the result."""

from __future__ import annotations

import numpy as np

from ....declaration.statement import Shaped
from ....discrete import cells
from ....discrete.model import Model
from ....discrete.references import Reference
from ....linalg.algebra.vectors import Array, Ranks
from ....solution import Solution
from ...core.failures import Failure
from ...core.method import Solver
from .values import Values

DEGENERATE = 20  # a cell that is distorted by more no longer approximates the equation
REMEDY = (
    "Add a perimeter term such as weight * ds to the cost, bound the Shape, raise its quality, or "
    "start from a new mesh that is closer to this shape"
)


def _place(ranks: Ranks, points: Array, badness: Array) -> str:
    centre = ranks.comm.allreduce(points[ranks.peak(1.0 * badness)].mean(axis=1).sum(axis=0))
    return "x = (" + ", ".join(f"{value:.4g}" for value in centre) + ")"


def require_valid_mesh(shaped: Shaped, ranks: Ranks) -> None:
    """For the displacement that the Shape now holds."""
    mesh = shaped.declared.mesh
    before = cells.corners(mesh.coordinates)
    after = before + cells.corners(shaped.shape)
    distortion = cells.distortion(before, after)
    if not (worst := ranks.max(distortion)) <= DEGENERATE:
        how = f"distorted {worst:.3g} times" if np.isfinite(worst) else "inverted"
        where = _place(ranks, after, distortion)
        raise Failure(f"the mesh has degenerated: the cell at {where} is {how}. {REMEDY}")
    if ranks.any(overlaps := cells.overlapping(mesh, after)):
        where = _place(ranks, after, overlaps)
        raise Failure(f"the boundary crosses itself near {where}. {REMEDY}")


def mismatches_when_moved(
    model: Model, shaped: Shaped, result: Solution, solver: Solver
) -> list[str]:
    """The Shape must hold the result's displacement."""
    assert result._point is not None
    reference = Reference(model, shaped.declared)
    with cells.moved(shaped.shape):
        values = Values(reference, result, solver, reference.cost(result._point.z))
        return [f"on the moved mesh, {words}" for words in values.mismatches(result.objective)]
