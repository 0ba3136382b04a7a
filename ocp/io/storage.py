"""Saved results: a Firedrake ``CheckpointFile`` with one JSON record. See docs/results.md."""

from __future__ import annotations

import json
import zlib
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from mpi4py import MPI

from .. import __version__
from ..declaration.expressions import has_real_field, mesh_of
from ..errors import ProblemError
from ..solution import Multiplier, Solution
from ..upstream import require_real_double
from .files import PathLike, on_root, replacing
from .stored_meshes import StoredMeshes

FORMAT = 3  # the newest; a result is written in the oldest one that can hold it
PLAIN = (
    "objective",
    "converged",
    "iterations",
    "linear_iterations",
    "residuals",
    "history",
    "solver",
    "options",
    "time",
)


def versions() -> dict[str, str]:
    return {"ocp": __version__} | {
        name: version(name) for name in ("firedrake", "petsc4py", "numpy")
    }


def jsonable(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def _format(result: Solution) -> int:
    """Format 2 adds trajectories; 3 adds cases, further meshes, Real fields and midpoints."""
    if (
        isinstance(result.state, list)
        or any(mesh_of(control) is not result._mesh for control in result.controls)
        or has_real_field(result.state.function_space())
        or (result.in_time and result.adjoint.end > result.adjoint.times[-1])
    ):
        return 3
    return 2 if result.in_time else 1


def describe(result: Solution) -> dict[str, Any]:
    """Everything but the fields."""
    return {"format": _format(result), "versions": versions()} | {
        name: getattr(result, name) for name in PLAIN
    }


def _checksum(file: h5py.File) -> int:
    sums: list[int] = []

    def add(_: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            sums.append(zlib.crc32(np.ascontiguousarray(item[()]).tobytes()))

    for group in ("topologies", "ocp"):
        file[group].visititems(add)
    return zlib.crc32(np.array(sums, "<u4").tobytes())


def save(result: Solution, path: PathLike, run: dict[str, Any] | None = None) -> None:
    """``run`` says which command made the result, for ``--resume``."""
    mesh = result._mesh
    with replacing(mesh.comm, path) as temporary:
        with ExitStack() as saving, fd.CheckpointFile(str(temporary), "w", comm=mesh.comm) as file:
            stored = StoredMeshes(file)
            for own in (mesh, *map(mesh_of, result.controls)):
                stored.save_mesh(own, saving)
            put = stored.put
            record = describe(result) | {
                **stored.described[0],
                "further meshes": stored.described[1:],
                "state": put(result.state),
                "controls": [put(control) for control in result.controls],
                "listed": isinstance(result.control, list),
                "adjoint": put(result.adjoint),
                "multipliers": [
                    {k: put(v) for k, v in vars(m).items()} for m in result._multipliers
                ],
                "regions": result._regions,
                "path": result._path,
                "shape": result._shape,
                "run": run,
            }

        def finish() -> None:
            with h5py.File(temporary, "a") as file:
                text = json.dumps(record, default=jsonable).encode()
                file.create_dataset("ocp/record", data=np.frombuffer(text, np.uint8))
                file.attrs["ocp_format"] = record["format"]
                file.attrs["ocp_checksum"] = _checksum(file)

        mesh.comm.barrier()
        on_root(mesh.comm, finish)


def _damaged(path: Path, reason: Exception | str) -> ProblemError:
    return ProblemError(
        f"{path} is corrupt, or is no ocp result ({reason}); restore a copy, or solve again"
    )


def read_record(path: PathLike, comm: MPI.Comm) -> dict[str, Any]:
    """The JSON record, once the file has proved whole."""
    path = Path(path)

    def checked() -> dict[str, Any]:
        if not path.is_file():
            raise FileNotFoundError(f"there is no file {path}; give the .h5 file of a saved result")
        try:
            with h5py.File(path, "r") as file:
                found = int(file.attrs["ocp_format"])
                if found <= FORMAT and _checksum(file) == file.attrs["ocp_checksum"]:
                    return json.loads(file["ocp/record"][()].tobytes())
        except Exception as error:
            raise _damaged(path, error) from None
        if found <= FORMAT:
            raise _damaged(path, "its checksum is wrong")
        raise ProblemError(
            f"{path} has format {found}, which is newer than the format {FORMAT} that ocp "
            f"{__version__} reads; upgrade ocp"
        )

    return on_root(comm, checked)


def load(path: PathLike, comm: MPI.Comm = fd.COMM_WORLD) -> Solution:
    """Read what ``Result.save`` wrote, on any number of ranks. The fields get a new mesh."""
    require_real_double()
    record = read_record(path, comm)
    try:
        with fd.CheckpointFile(str(path), "r", comm=comm) as file:
            stored = StoredMeshes(file)
            for description in (record, *record.get("further meshes", ())):
                stored.load_mesh(description)
            get = stored.get
            controls = [get(entry) for entry in record["controls"]]
            return Solution(
                state=get(record["state"]),
                control=controls if record["listed"] else controls[0],
                adjoint=get(record["adjoint"]),
                **{name: record[name] for name in PLAIN},
                _multipliers=[
                    Multiplier(**{k: get(v) for k, v in m.items()}) for m in record["multipliers"]
                ],
                _regions=record["regions"],
                _path=record["path"],
                _shape=record.get("shape"),
            )
    except Exception as error:
        raise _damaged(Path(path), error) from error
