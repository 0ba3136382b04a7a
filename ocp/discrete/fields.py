"""Between Functions and flat arrays of their owned entries."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np

from ..declaration.expressions import is_real
from ..linalg.algebra.vectors import Array, Ranks


def read(function: Any) -> Array:
    """A copy of the owned entries. Those of a Real space belong to rank 0."""
    if is_real(function):
        return function.dat.data_ro.ravel()[: size(function.function_space())].copy()
    return np.concatenate([np.ravel(part.dat.data_ro) for part in function.subfunctions])


def view(function: Any) -> Array:
    """``read`` for a Function that nothing will change, without a copy if it can."""
    whole = len(function.subfunctions) == 1 and not is_real(function)
    return function.dat.data_ro.ravel() if whole else read(function)


def write(function: Any, values: Array) -> Any:
    if is_real(function):
        function.dat.data_wo[...] = function.comm.bcast(values).reshape(function.dat.shape)
        return function
    for part, span in zip(function.subfunctions, spans(function.function_space()), strict=True):
        data = part.dat.data_wo
        data[...] = values[span].reshape(data.shape)
    return function


def size(space: Any) -> int:
    if is_real(space):
        return space.value_size if space.comm.rank == 0 else 0
    return sum(part.node_set.size * part.block_size for part in space)


def spans(spaces: Sequence[Any], start: int = 0) -> list[slice]:
    """Where each space's entries lie when they follow one another."""
    ends = np.cumsum([start, *(size(space) for space in spaces)]).tolist()
    return [slice(*pair) for pair in pairwise(ends)]


def entries(space: Any, path: Sequence[int]) -> Array:
    """The positions, among the space's owned entries, of those of ``.sub(i).sub(j)…``."""
    found = np.arange(size(space))
    for index in path:
        found = found[spans(space)[index]] if len(space) > 1 else found[index :: space.block_size]
        space = space.sub(index)
    return found


def standalone(space: Any) -> Any:
    """A space of its own that numbers its nodes as the subspace ``space`` does."""
    if space.parent is None:
        return space
    return fd.FunctionSpace(space.mesh(), space.ufl_element())


def nodal_values(value: Any, space: Any) -> Array:
    """A number or an expression at the nodes. A scalar serves for every component."""
    if isinstance(value, Real) or (isinstance(value, fd.Constant) and not value.ufl_shape):
        return np.full(size(space), float(value))
    if isinstance(value, fd.Function) and value.function_space() == space:
        return read(value)
    if isinstance(value, fd.Constant) and len(space) == 1:
        return np.resize(value.values(), size(space))
    if len(space) > 1:
        starts = np.cumsum([0, *(part.value_size for part in space)])
        parts = []
        for part, start in zip(space, starts, strict=False):
            own = value
            if value.ufl_shape:
                components = np.array([value[int(start) + i] for i in range(part.value_size)])
                own = fd.as_tensor(components.reshape(part.value_shape).tolist())
            parts.append(nodal_values(own, standalone(part)))
        return np.concatenate(parts)
    if value.ufl_shape != space.value_shape:
        return np.repeat(nodal_values(value, scalar_space(space)), space.block_size)
    if is_real(space):
        values = [float(value[i]) for i in np.ndindex(value.ufl_shape)]
        return np.array(values[: size(space)])
    return read(fd.Function(space).interpolate(value))


def scalar_space(space: Any) -> Any:
    element = space.ufl_element()
    return fd.FunctionSpace(space.mesh(), element.sub_elements[0]) if space.value_shape else space


def positions(space: Any) -> Array:
    """The coordinates of each entry's node."""
    mesh = space.mesh().unique()
    parts = []
    for part in space:
        points = fd.VectorFunctionSpace(mesh, scalar_space(part).ufl_element())
        values = read(fd.Function(points).interpolate(fd.SpatialCoordinate(mesh)))
        parts.append(np.repeat(values.reshape(-1, mesh.geometric_dimension), part.block_size, 0))
    return np.concatenate(parts)


def place(space: Any, badness: Array) -> str:
    """Words for where ``badness``, one number for each entry of ``space``, is largest."""
    if is_real(space):
        return "for the parameter"
    ranks = Ranks(space.comm)
    point = ranks.comm.allreduce(positions(space)[ranks.peak(1.0 * badness)].sum(axis=0))
    return "at x = (" + ", ".join(f"{value + 0.0:.4g}" for value in point) + ")"
