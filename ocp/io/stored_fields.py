"""Functions in a ``CheckpointFile``, by way of JSON descriptions. See docs/results.md.

Firedrake cannot store Real Functions, nor those that have values only at quadrature points or on
facets. The first go into the description. The others become one vector in each cell, with the
positions of their nodes, since a cell may number these differently when it is loaded.
"""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from finat.ufl import FiniteElement

from ..declaration.elements import AT_POINTS, is_mixed, lives_on_facets, scalar_element
from ..declaration.expressions import has_real_field, is_real
from ..discrete.fields import cell_nodes, positions, read, scalar_space, standalone, write
from ..errors import ProblemError
from ..linalg.algebra.vectors import Array
from ..upstream import Space

Entry = dict[str, Any]


class StoredFields:
    """Those on one ``mesh``."""

    def __init__(self, file: fd.CheckpointFile, mesh: fd.MeshGeometry) -> None:
        self.file = file
        self.mesh = mesh
        self.count = 0

    def put(self, value: Any) -> Any:
        """Save ``value`` if it is a Function. The result stands for it in the record."""
        if not isinstance(value, fd.Function):
            return value
        entry: Entry = {"name": value.name()}
        if has_real_field(value.function_space()):
            return entry | {"fields": [self.put(part) for part in value.subfunctions]}
        if is_real(value):
            return entry | {"values": value.dat.data_ro.ravel(), "shape": value.ufl_shape}
        parts = [
            write(fd.Function(standalone(f.function_space())), read(f)) for f in value.subfunctions
        ]
        for number, part in enumerate(parts):
            element = scalar_element(part.ufl_element())
            if element.family() in AT_POINTS or lives_on_facets(element):
                entry.setdefault("by_cells", {})[number] = self._describe(part.function_space())
                parts[number] = _by_cells(part)
        if value.ufl_element().family() == "Quadrature" and not value.ufl_shape:
            entry["quadrature"] = element.degree(), element.quadrature_scheme()
        return entry | {"field": self._save(_joined(parts, value))}

    def _save(self, function: fd.Function) -> str:
        name = f"field_{self.count}"
        self.count = self.count + 1
        self.file.save_function(
            write(fd.Function(function.function_space(), name=name), read(function))
        )
        return name

    def _describe(self, space: Space) -> Entry:
        element = scalar_element(space.ufl_element())
        if type(element) is not FiniteElement:
            raise ProblemError(
                f"cannot save a Function of the element {element}; of those with no values inside "
                "cells, only plain traces and quadrature elements are supported"
            )
        return {
            "family": element.family(),
            "degree": element.degree(),
            "variant": element.variant(),
            "scheme": element.quadrature_scheme(),
            "shape": space.shape,
            "points": self._save(_by_cells(_points(space))),
        }

    def get(self, entry: Any) -> Any:
        """``put`` undone."""
        if not isinstance(entry, dict):
            return entry
        if "fields" in entry:
            function = _mixed([self.get(part) for part in entry["fields"]])
            function.rename(entry["name"])
            return function
        if "values" in entry:
            space = self._space(FiniteElement("R", self.mesh.ufl_cell(), 0), entry["shape"])
            return write(fd.Function(space, name=entry["name"]), np.array(entry["values"]))
        function = self.file.load_function(self.mesh, entry["field"])
        if "by_cells" in entry:
            parts = list(function.subfunctions)
            for number, description in entry["by_cells"].items():
                parts[int(number)] = self._restored(parts[int(number)], description)
            function = _joined(parts, function)
        elif "quadrature" in entry:  # without its points
            degree, scheme = entry["quadrature"]
            element = FiniteElement("Quadrature", self.mesh.ufl_cell(), degree, quad_scheme=scheme)
            function = write(fd.Function(self._space(element, ())), read(function))
        function.rename(entry["name"])
        return function

    def _space(self, element: FiniteElement, shape: tuple[int, ...]) -> Space:
        if len(shape) > 1:
            return fd.TensorFunctionSpace(self.mesh, element, shape=tuple(shape))
        if shape:
            return fd.VectorFunctionSpace(self.mesh, element, dim=shape[0])
        return fd.FunctionSpace(self.mesh, element)

    def _restored(self, stored: fd.Function, description: Entry) -> fd.Function:
        """Each node takes the value that was saved nearest to it, in its cell."""
        degree = description["degree"]
        element = FiniteElement(
            description["family"],
            self.mesh.ufl_cell(),
            tuple(degree) if isinstance(degree, list) else degree,
            quad_scheme=description["scheme"],
            variant=description["variant"],
        )
        space = self._space(element, description["shape"])
        table = _own_cell_nodes(space)
        function = fd.Function(space)

        def rows(vectors: fd.Function, width: int) -> Array:
            own = _own_cell_nodes(vectors.function_space())[:, 0]
            return vectors.dat.data_ro[own].reshape(*table.shape, width)

        dimension = self.mesh.geometric_dimension
        then = rows(self.file.load_function(self.mesh, description["points"]), dimension)
        now = rows(_by_cells(_points(space)), dimension)
        values = rows(stored, space.block_size)
        entries = np.zeros((space.node_set.total_size, space.block_size))
        for node in range(table.shape[1]):
            nearest = ((then - now[:, [node]]) ** 2).sum(axis=2).argmin(axis=1)
            entries[table[:, node]] = values[np.arange(len(table)), nearest]
        return write(function, entries[: space.node_set.size].ravel())


def _own_cell_nodes(space: Space) -> Array:
    table = cell_nodes(space)[..., : space.mesh().cell_set.size, :]
    return table.reshape(-1, table.shape[-1])


def _points(space: Space) -> fd.Function:
    scalar = scalar_space(space)
    vectors = fd.VectorFunctionSpace(space.mesh(), scalar.ufl_element())
    return write(fd.Function(vectors), positions(scalar).ravel())


def _by_cells(function: fd.Function) -> fd.Function:
    """One vector for each cell, with the values at the cell's nodes."""
    space = function.function_space()
    table = _own_cell_nodes(space)
    cells = fd.VectorFunctionSpace(space.mesh(), "DG", 0, dim=table.shape[1] * space.block_size)
    values = np.empty((len(table), cells.block_size))
    own = function.dat.data_ro_with_halos[table]
    values[_own_cell_nodes(cells)[:, 0]] = own.reshape(values.shape)
    return write(fd.Function(cells), values.ravel())


def _joined(parts: list[fd.Function], like: fd.Function) -> fd.Function:
    return _mixed(parts) if is_mixed(like.function_space()) else parts[0]


def _mixed(parts: list[fd.Function]) -> fd.Function:
    space = fd.MixedFunctionSpace([standalone(part.function_space()) for part in parts])
    return write(fd.Function(space), np.concatenate([read(part) for part in parts]))
