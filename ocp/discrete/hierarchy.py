"""Refining a mesh with all that the user gave it, and refusing sizes that cannot fit in memory."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import ProblemError
from ..linalg.algebra.vectors import Array, Ranks
from ..linalg.direct import memory
from ..upstream import Space, hierarchy_of, made_as_sphere
from . import transfer
from .fields import read, write

BYTES_PER_CELL = 1200  # the mesh, its hierarchy and the cheapest solve on it
ROUNDING = 1e-10  # lengths that differ by less than this share are equal

Snap = Callable[[Array], Array]


def layer_count(mesh: fd.MeshGeometry) -> int:
    return int(mesh.layers) - 1 if mesh.extruded and not mesh.variable_layers else 1


def cell_count(mesh: fd.MeshGeometry) -> int:
    return int(mesh.comm.allreduce(mesh.cell_set.size)) * layer_count(mesh)


def check_memory(comm: MPI.Comm, cells: float, what: str) -> None:
    needed = BYTES_PER_CELL * cells / comm.size
    remedy = "Choose a smaller size, or run on more machines"
    memory.require(comm, needed, f"{what}, with about {cells:.1e} cells,", remedy)


def refined(
    mesh: fd.MeshGeometry, levels: int, snap: Snap | None = None, like_box: bool = False
) -> fd.MeshGeometry:
    """The finest mesh of a hierarchy on ``mesh``, which extends the one that it may be in.

    Firedrake refines the straight cells that a mesh was built with. Its present coordinates, which
    may be curved or have been moved, are carried upward here. ``snap`` moves the new boundary
    points, and ``like_box`` splits tetrahedra so that a ``BoxMesh`` gives the next ``BoxMesh``.
    """
    if not levels:
        return mesh
    if mesh.extruded:
        raise ProblemError("an extruded mesh cannot be refined; refine its base, and extrude that")
    below, level = hierarchy_of(mesh)
    radius = _radius(mesh) if made_as_sphere(below[0] if below else mesh) else None
    callbacks = (_turn_tetrahedra, lambda *_: None) if like_box else None
    straight = fd.MeshHierarchy(mesh, levels, callbacks=callbacks)
    meshes = [mesh]
    for fine in straight[1:]:
        meshes.append(fine := _with_geometry(fine, meshes[-1], radius, snap))
        _inherit_orientation(fine, meshes[-2], straight.fine_to_coarse_cells[len(meshes) - 1])

    parts = [(straight, 0, levels)]
    if below and below.nested and below.refinements_per_level == 1:
        meshes = below[: int(level)] + meshes
        parts = [(below, 0, level), (straight, level, levels)]
    maps = {
        name: {
            Fraction(start + k): getattr(part, name).get(k)
            for part, start, count in parts
            for k in range(first, int(count) + first)
        }
        for name, first in (
            ("coarse_to_fine_cells", 0),
            ("fine_to_coarse_cells", 1),
            ("fine_to_coarse_points", 1),
        )
    }
    maps["fine_to_coarse_cells"][Fraction(0)] = None
    for number, member in enumerate(meshes):
        member.topology_dm.setRefineLevel(number)
    return fd.HierarchyBase(meshes, nested=True, **maps)[-1]


def _points(mesh: fd.MeshGeometry) -> Array:
    return read(mesh.coordinates).reshape(-1, mesh.geometric_dimension)


def _radius(mesh: fd.MeshGeometry) -> float | None:
    """The distance of all nodes from the origin, unless the sphere has been moved or deformed."""
    ranks = Ranks(mesh.comm)
    lengths = np.linalg.norm(_points(mesh), axis=1)
    radius = ranks.max(lengths)
    return radius if ranks.min(lengths) > (1 - ROUNDING) * radius else None


def _with_geometry(
    fine: fd.MeshGeometry, coarse: fd.MeshGeometry, radius: float | None, snap: Snap | None
) -> fd.MeshGeometry:
    """The cells of ``fine`` with the coordinates of ``coarse``."""
    if hasattr(coarse, "netgen_mesh"):  # Firedrake has followed the true geometry
        return fine
    element = coarse.coordinates.ufl_element()
    space = fd.FunctionSpace(fine, element)
    if not transfer.transferable(space):
        raise ProblemError(
            f"a mesh with coordinates in {element} cannot be refined; use Lagrange coordinates"
        )
    points = transfer.prolong(read(coarse.coordinates), coarse.coordinates.function_space(), space)
    points = points.reshape(-1, coarse.geometric_dimension)
    if radius:
        points *= radius / np.linalg.norm(points, axis=1, keepdims=True)
    if snap:
        nodes = _own_boundary_nodes(space)
        points[nodes] = snap(points[nodes])
    if element == fine.coordinates.ufl_element():
        write(fine.coordinates, points.ravel())
        return fine
    return fd.Mesh(write(fd.Function(space, name=fine.coordinates.name()), points.ravel()))


def _own_boundary_nodes(space: Space) -> Array:
    nodes = space.boundary_nodes("on_boundary")
    return nodes[nodes < space.node_set.size]


def fits(snap: Snap, mesh: fd.MeshGeometry) -> bool:
    """Whether the mesh's boundary points lie on the boundary that ``snap`` stands for."""
    ranks = Ranks(mesh.comm)
    points = _points(mesh)
    boundary = points[_own_boundary_nodes(mesh.coordinates.function_space())]
    with np.errstate(all="ignore"):
        moved = np.abs(snap(boundary.copy()) - boundary)
    single_precision = 1e-6 * (ranks.max(points) - ranks.min(points))  # as mesh files may have
    return not ranks.any(~(moved <= single_precision))


