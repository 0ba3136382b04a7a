"""Fields as plain arrays on rank 0, for drawing: values at the corners of segments or triangles."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl
from scipy.spatial import ConvexHull, Delaunay

from ..discrete.hierarchy import cell_count
from ..linalg.algebra.vectors import Array, Ranks
from ..upstream import node_points
from .drawable import Regions, broken_space, cell_nodes, integral, on_facets

FEW_CELLS = 5000  # with fewer, each is large enough in a picture to show curvature
OFF_CENTRE = 0.500001  # the share of the height for a cut, which must miss the nodes


class Sampler:
    """Splits a mesh's cells, or the facets of ``region``, into pieces.

    A solid is cut at the middle of its last axis. Each piece lies in one cell, and its corners
    are mixtures of that cell's nodes in a discontinuous space.
    """

    def __init__(self, mesh: fd.MeshGeometry, region: Regions = ()) -> None:
        self.mesh = mesh
        self.comm = mesh.comm
        self.height: float | None = None
        self._degree = 2 if cell_count(mesh) < FEW_CELLS and not on_facets(region) else 1
        reference = node_points(broken_space(mesh, self._degree).ufl_element())
        nodes = self._at_nodes(fd.SpatialCoordinate(mesh))
        if on_facets(region):
            self._choose_facets(reference, region)
        elif mesh.topological_dimension < 3:
            split = _simplices(reference)
            self._cells = np.repeat(np.arange(len(nodes)), len(split))
            self._mix = np.tile(np.eye(len(reference))[split], (len(nodes), 1, 1))
        else:
            ranks = Ranks(mesh.comm)
            low = ranks.min(nodes[..., 2])
            high = ranks.max(nodes[..., 2])
            self.height = low + OFF_CENTRE * (high - low)
            self._cut(_simplices(reference), nodes[..., 2] - self.height)
        self.points = self._gathered(nodes if self.height is None else nodes[..., :2])

    def _choose_facets(self, corners: Array, region: Regions) -> None:
        """Integrate over the region to find out which sides of which cells are in it."""
        if corners.shape[1] == 1:
            sides = np.array([[0], [1]])
            planes = np.column_stack([np.ones(2), -corners])
        else:
            hull = ConvexHull(corners)
            sides, planes = hull.simplices, hull.equations
        place = ufl.classes.CellCoordinate(self.mesh)
        distances = [
            ufl.dot(ufl.as_vector(plane[:-1]), place) + plane[-1] for plane in planes.tolist()
        ]
        on_side = ufl.as_vector([ufl.conditional(abs(d) < 1e-9, 1, 0) for d in distances])
        space = broken_space(self.mesh, 0, on_side.ufl_shape)
        form = integral(ufl.inner(on_side, fd.TestFunction(space)), self.mesh, region)
        sizes = fd.assemble(form, form_compiler_parameters={"quadrature_degree": 1})
        self._cells, side = np.nonzero(sizes.dat.data_ro[cell_nodes(space)[:, 0]])
        self._mix = np.eye(len(corners))[sides[side]]

    def _cut(self, tetrahedra: Array, level: Array) -> None:
        """Marching tetrahedra, at ``level`` zero."""
        crossed = np.flatnonzero((level.min(axis=1) < 0) & (level.max(axis=1) >= 0))
        level, unit, cells, mixes = level[crossed], np.eye(level.shape[1]), [], []
        for tetrahedron in tetrahedra:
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
                cells.append(crossed[rows])
                mixes.append((1 - share) * unit[a] + share * unit[b])
        self._cells, self._mix = np.concatenate(cells), np.concatenate(mixes)

    def _at_nodes(self, expression: ufl.core.expr.Expr) -> Array:
        components = [expression[i] for i in np.ndindex(expression.ufl_shape)]
        space = broken_space(self.mesh, self._degree, (len(components),))
        values = fd.Function(space).interpolate(ufl.as_vector(components)).dat.data_ro
        return values.reshape(-1, len(components))[cell_nodes(space)]

    def _gathered(self, nodal: Array) -> Array:
        own = self._mix @ nodal[self._cells]
        return np.concatenate(self.comm.gather(own) or [own[:0]])

    def values(self, expression: ufl.core.expr.Expr) -> Array:
        """An array of shape (pieces, corners, components) on rank 0, and an empty one elsewhere."""
        return self._gathered(self._at_nodes(expression))

    def inside(self, region: Regions) -> Array:
        """Whether each piece lies in a region of cells."""
        space = broken_space(self.mesh, 0)
        sizes = fd.assemble(integral(fd.TestFunction(space), self.mesh, region)).dat.data_ro
        own = sizes[cell_nodes(space)[self._cells, 0]] > 0
        return np.concatenate(self.comm.gather(own) or [own[:0]])


def _simplices(points: Array) -> Array:
    """Segments, triangles or tetrahedra that fill the reference cell, as rows of ``points``."""
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        return np.column_stack([order[:-1], order[1:]])
    # Nodes on a grid have many triangulations. A slight shear leaves one, whose parts fit.
    shear = np.eye(points.shape[1]) - 0.1 * np.triu(np.ones((points.shape[1],) * 2), 1)
    found = Delaunay(points @ shear).simplices
    return found[np.abs(np.linalg.det(points[found[:, 1:]] - points[found[:, :1]])) > 1e-9]
