"""File operations that rank 0 does for all, and that leave nothing half written."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

from ..errors import ProblemError

T = TypeVar("T")
PathLike = str | os.PathLike[str]
STAGING = ".ocp-writing-"


def on_root(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run ``action`` on rank 0. Every rank gets its result, or its exception."""
    outcome: Any = None
    if comm.rank == 0:
        try:
            outcome = action(), None
        except Exception as error:
            outcome = None, error
    value, raised = comm.bcast(outcome) if comm.size > 1 else outcome
    if raised is not None:
        raise raised
    return value


def writable_directory(path: Path) -> str:
    """Create ``path`` if need be, and return a fresh scratch directory inside it."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        return tempfile.mkdtemp(prefix=STAGING, dir=path)
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise ProblemError(f"cannot write to {path}: {reason}; choose another directory") from None


@contextmanager
def staging(comm: MPI.Comm, directory: Path) -> Iterator[Path]:
    """A scratch directory from which finished files can be renamed into ``directory``."""
    scratch = Path(on_root(comm, lambda: writable_directory(directory)))
    try:
        yield scratch
    finally:
        if comm.rank == 0:
            shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def replacing(comm: MPI.Comm, path: PathLike) -> Iterator[Path]:
    """A temporary name to write to. It becomes ``path`` in one step, if all goes well."""
    target = Path(path)
    if on_root(comm, target.is_dir):
        raise ProblemError(f"cannot write {target}: it is a directory; give a file name")
    with staging(comm, target.parent) as scratch:
        temporary = scratch / f"file{target.suffix}"
        yield temporary
        comm.barrier()
        on_root(comm, lambda: commit(temporary, target))


def commit(temporary: Path, target: Path) -> None:
    with open(temporary, "rb") as file:
        os.fsync(file.fileno())
    os.replace(temporary, target)