def _inherit_orientation(fine: fd.MeshGeometry, coarse: fd.MeshGeometry, parents: Array) -> None:
    """Keep the side of a surface that ``init_cell_orientations`` chose."""
    try:
        coarse.cell_orientations()
    except RuntimeError:
        return
    old, new = (fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)) for mesh in (coarse, fine))
    if coarse.geometric_dimension == coarse.topological_dimension + 1:
        old.interpolate(fd.CellNormal(coarse))
    else:  # a curve in space has a direction
        old.interpolate(fd.Jacobian(coarse)[:, 0] * ufl.classes.CellOrientation(coarse))
    new.dat.data_wo[:] = old.dat.data_ro_with_halos[parents[: fine.cell_set.size, 0]]
    fine.init_cell_orientations(new)


def _turn_tetrahedra(plex: PETSc.DMPlex, _: int) -> None:
    """Renumber each tetrahedron's corners so that PETSc splits it by Bey's rule.

    Refinement joins the middles of one pair of opposite edges. With the corners sorted by
    x + y + z, the pair 02 and 13 turns the six tetrahedra of a cube into those of eight cubes
    (J. Bey, Tetrahedral grid refinement, Computing 55, 1995).
    """
    first, last = plex.getHeightStratum(0)
    if first == last or plex.getCellType(first) != PETSc.DM.PolytopeType.TETRAHEDRON:
        return
    if plex.getCellCoordinatesLocal():  # periodic: those would have to be turned as well
        return
    heights = plex.getCoordinatesLocal().array_r.reshape(-1, 3).sum(axis=1)
    corners = np.array([plex.getTransitiveClosure(cell)[0][-4:] for cell in range(first, last)])
    rank = heights[corners - plex.getDepthStratum(0)[0]].argsort(axis=1).argsort(axis=1)
    partner = (rank == rank[:, :1] ^ 2).argmax(axis=1)  # of corner 0 in the wanted pair of edges
    for corner, turn in ((2, 2), (3, 1)):  # PETSc joins 01 to 23; these orientations lead there
        for cell in first + np.flatnonzero(partner == corner):
            plex.orientPoint(cell, turn)
