"""Fields as plain arrays on rank 0, for drawing: segments in 1D, triangles otherwise."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..discrete.fields import read, write
from ..linalg.algebra.vectors import Array, Ranks


def drawable(function: Any) -> Any:
    """``function``, or the cell means of one that lives on quadrature points."""
    space = function.function_space()
    if function.ufl_element().family() != "Quadrature":
        return function
    means = read(function).reshape(-1, space.finat_element.space_dimension()).mean(axis=1)
    return write(fd.Function(fd.FunctionSpace(space.mesh(), "DG", 0), name=function.name()), means)


class Sampler:
    """Values at the corners of each piece. A 3D mesh is cut at the middle of its last axis."""

    def __init__(self, mesh: Any) -> None:
        self.mesh, self.comm = mesh, mesh.comm
        self._element = fd.FunctionSpace(mesh, "DG", 1, variant="equispaced").ufl_element()
        corners = self._corners(fd.SpatialCoordinate(mesh))
        self.dimension = min(mesh.topological_dimension, 2)
        self.height: float | None = None
        count, ranks = corners.shape[1], Ranks(mesh.comm)
        if mesh.topological_dimension < 3:
            split = [[0, 1, 2], [1, 2, 3]] if count == 4 else [list(range(count))]
            self._cells = np.repeat(np.arange(len(corners)), len(split))
            self._mix = np.tile(np.eye(count)[split], (len(corners), 1, 1))
        else:
            low, high = ranks.min(corners[..., 2]), ranks.max(corners[..., 2])
            self.height = low + 0.500001 * (high - low)
            self._cut(corners[..., 2] - self.height)
        self.points = self.values(fd.SpatialCoordinate(mesh))[..., :2]

    def _cut(self, level: Array) -> None:
        """Marching tetrahedra: each triangle's corners as mixtures of its cell's."""
        count = level.shape[1]
        paths = [(1, 3), (1, 5), (2, 3), (2, 6), (4, 5), (4, 6)]
        tetrahedra = [(0, 1, 2, 3)] if count == 4 else [(0, *path, 7) for path in paths]
        cells, mixes = [], []
        for tetrahedron in map(np.array, tetrahedra):
            order = tetrahedron[np.argsort(level[:, tetrahedron], axis=1)]
            below = (level[:, tetrahedron] < 0).sum(axis=1)
            for number, edges in (
                (1, [(0, 1), (0, 2), (0, 3)]),
                (3, [(0, 3), (1, 3), (2, 3)]),
                (2, [(0, 2), (0, 3), (1, 2)]),
                (2, [(0, 3), (1, 2), (1, 3)]),
            ):
                rows = np.flatnonzero(below == number)
                a, b = (order[rows][:, list(ends)] for ends in zip(*edges, strict=True))
                low, high = level[rows[:, None], a], level[rows[:, None], b]
                share = (low / (low - high))[..., None]
                cells.append(rows)
                mixes.append((1 - share) * np.eye(count)[a] + share * np.eye(count)[b])
        self._cells, self._mix = np.concatenate(cells), np.concatenate(mixes)

    def _corners(self, expression: Any) -> Array:
        components = [expression[i] for i in np.ndindex(expression.ufl_shape)]
        space = fd.VectorFunctionSpace(self.mesh, self._element, dim=len(components))
        values = read(fd.Function(space).interpolate(ufl.as_vector(components)))
        return values.reshape(-1, len(components))[space.cell_node_list[: self.mesh.cell_set.size]]

    def values(self, expression: Any) -> Array:
        """An array of shape (pieces, corners, components) on rank 0, and an empty one elsewhere."""
        own = self._mix @ self._corners(expression)[self._cells]
        return np.concatenate(self.comm.gather(own) or [own[:0]])
