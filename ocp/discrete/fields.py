"""Between Functions and flat arrays of their owned entries.

A restricted space numbers its nodes in an order of its own, and its matrices lack some of them.
So the arrays here always follow the numbering of the unrestricted space.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl

from .. import upstream
from ..declaration.elements import is_mixed, is_nodal, scalar_element
from ..declaration.expressions import Path, is_number, is_real, number
from ..errors import ProblemError
from ..linalg.algebra.vectors import Array, Ranks
from ..upstream import Space

Field: TypeAlias = fd.Function | fd.Cofunction


def read(function: Field) -> Array:
    """A copy of the owned entries. Those of a Real space belong to rank 0."""
    return np.concatenate([_owned(part) for part in function.subfunctions])


def _owned(field: Field) -> Array:
    if is_real(field):
        return field.dat.data_ro.ravel()[: size(field.function_space())]
    return np.ravel(field.dat.data_ro[_order(field.function_space())])


def view(function: Field) -> Array:
    """``read`` for a Function that nothing will change, without a copy if it can."""
    whole = not (is_mixed(function.function_space()) or is_real(function))
    return (
        function.dat.data_ro[_order(function.function_space())].ravel() if whole else read(function)
    )


def write(function: fd.Function, values: Array) -> fd.Function:
    for part, span in zip(function.subfunctions, spans(function.function_space()), strict=True):
        data = part.dat.data_wo
        if is_real(part):
            data[...] = function.comm.bcast(values[span]).reshape(data.shape)
        else:
            data[_order(part.function_space())] = values[span].reshape(data.shape)
    return function


def _order(space: Space) -> Array | slice:
    """The space's own number for each owned node of the unrestricted space."""
    if not space.boundary_set:
        return slice(None)
    cache = upstream.mesh_cache(space.mesh(), "restricted_order")
    if (key := (space.ufl_element(), space.boundary_set)) not in cache:
        plain = standalone(space)
        order = np.empty(plain.node_set.total_size, int)
        order[cell_nodes(plain)] = cell_nodes(space)
        cache[key] = order[: plain.node_set.size]
    return cache[key]


def cell_nodes(space: Space) -> Array:
    """The nodes of all cells, in every layer of an extruded mesh."""
    if not space.extruded:
        return space.cell_node_list
    layers = np.arange(space.mesh().layers - 1)
    return space.cell_node_list + layers[:, None, None] * space.offset


def restricted_entries(space: Space) -> Array:
    """The mask of the entries that a restricted space leaves out of its equations."""
    masks = []
    for part in space:
        mask = np.zeros(size(part) // part.block_size, bool)
        for tag in sorted(part.boundary_set, key=str):
            nodes = standalone(part).boundary_nodes(tag)
            mask[nodes[nodes < mask.size]] = True
        masks.append(np.repeat(mask, part.block_size))
    return np.concatenate(masks)


def size(space: Space) -> int:
    if is_real(space):
        return space.value_size if space.comm.rank == 0 else 0
    if is_mixed(space):
        return sum(map(size, space))
    return space.node_set.size * space.block_size


def spans(spaces: Sequence[Space], start: int = 0) -> list[slice]:
    """Where each space's entries lie when they follow one another."""
    ends = accumulate(map(size, spaces), initial=start)
    return [slice(*pair) for pair in pairwise(ends)]


def entries(space: Space, path: Path) -> Array:
    """The positions, among the space's owned entries, of those of ``.sub(i).sub(j)…``."""
    found = np.arange(size(space))
    for index in path:
        found = found[spans(space)[index]] if is_mixed(space) else found[index :: space.block_size]
        space = subspace(space, (index,))
    return found


def subspace(space: Space, path: Path) -> Space:
    """The ``standalone`` space of ``.sub(i).sub(j)…``."""
    for index in path:
        space = space.sub(index) if is_mixed(space) else scalar_space(space)
    return standalone(space)


def standalone(space: Space) -> Space:
    """A space with the same element that is neither restricted nor part of another."""
    if space.parent is None and not any(part.boundary_set for part in space):
        return space
    if is_mixed(space):
        return fd.MixedFunctionSpace([standalone(part) for part in space])
    return fd.FunctionSpace(space.mesh(), space.ufl_element())


def scalar_space(space: Space) -> Space:
    """The space of one component of a vector or tensor space; any other space itself."""
    return (
        fd.FunctionSpace(space.mesh(), scalar_element(space.ufl_element())) if space.rank else space
    )


def by_fields(value: ufl.classes.Expr, space: Space) -> list[tuple[ufl.classes.Expr, Space]]:
    """Each field's share of an expression, and its space. A scalar serves for all of them."""
    if not is_mixed(space):
        return [(value, space)]
    starts = np.cumsum([0, *(part.value_size for part in space)])
    parts = []
    for part, start in zip(space, starts, strict=False):
        own = value
        if value.ufl_shape:
            flat = np.array([value[int(start) + i] for i in range(part.value_size)])
            own = fd.as_tensor(flat.reshape(part.value_shape).tolist())
        parts.append((own, standalone(part)))
    return parts


def nodal_values(value: float | ufl.classes.Expr, space: Space) -> Array:
    """A number or an expression, interpolated. A scalar serves for every component."""
    if is_number(value) and (is_nodal(space) or not number(value)):
        return np.full(size(space), number(value))
    value = value if isinstance(value, ufl.classes.Expr) else fd.Constant(value)
    if isinstance(value, fd.Function) and value.function_space() == space:
        return read(value)
    if is_mixed(space):
        return np.concatenate([nodal_values(*pair) for pair in by_fields(value, space)])
    if value.ufl_shape != space.value_shape:
        return np.repeat(nodal_values(value, scalar_space(space)), space.block_size)
    components = [value[i] for i in np.ndindex(value.ufl_shape)]
    if all(map(is_number, components)):
        numbers = [number(component) for component in components]
        if not np.any(numbers):
            return np.zeros(size(space))
        if is_nodal(space):
            return np.tile(numbers, size(space) // space.block_size)
    try:
        return read(fd.Function(space).interpolate(value))
    except NotImplementedError:
        raise ProblemError(
            f"Firedrake cannot interpolate into {space.ufl_element()}, so a value for it, such as "
            "initial, must be zero or a Function of that space; make one with project"
        ) from None


def positions(space: Space) -> Array:
    """The coordinates of each entry's node."""
    mesh = space.mesh().unique()
    parts = []
    for part in space:
        if is_real(part):
            parts.append(np.zeros((size(part), mesh.geometric_dimension)))
            continue
        points = fd.VectorFunctionSpace(mesh, scalar_element(part.ufl_element()))
        values = read(fd.Function(points).interpolate(fd.SpatialCoordinate(mesh)))
        parts.append(np.repeat(values.reshape(-1, mesh.geometric_dimension), part.block_size, 0))
    return np.concatenate(parts)


def place(space: Space, badness: Array) -> str:
    """Words for where ``badness``, one number for each entry of ``space``, is largest."""
    if is_real(space):
        return "for the parameter"
    if not is_nodal(space):
        return "at some nodes"
    ranks = Ranks(space.comm)
    point = ranks.comm.allreduce(positions(space)[ranks.peak(1.0 * badness)].sum(axis=0))
    return "at x = (" + ", ".join(f"{value + 0.0:.4g}" for value in point) + ")"
