"""Gmsh files, with their physical names, as people's editors leave them."""

from __future__ import annotations

import codecs
import os
import re
import subprocess
import sys
import tempfile
import unicodedata
from importlib.resources import files
from numbers import Integral
from pathlib import Path
from typing import Any

import firedrake as fd

from ..declaration.names import set_names
from ..discrete.hierarchy import check_memory, refined
from ..errors import ProblemError
from .files import PathLike, on_root, staging

# PETSc trusts the file's node numbers, so a damaged one is first given to a process of its own.
TRIAL = """
import sys, numpy
from petsc4py import PETSc
plex = PETSc.DMPlex().createFromFile(sys.argv[1], comm=PETSc.COMM_SELF)
first, last = plex.getHeightStratum(0)
assert plex.getDimension() and numpy.isfinite(plex.getCoordinatesLocal().array).all()
print(plex.getDimension(), last - first)
"""


def read_mesh(path: PathLike, refine: int = 0, comm: Any = fd.COMM_WORLD) -> Any:
    """A mesh from a Gmsh file (MSH 2.2 or 4.1), or one of "disc", "lshape" and "part".

    Its physical names can stand for tags, as in ``dx("heater")``. With ``refine`` the result is
    the finest mesh of a hierarchy.
    """
    if not isinstance(refine, Integral) or refine < 0:
        raise ProblemError(f"refine must be an integer of at least 0, not {refine!r}")
    with staging(comm, Path(tempfile.gettempdir())) as scratch:
        clean = scratch / "mesh.msh"
        names, dimension, cells = on_root(comm, lambda: _prepare(_find(Path(path)), clean))
        check_memory(
            comm, cells * 2 ** (dimension * min(refine, 40)), f"{path} refined {refine} times"
        )
        try:
            mesh = fd.Mesh(str(clean), comm=comm)
        except Exception as error:
            raise ProblemError(f"{path}: Firedrake cannot use this mesh: {error}") from error
    kinds = {dimension: "cell", dimension - 1: "facet"}
    set_names(mesh, {(kinds[d], name): tag for d, tag, name in names if d in kinds})
    return refined(mesh, refine)


def _find(path: Path) -> Path:
    if path.is_file():
        return path
    bundled = Path(str(files("ocp.meshes"))) / f"{path.stem}.msh"
    if len(path.parts) == 1 and path.suffix in ("", ".msh") and bundled.is_file():
        return bundled
    raise ProblemError(f"there is no mesh file {path}; the bundled ones are disc, lshape and part")


def _prepare(path: Path, clean: Path) -> tuple[list[tuple[int, int, str]], int, int]:
    """Write a copy that PETSc can read. The result is the names, the dimension and the cells."""

    def refuse(reason: str) -> ProblemError:
        return ProblemError(f"{path} {reason}; export it from Gmsh again, as MSH 2.2 or 4.1")

    try:
        data = path.read_bytes()
    except OSError as error:
        raise ProblemError(f"cannot read {path}: {error.strerror}") from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", "replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s", data[:4096])
    if not header:
        raise refuse("is not a Gmsh mesh: it does not start with $MeshFormat")
    if header[1] not in (b"2.2", b"4.1"):
        raise refuse(f"has the unsupported version {header[1].decode('latin-1')}")
    data = data[header.start() :]
    if header[2] == b"0":
        lines = (line.strip() for line in data.rstrip(b"\x1a").splitlines())
        data = b"\n".join(line for line in lines if line) + b"\n"
    for section in (b"Nodes", b"Elements"):
        if b"$End" + section not in data:
            raise refuse(f"is truncated or incomplete: $End{section.decode()} is missing")

    names = []
    if found := re.search(rb"\$PhysicalNames\s(.*?)\$EndPhysicalNames\s*", data, re.DOTALL):
        data = data[: found.start()] + data[found.end() :]
        try:
            text = found[1].decode()
        except UnicodeDecodeError:
            text = found[1].decode("cp1252", "replace")
        rows = re.findall(r'^\s*(\d+)\s+(-?\d+)\s+"(.*)"', text, re.MULTILINE)
        names = [(int(d), int(tag), unicodedata.normalize("NFC", name)) for d, tag, name in rows]
    clean.write_bytes(data)

    keep = ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM")
    launcher = ("OMPI_", "PMIX_", "PMI_", "HYDRA_", "SLURM_", "PETSC_OPTIONS")
    environment = {k: v for k, v in os.environ.items() if k in keep or not k.startswith(launcher)}
    environment["OMPI_MCA_ess_singleton_isolated"] = "1"
    try:
        trial = subprocess.run(
            [sys.executable, "-c", TRIAL, str(clean)],
            capture_output=True,
            check=True,
            env=environment,
            timeout=60 + len(data) / 1e6,
            cwd=clean.parent,
        )
    except subprocess.SubprocessError:
        raise refuse("is damaged: its nodes and elements cannot be read") from None
    dimension, cells = map(int, trial.stdout.split()[-2:])
    return names, dimension, cells
