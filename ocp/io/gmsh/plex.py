"""From checked cells on rank 0 to a distributed Firedrake mesh."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ...declaration.names import set_names
from ...declaration.overlaps import LABELS, part_names, split_overlaps
from ...upstream import node_points
from .cells import Cells
from .elements import HEXAHEDRON, TETRAHEDRON
from .formats import Integers

# PETSc lists the first face of a solid the other way round than Gmsh does.
PETSC_ORDER = {TETRAHEDRON: [1, 0, 2, 3], HEXAHEDRON: [0, 3, 2, 1, 4, 5, 6, 7]}
FIRST_PART = 1_000_000  # the parts' tags keep clear of those that a user may add


def firedrake_mesh(cells: Cells, comm: MPI.Comm) -> fd.MeshGeometry:
    plex = _plex(cells, comm)
    names = cells.names | comm.bcast(_label(plex, cells))
    mesh = fd.Mesh(plex, comm=comm)
    set_names(mesh, names)
    return mesh if cells.element.order == 1 else _curved(mesh, cells)


def _plex(cells: Cells, comm: MPI.Comm) -> PETSc.DMPlex:
    """Its first points are the cells, and the next the vertices, both in their given order."""
    order = PETSC_ORDER.get(cells.shape, list(range(len(cells.shape.corners))))
    vertices = cells.vertices[:, order]
    corners = cells.nodes[:, order]
    node_of = np.zeros(vertices.max(initial=-1) + 1, int)
    node_of[vertices] = corners
    plex = PETSc.DMPlex().createFromCellList(
        cells.shape.dimension, vertices.astype(PETSc.IntType), cells.points[node_of], comm=comm
    )
    plex.setName("firedrake_default_topology")
    if cells.periodic:
        _set_cell_coordinates(plex, cells.points[corners])
    return plex


def _label(plex: PETSc.DMPlex, cells: Cells) -> dict[tuple[str, str], int]:
    """Tag the groups, and the parts of those that overlap. The result names the parts."""

    def facets(vertices: Integers) -> Integers:
        points = (len(cells.nodes) + vertices).astype(PETSc.IntType)
        if cells.shape.dimension == 1:
            return points[:, 0]
        return np.array([plex.getFullJoin(row)[0] for row in points])

    names: dict[tuple[str, str], int] = {}
    for kind, given in (("cell", cells.cell_groups), ("facet", cells.facet_groups)):
        points_of = facets if kind == "facet" else np.asarray
        groups = {t: np.unique_counts(points_of(rows)).values for t, rows in given.items()}
        parts = split_overlaps(groups)
        first = max([FIRST_PART - 1, *groups]) + 1
        tags = range(first, first + len(parts))
        names |= part_names(kind, tags)
        plex.createLabel(LABELS[kind])
        for tag, points in (*groups.items(), *zip(tags, parts, strict=True)):
            members = PETSc.IS().createGeneral(points.astype(PETSc.IntType), MPI.COMM_SELF)
            plex.getLabel(LABELS[kind]).setStratumIS(tag, members)
    return names


def _set_cell_coordinates(plex: PETSc.DMPlex, corners: NDArray[np.float64]) -> None:
    """On a periodic mesh a vertex has several places, so each cell keeps its own corners."""
    count, each, dimension = corners.shape
    section = PETSc.Section().create(comm=plex.comm)
    section.setNumFields(1)
    section.setFieldComponents(0, dimension)
    section.setChart(0, count)
    for cell in range(count):
        section.setDof(cell, each * dimension)
        section.setFieldDof(cell, 0, each * dimension)
    section.setUp()
    vector = PETSc.Vec().createSeq(corners.size, dimension, comm=MPI.COMM_SELF)
    vector.array[:] = corners.ravel()
    vector.setName("coordinates")
    plex.setCellCoordinateDM(plex.getCoordinateDM().clone())
    plex.setCellCoordinateSection(dimension, section)
    plex.setCellCoordinatesLocal(vector)


def _curved(straight: fd.MeshGeometry, cells: Cells) -> fd.MeshGeometry:
    """The same mesh with coordinates of the file's order. Rank 0 works out everyone's."""
    comm, order = straight.comm, cells.element.order
    if cells.periodic:
        space = fd.VectorFunctionSpace(straight, "DG", order, variant="equispaced")
    else:
        space = fd.VectorFunctionSpace(straight, "CG", order)
    element = space.ufl_element().sub_elements[0]
    # Each node as an affine combination of the cell's corners, which holds in any numbering.
    nodes, corners = (node_points(e) for e in (element, element.reconstruct(degree=1)))
    weights = np.insert(nodes, 0, 1, axis=1) @ np.linalg.pinv(np.insert(corners, 0, 1, axis=1))

    closure = straight.cell_closure[:, [*range(weights.shape[1]), -1]]
    if straight.sfBC is not None:  # back to the numbers from before the distribution
        _, here, there = straight.sfBC.getGraph()
        original = np.zeros(straight.topology_dm.getChart()[1], int)
        original[here] = there[:, 1]
        closure = original[closure]
    requests = comm.gather(closure) or []
    places = comm.scatter([_places(cells, request, weights) for request in requests] or None)
    coordinates = fd.Function(space, name=straight.coordinates.name())
    coordinates.dat.data_wo_with_halos.reshape(-1, places.shape[2])[space.cell_node_list] = places
    return fd.Mesh(coordinates)


def _places(cells: Cells, closure: Integers, weights: NDArray[np.float64]) -> NDArray[np.float64]:
    """The coordinate nodes of cells, each given by its corners in Firedrake's order and itself."""
    own = closure[:, -1]
    corners = closure[:, :-1] - len(cells.nodes)
    turned = (corners[:, :, None] == cells.vertices[own][:, None, :]).argmax(axis=2)
    code = turned @ turned.shape[1] ** np.arange(turned.shape[1])
    places = np.zeros((len(own), len(weights), cells.points.shape[1]))
    for first in np.unique(code, return_index=True)[1]:  # a cell has at most 48 symmetries
        rows = np.flatnonzero(code == code[first])
        basis = cells.element.basis(weights @ np.array(cells.shape.corners)[turned[first]])
        places[rows] = basis @ cells.points[cells.nodes[own[rows]]]
    return places
