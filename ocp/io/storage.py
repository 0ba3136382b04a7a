"""Saved results: a Firedrake ``CheckpointFile`` with one JSON record. See docs/results.md."""

from __future__ import annotations

import json
import zlib
from importlib.metadata import version
from pathlib import Path
from typing import Any

import finat.ufl
import firedrake as fd
import h5py
import numpy as np

from .. import __version__
from ..declaration.expressions import is_real, mesh_of
from ..declaration.names import names_of, set_names
from ..discrete.fields import read, write
from ..errors import ProblemError
from ..solution import Multiplier, Solution
from .files import PathLike, on_root, replacing

FORMAT = 1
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


def describe(result: Solution) -> dict[str, Any]:
    """Everything but the fields."""
    return {"format": FORMAT, "versions": versions()} | {
        name: getattr(result, name) for name in PLAIN
    }


class _Fields:
    """Puts values into a checkpoint and gets them back, by way of JSON descriptions."""

    def __init__(self, file: fd.CheckpointFile, mesh: Any) -> None:
        self.file, self.mesh, self.count = file, mesh, 0

    def put(self, value: Any) -> Any:
        if not isinstance(value, fd.Function):
            return value
        entry: dict[str, Any] = {"name": value.name()}
        if is_real(value):
            return entry | {"values": value.dat.data_ro.ravel(), "shape": value.ufl_shape}
        space, element = value.function_space(), value.ufl_element()
        if element.family() == "Quadrature":  # stored as one vector for each cell
            entry["quadrature"] = element.degree(), element.quadrature_scheme()
            space = fd.VectorFunctionSpace(
                self.mesh, "DG", 0, dim=space.finat_element.space_dimension()
            )
        elif len(space) == 1:
            space = fd.FunctionSpace(self.mesh, element)
        entry["field"], self.count = f"field_{self.count}", self.count + 1
        self.file.save_function(write(fd.Function(space, name=entry["field"]), read(value)))
        return entry

    def get(self, entry: Any) -> Any:
        if not isinstance(entry, dict):
            return entry
        if "values" in entry:
            space = fd.FunctionSpace(self.mesh, "R", 0)
            if entry["shape"]:
                space = fd.VectorFunctionSpace(self.mesh, "R", 0, dim=entry["shape"][0])
            return write(fd.Function(space, name=entry["name"]), np.array(entry["values"]))
        function = self.file.load_function(self.mesh, entry["field"])
        if "quadrature" in entry:
            degree, scheme = entry["quadrature"]
            element = finat.ufl.FiniteElement(
                "Quadrature", self.mesh.ufl_cell(), degree, quad_scheme=scheme
            )
            function = write(fd.Function(fd.FunctionSpace(self.mesh, element)), read(function))
        function.rename(entry["name"])
        return function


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
    mesh = mesh_of(result.state)
    with replacing(mesh.comm, path) as temporary:
        with fd.CheckpointFile(str(temporary), "w", comm=mesh.comm) as file:
            file.save_mesh(mesh)
            put = _Fields(file, mesh).put
            record = describe(result) | {
                "mesh": mesh.name,
                "names": [[*key, tag] for key, tag in names_of(mesh).items()],
                "state": put(result.state),
                "controls": [put(control) for control in result.controls],
                "listed": isinstance(result.control, list),
                "adjoint": put(result.adjoint),
                "multipliers": [
                    {k: put(v) for k, v in vars(m).items()} for m in result._multipliers
                ],
                "regions": result._regions,
                "path": result._path,
                "run": run,
            }

        def finish() -> None:
            with h5py.File(temporary, "a") as file:
                text = json.dumps(record, default=jsonable).encode()
                file.create_dataset("ocp/record", data=np.frombuffer(text, np.uint8))
                file.attrs["ocp_format"] = FORMAT
                file.attrs["ocp_checksum"] = _checksum(file)

        mesh.comm.barrier()
        on_root(mesh.comm, finish)


def _damaged(path: Path, reason: Any) -> ProblemError:
    return ProblemError(
        f"{path} is corrupt, or is no ocp result ({reason}); restore a copy, or solve again"
    )


def read_record(path: PathLike, comm: Any) -> dict[str, Any]:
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


def load(path: PathLike, comm: Any = fd.COMM_WORLD) -> Solution:
    """Read what ``Result.save`` wrote, on any number of ranks. The fields get a new mesh."""
    record = read_record(path, comm)
    try:
        with fd.CheckpointFile(str(path), "r", comm=comm) as file:
            mesh = file.load_mesh(record["mesh"])
            set_names(mesh, {(kind, name): tag for kind, name, tag in record["names"]})
            get = _Fields(file, mesh).get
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
            )
    except Exception as error:
        raise _damaged(Path(path), error) from error
