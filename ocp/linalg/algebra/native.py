"""The C loops of this package, compiled and cached as Firedrake's own kernels are.

Each argument is checked against its declaration in the C source, since C would read an array of
another type, or one with strides, as wrong numbers.
"""

from __future__ import annotations

import ctypes
import re
from collections.abc import Callable
from functools import cache
from operator import index
from pathlib import Path
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import petsctools
from mpi4py import MPI
from petsc4py import PETSc

from ...upstream import compiled

# A tuple holds the fields of a struct, and None is a null pointer.
Argument: TypeAlias = "np.ndarray | PETSc.Object | int | float | tuple[Argument, ...] | None"

ENTRIES: dict[str, type] = {  # of the array that stands for a pointer to each C type
    "double": np.float64,
    "Pair": np.float64,
    "Node": np.float64,
    "PetscInt": PETSc.IntType,
    "int64_t": np.int64,
    "Stretch": np.int64,
    "Mat": np.intp,
    "bool": np.bool_,
}


class Declaration(NamedTuple):
    """A parameter of a function, or a field of a struct."""

    name: str
    kind: str
    pointer: bool
    constant: bool


@cache
def _recipe() -> tuple[str, tuple[str, ...], tuple[str, ...]]:
    source = "\n".join(path.read_text() for path in sorted(Path(__file__).parents[1].rglob("*.c")))
    dirs = petsctools.get_petsc_dirs
    link = (*dirs(prefix="-L", subdir="lib"), *dirs(prefix="-Wl,-rpath,", subdir="lib"))
    return source, dirs(prefix="-I", subdir="include"), (*link, "-lpetsc", "-lm")


@cache
def _declarations(name: str) -> list[Declaration]:
    """Those of the function or struct with this name."""
    source = re.sub(r"/\*.*?\*/|\brestrict\b", "", _recipe()[0], flags=re.DOTALL)
    if function := re.search(rf"^\w+ {name}\(([^)]*)\)", source, re.MULTILINE):
        statements = function[1].split(",")
    else:
        (fields,) = re.findall(rf"typedef struct {{([^}}]*)}} {name};", source)
        statements = fields.split(";")[:-1]
    found = []
    for statement in statements:
        ((constant, kind, names),) = re.findall(r"(const )?(\w+) (.*)", statement)
        for own in names.split(","):
            found.append(Declaration(own.strip(" *"), kind, "*" in own, bool(constant)))
    return found


def _address(declared: Declaration, array: Argument) -> int:
    if array is None:
        return 0
    entry = ENTRIES[declared.kind]
    if not (
        isinstance(array, np.ndarray)
        and array.dtype == entry
        and array.flags.c_contiguous
        and (declared.constant or array.flags.writeable)
    ):
        kind = "contiguous" if declared.constant else "contiguous, writable"
        raise TypeError(f"{declared.name} must be a {kind} array of {entry.__name__}")
    if array.size and array.flags.writeable:  # three times as quick, which counts on small levels
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return int(array.ctypes.data)


def _words(struct: str, fields: Argument) -> list[int]:
    """The memory of a struct that holds pointers, ``int64_t`` and other such structs."""
    if not isinstance(fields, tuple):
        raise TypeError(f"a {struct} must be the tuple of its fields")
    words = []
    for declared, value in zip(_declarations(struct), fields, strict=True):
        if declared.pointer:
            words.append(_address(declared, value))
        elif declared.kind == "int64_t":
            words.append(index(cast(int, value)))
        else:
            words += _words(declared.kind, value)
    return words


def _converted(declared: Declaration, value: Argument) -> object:
    if declared.pointer and declared.kind in ENTRIES:
        return ctypes.c_void_p(_address(declared, value))
    if declared.pointer:
        words = _words(declared.kind, value)
        return (ctypes.c_int64 * len(words))(*words)
    if declared.kind == "double":
        return ctypes.c_double(cast(float, value))
    if declared.kind == "int64_t":
        return ctypes.c_int64(cast(int, value))
    if not isinstance(value, getattr(PETSc, declared.kind)):
        raise TypeError(f"{declared.name} must be a PETSc {declared.kind}")
    return ctypes.c_void_p(value.handle)


class Native:
    """Making one is collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._library = compiled(*_recipe(), comm)

    def bind(self, name: str, *values: Argument) -> Callable[[], None]:
        """The call of a function that returns a PETSc error code. It keeps ``values`` alive."""
        function = getattr(self._library, name)
        arguments = [_converted(*pair) for pair in zip(_declarations(name), values, strict=True)]

        def call(_: object = values) -> None:
            if code := function(*arguments):
                raise PETSc.Error(code)

        return call

    def __call__(self, name: str, *values: Argument) -> None:
        self.bind(name, *values)()
