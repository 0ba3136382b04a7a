"""Gmsh files as Firedrake meshes.

``sections`` and ``formats`` turn bytes into arrays, ``cells`` makes one checked mesh of them, and
``plex`` hands that to Firedrake. Gmsh's own library cannot be loaded without OpenGL and X11, and
PETSc's reader loses overlapping groups and trusts the file's numbers, so the reading is done here.
The tests hold it to what Gmsh reports.
"""

from __future__ import annotations

import warnings
from importlib.resources import files
from numbers import Integral
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from ...discrete.hierarchy import check_memory, refined
from ...errors import ProblemError
from ..files import PathLike, on_root
from .cells import Cells, cells_of
from .formats import parse
from .plex import firedrake_mesh
from .sections import Refusal


def read_mesh(path: PathLike, refine: int = 0, comm: MPI.Comm = fd.COMM_WORLD) -> fd.MeshGeometry:
    """A mesh from a Gmsh file (MSH 2.2, 4.0 or 4.1), or a bundled one such as "disc".

    Its physical names can stand for tags, as in ``dx("heater")``. With ``refine`` the result is
    the finest mesh of a hierarchy. docs/meshes.md says what a file may hold.
    """
    if not isinstance(refine, Integral) or refine < 0:
        raise ProblemError(f"refine must be an integer of at least 0, not {refine!r}")
    on_this_rank: list[Cells] = []

    def read() -> Cells:
        on_this_rank.append(cells := _read(_find(Path(path))))
        return cells.emptied()

    share = on_root(comm, read)
    cells = on_this_rank[0] if on_this_rank else share
    for note in cells.notes * (comm.rank == 0):
        warnings.warn(f"{path} {note}", stacklevel=2)
    count = comm.bcast(len(cells.nodes)) * 2.0 ** (cells.shape.dimension * min(refine, 40))
    check_memory(comm, count, f"{path} refined {refine} times")
    try:
        mesh = firedrake_mesh(cells, comm)
    except (RuntimeError, ValueError, NotImplementedError) as error:
        raise ProblemError(f"{path}: Firedrake cannot use this mesh: {error}") from error
    return refined(mesh, refine)


def _find(path: Path) -> Path:
    if path.is_file():
        return path
    bundled = Path(str(files("ocp.meshes"))) / f"{path.stem}.msh"
    if len(path.parts) == 1 and path.suffix in ("", ".msh") and bundled.is_file():
        return bundled
    names = ", ".join(sorted(file.stem for file in bundled.parent.glob("*.msh")))
    raise ProblemError(f"there is no mesh file {path}; the bundled ones are {names}")


def _read(path: Path) -> Cells:
    try:
        return cells_of(parse(path.read_bytes()))
    except OSError as error:
        raise ProblemError(f"cannot read {path}: {error.strerror}") from None
    except Refusal as reason:
        raise ProblemError(f"{path} {reason}") from None
