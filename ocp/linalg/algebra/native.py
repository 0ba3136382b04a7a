"""The C loops of this package, compiled and cached as Firedrake's own kernels are."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeAlias

import numpy as np
import petsctools
from mpi4py import MPI
from petsc4py import PETSc

from ...upstream import compiled

Argument: TypeAlias = np.ndarray | PETSc.Object | int | float | None


@cache
def _recipe() -> tuple[str, tuple[str, ...], tuple[str, ...]]:
    source = "\n".join(path.read_text() for path in sorted(Path(__file__).parents[1].rglob("*.c")))
    dirs = petsctools.get_petsc_dirs
    link = (*dirs(prefix="-L", subdir="lib"), *dirs(prefix="-Wl,-rpath,", subdir="lib"))
    return source, dirs(prefix="-I", subdir="include"), (*link, "-lpetsc", "-lm")


def _argument(value: Argument) -> ctypes.c_void_p | ctypes.c_double | ctypes.c_int64 | None:
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, PETSc.Object):
        return ctypes.c_void_p(value.handle)
    if isinstance(value, float):
        return ctypes.c_double(value)
    return None if value is None else ctypes.c_int64(value)


class Native:
    """Making one is collective. Integers arrive as ``int64_t``, and arrays as pointers."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._library = compiled(*_recipe(), comm)

    def bind(self, name: str, *values: Argument) -> Callable[[], None]:
        """The call of a function that returns a PETSc error code. It keeps ``values`` alive."""
        function, arguments = getattr(self._library, name), [_argument(v) for v in values]

        def call(_: object = values) -> None:
            if code := function(*arguments):
                raise PETSc.Error(code)

        return call

    def __call__(self, name: str, *values: Argument) -> None:
        self.bind(name, *values)()
