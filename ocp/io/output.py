"""The directory that ``ocp solve --out`` fills."""

from __future__ import annotations

import itertools
import json
import re
import shutil
import uuid
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI

from ..declaration.expressions import is_real, mesh_of
from ..declaration.measures import Region
from ..discrete.time.trajectory import Trajectory
from ..errors import ProblemError
from ..solution import Solution
from . import storage
from .drawable import for_paraview
from .files import STAGING, commit, on_root, staging
from .plots import plot_result
from .shapes import on_moved_mesh
from .time.pictures import plot_trajectories

PIECES = "result-fields-"  # the folders that result.pvd points into


class Output:
    def __init__(self, directory: Path, comm: MPI.Comm, run: dict[str, Any]) -> None:
        """Fails at once if the directory cannot be written."""
        self.directory = directory
        self.comm = comm
        self.run = run
        self.checkpoint_path = directory / "checkpoint.h5"
        with staging(comm, directory):
            pass
        for name in ("checkpoint.h5", "result.h5", "result.json", "result.png", "result.pvd"):
            if on_root(comm, (directory / name).is_dir):
                raise ProblemError(f"cannot write {directory / name}: it is a directory; move it")

    def checkpoint(self, result: Solution) -> None:
        storage.save(result, self.checkpoint_path, self.run)

    def finish(self, result: Solution) -> None:
        """Write all files aside, and only then rename them over the earlier ones."""
        pieces = on_root(self.comm, lambda: PIECES + uuid.uuid4().hex[:8])
        with staging(self.comm, self.directory) as scratch:
            storage.save(result, scratch / "result.h5", self.run)
            (plot_trajectories if result.in_time else plot_result)(result, scratch / "result.png")
            _write_for_paraview(on_moved_mesh(result), scratch, pieces)
            summary = storage.describe(result) | {"run": self.run}
            summary["parameters"] = _parameters(result)
            if result.in_time:
                summary["times"] = result._cases()[0].state.times[1:]
            self.comm.barrier()
            on_root(self.comm, lambda: self._publish(scratch, pieces, summary))

    def _publish(self, scratch: Path, pieces: str, summary: dict[str, Any]) -> None:
        plain = json.loads(
            json.dumps(summary, default=storage.jsonable), parse_constant=lambda _: None
        )
        (scratch / "result.json").write_text(json.dumps(plain, indent=1) + "\n")
        (scratch / f"{pieces}.pvd").rename(scratch / "result.pvd")
        (scratch / pieces).rename(self.directory / pieces)
        for name in ("result.h5", "result.pvd", "result.png", "result.json"):
            commit(scratch / name, self.directory / name)
        self.checkpoint_path.unlink(missing_ok=True)
        for path in self.directory.iterdir():
            ours = re.fullmatch(f"{PIECES}[0-9a-f]{{8}}", path.name) or path.name.startswith(
                STAGING
            )
            if ours and path.name not in (pieces, scratch.name):
                shutil.rmtree(path, ignore_errors=True)


def _parameters(result: Solution) -> dict[str, Any]:
    """The values of the scalar controls. A repeated name gets a number, as in ``power (2)``."""
    controls = [u for u in result.controls if is_real(u.function_space())]
    names = {u.name() for u in controls}
    found = dict[str, Any]()
    for u in controls:
        key = u.name()
        if key in found:
            numbered = (f"{u.name()} ({number})" for number in itertools.count(2))
            key = next(key for key in numbered if key not in found and key not in names)
        varies = isinstance(u, Trajectory)
        found[key] = [f.dat.data_ro.squeeze() for f in u] if varies else u.dat.data_ro
    return found


def _write_for_paraview(result: Solution, scratch: Path, pieces: str) -> None:
    """A file holds one mesh, so those of further meshes go into the folder of the pieces."""
    files: dict[fd.MeshGeometry, fd.VTKFile] = {}
    for time in result._cases()[0].state.times if result.in_time else [None]:
        fields = _named_fields(result, time)
        for mesh in dict.fromkeys([result._mesh, *map(mesh_of, fields)]):
            if mesh not in files:
                name = f"{pieces}/mesh_{len(files)}.pvd" if files else f"{pieces}.pvd"
                files[mesh] = fd.VTKFile(str(scratch / name), comm=mesh.comm)
            own = [field for field in fields if mesh_of(field) is mesh]
            files[mesh].write(*own or [mesh.coordinates], time=time)


def _named_fields(result: Solution, time: float | None = None) -> list[fd.Function]:
    """Names are ours, since VTK files are XML and the user's could be anything."""
    named: list[tuple[str, object, list[Region]]] = [
        ("state", result.state, []),
        ("adjoint", result.adjoint, []),
    ]
    for i, (control, region) in enumerate(zip(result.controls, result._regions, strict=True)):
        named.append((f"control_{i}" if len(result.controls) > 1 else "control", control, region))
    for i, multiplier in enumerate(result._multipliers):
        region = [] if multiplier.control is None else result._regions[multiplier.control]
        named.append((f"multiplier_{i}", multiplier.net, region))
    named = [
        (f"{name}_case_{k}" if isinstance(field, list) else name, own, region)
        for name, field, region in named
        for k, own in enumerate(field if isinstance(field, list) else [field])
    ]
    fields = []
    for name, function, region in named:
        if isinstance(function, Trajectory) and time is not None:
            function = function.at(time)
        parts = function.subfunctions if isinstance(function, fd.Function) else ()
        for i, part in enumerate(parts):
            if not is_real(part):
                fields += for_paraview(part, f"{name}_{i}" if len(parts) > 1 else name, region)
    return fields
