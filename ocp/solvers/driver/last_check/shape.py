"""Whether a shape is a valid mesh, on which the user's untouched forms confirm the result."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from ....declaration.constraints import Constraint, IntegralBounds
from ....declaration.statement import Shaped
from ....discrete import cells
from ....discrete.fields import read
from ....discrete.model import Model
from ....discrete.references import Constrained, Reference, T
from ....linalg.algebra.vectors import Array, Ranks
from ....solution import Solution
from ...core.failures import Failure
from ...core.method import Solver
from ...core.workspace import Workspace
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


class OnMovedMesh(Reference):
    """The user's own forms, with the mesh where each iterate has it."""

    def __init__(self, model: Model, shaped: Shaped) -> None:
        super().__init__(model, shaped.declared)
        self._origin = read(self.problem.mesh.coordinates)
        self._span = model.spans[[f is shaped.shape for f in self.problem.unknowns].index(True)]

    def _moved(self, z: Array) -> AbstractContextManager[None]:
        return cells.placed(self.problem.mesh, self._origin + z[self._span])

    def over(self, z: Array, evaluate: Callable[[], T]) -> list[T]:
        with self._moved(z):
            return super().over(z, evaluate)

    def integrals(self, z: Array, constraint: IntegralBounds) -> Array:
        with self._moved(z):
            return super().integrals(z, constraint)

    def cost(self, z: Array) -> float:
        with self._moved(z):
            return super().cost(z)

    def constrained(self, z: Array, constraint: Constraint) -> Constrained:
        with self._moved(z):
            return super().constrained(z, constraint)


def mismatches_when_moved(
    work: Workspace, shaped: Shaped, z: Array, result: Solution, solver: Solver
) -> list[str]:
    reference = OnMovedMesh(work.model, shaped)
    values = Values(work, reference, result, solver, reference.cost(z))
    return [f"on the moved mesh, {words}" for words in values.mismatches(result.objective)]
