"""The cells of a moved mesh: how far they are distorted, and whether two of them overlap."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import chain, combinations, product

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from ..declaration.expressions import mesh_of
from ..linalg.algebra.vectors import Array, Ranks
from .fields import read, write

INSET = 1e-6  # cells shrink by this share, so that those which only touch do not overlap


@contextmanager
def placed(mesh: fd.MeshGeometry, coordinates: Array) -> Iterator[None]:
    """Give the mesh other coordinates for the moment."""
    before = read(mesh.coordinates)
    try:
        write(mesh.coordinates, coordinates)
        yield
    finally:
        write(mesh.coordinates, before)


def moved(displacement: fd.Function) -> AbstractContextManager[None]:
    mesh = mesh_of(displacement)
    return placed(mesh, read(mesh.coordinates) + read(displacement))


def corners(field: fd.Function) -> Array:
    """A vector field's values, with the axes owned cell, corner and component."""
    mesh = mesh_of(field)
    if np.max(field.ufl_element().degree()) > 1:
        field = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(field)
    values = field.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    return values[field.function_space().cell_node_list[: mesh.cell_set.size]]


def _frames(points: Array) -> Array:
    """The edges that leave each corner of a quadrilateral, or the first one of a simplex."""
    if points.shape[1] == points.shape[2] + 1:
        return (points[:, 1:] - points[:, :1])[:, None]
    corner = np.arange(4)
    return np.stack([points[:, corner ^ 1] - points, points[:, corner ^ 2] - points], axis=2)


def distortion(before: Array, after: Array) -> Array:
    """By what factor each cell has become more slender, or smaller or larger across."""
    old, new = _frames(before), _frames(after)
    size = np.maximum(np.linalg.det(new) / np.linalg.det(old), 0) ** (1 / before.shape[2])
    with np.errstate(divide="ignore"):
        factors = np.linalg.cond(new) / np.linalg.cond(old), size, 1 / size
    return np.maximum.reduce(factors).max(axis=1)


def overlapping(mesh: fd.MeshGeometry, points: Array) -> Array:
    """The mask of the owned cells that overlap one at the boundary, if their corners are so.

    If no cell is inverted, no others can overlap unless these do.
    """
    space = fd.FunctionSpace(mesh, "CG", 1)
    nodes = space.cell_node_list[: mesh.cell_set.size]
    at_boundary = np.isin(nodes, space.boundary_nodes("on_boundary")).any(axis=1)
    numbers = Ranks(mesh.comm).offsets(len(points))[mesh.comm.rank] + np.arange(len(points))
    centres = points.mean(axis=1, keepdims=True)
    points = centres + (1 - INSET) * (points - centres)
    outer = np.concatenate(mesh.comm.allgather(points[at_boundary]))
    outer_numbers = np.concatenate(mesh.comm.allgather(numbers[at_boundary]))
    i, j = np.concatenate([_near(points, outer), _near(outer, points)[::-1]], axis=1)
    others = numbers[i] != outer_numbers[j]
    i = i[others]
    j = j[others]
    for axis in _separating_axes(*points.shape[1:]):
        a = points[i]
        b = outer[j]
        direction = _direction(axis, (a, b))[..., None]
        a = (a @ direction)[..., 0]
        b = (b @ direction)[..., 0]
        meet = (a.max(axis=1) >= b.min(axis=1)) & (b.max(axis=1) >= a.min(axis=1))
        i = i[meet]
        j = j[meet]
    return np.isin(np.arange(len(points)), i)


def _near(cells: Array, others: Array) -> Array:
    """Pairs of numbers, which include all cells that overlap a smaller one of ``others``."""
    centres = cells.mean(axis=1)
    radii = np.linalg.norm(cells - centres[:, None], axis=2).max(axis=1)
    found = KDTree(others.mean(axis=1)).query_ball_point(centres, 2 * radii)
    own = np.repeat(np.arange(len(cells)), [len(part) for part in found])
    return np.array([own, np.fromiter(chain(*found), int)])


Edge = tuple[int, tuple[int, ...]]  # which of the two cells, and two of its corners


def _separating_axes(count: int, dimension: int) -> Iterator[tuple[Edge, ...]]:
    """If two convex cells are apart, a plane along some of their edges lies between them."""
    edges = list(product((0, 1), combinations(range(count), 2)))
    return combinations(edges, dimension - 1)


def _direction(edges: tuple[Edge, ...], cells: tuple[Array, Array]) -> Array:
    vectors = [cells[k][:, ends[1]] - cells[k][:, ends[0]] for k, ends in edges]
    if len(vectors) == 2:
        return np.cross(vectors[0], vectors[1])
    return vectors[0][:, ::-1] * [1, -1] if vectors else np.ones((len(cells[0]), 1))
