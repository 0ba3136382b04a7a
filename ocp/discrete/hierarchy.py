"""Building mesh hierarchies, and refusing those that cannot fit in memory."""

from __future__ import annotations

import os
import socket
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import ProblemError
from ..linalg.algebra.vectors import Array, Ranks
from . import transfer
from .fields import read, write

BYTES_PER_CELL = 1200  # the mesh, its hierarchy and the cheapest solve on it


def cell_count(mesh: Any) -> int:
    return int(mesh.comm.allreduce(mesh.cell_set.size))


def check_memory(comm: Any, cells: float, what: str) -> None:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            memory = min(memory, int(Path("/sys/fs/cgroup", limit).read_text()))
    total = sum(dict(comm.allgather((socket.gethostname(), memory))).values())
    if cells * BYTES_PER_CELL > total:
        raise ProblemError(
            f"{what} has about {cells:.1e} cells and needs at least "
            f"{cells * BYTES_PER_CELL / 1e9:.3g} GB of memory, but there are {total / 1e9:.3g} GB; "
            "choose a smaller size, or run on more machines"
        )


def refined(mesh: Any, levels: int, snap: Callable[[Array], Array] | None = None) -> Any:
    """The finest mesh of a hierarchy on ``mesh``; ``snap`` moves its new boundary points.

    Firedrake refines the coordinates that the mesh was built with. Any later change to them is
    carried upward here.
    """
    if not levels:
        return mesh
    hierarchy = fd.MeshHierarchy(mesh, levels)
    for coarse, fine in pairwise(hierarchy):
        space = fine.coordinates.function_space()
        if space.finat_element.is_dg() or not transfer.transferable(space):
            break
        old = coarse.coordinates
        points = transfer.prolong(read(old), old.function_space(), space)
        if snap:
            points = points.reshape(-1, fine.geometric_dimension)
            nodes = space.boundary_nodes("on_boundary")
            nodes = nodes[nodes < len(points)]
            points[nodes] = snap(points[nodes])
        write(fine.coordinates, points.ravel())
    return hierarchy[-1]


def same_mesh(a: Any, b: Any) -> bool:
    """Whether two meshes have the same cells; in 3D, where cubes split in many ways, vertices."""

    def fingerprint(mesh: Any) -> float:
        family, degree = ("CG", 1) if mesh.topological_dimension == 3 else ("DG", 0)
        points = fd.Function(fd.VectorFunctionSpace(mesh, family, degree))
        x = read(points.interpolate(fd.SpatialCoordinate(mesh))).reshape(
            -1, mesh.geometric_dimension
        )
        ranks = Ranks(mesh.comm)
        return ranks.sum(np.cos(x @ (41.3, 67.7, 29.1)[: x.shape[1]] / length) ** 2)

    coordinates, ranks = read(b.coordinates), Ranks(b.comm)
    length = ranks.max(coordinates) - ranks.min(coordinates)
    return cell_count(a) == cell_count(b) and abs(fingerprint(a) - fingerprint(b)) < 1e-8
