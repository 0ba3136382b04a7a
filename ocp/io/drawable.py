"""Stand-ins for fields that have no value inside a cell, and plain fields for ParaView."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray

from ..declaration.measures import Region
from ..upstream import Space

Regions = Sequence[Region]
FACETS = ("exterior_facet", "interior_facet")
EXTRUDED_FACETS = (
    *(f"exterior_facet_{side}" for side in ("vert", "top", "bottom")),
    *(f"interior_facet_{side}" for side in ("vert", "horiz")),
)


def broken_space(mesh: fd.MeshGeometry, degree: int, shape: tuple[int, ...] = ()) -> Space:
    """Discontinuous polynomials with evenly spaced nodes, which include a cell's corners."""
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    space = fd.FunctionSpace(mesh, family, degree, variant="equispaced" if degree else None)
    if len(shape) == 1:
        return fd.VectorFunctionSpace(mesh, space.ufl_element(), dim=shape[0])
    return fd.TensorFunctionSpace(mesh, space.ufl_element(), shape=shape) if shape else space


def cell_nodes(space: Space) -> NDArray[np.integer]:
    """The nodes of each owned cell; on an extruded mesh, of each cell of each column."""
    mesh = space.mesh()
    nodes = space.cell_node_list[: mesh.cell_set.size]
    if not mesh.extruded:
        return nodes
    layers = np.arange(mesh.layers - 1)[:, None]
    return (nodes[:, None, :] + layers * space.offset).reshape(-1, nodes.shape[1])


def integral(integrand: ufl.core.expr.Expr, mesh: fd.MeshGeometry, region: Regions) -> ufl.Form:
    """The integral over a region; over an interior facet, of the mean of its two sides."""
    return sum(
        (fd.avg(integrand) if kind.startswith("interior") else integrand)
        * ufl.Measure(kind, mesh, tuple(tag) if isinstance(tag, list) else tag)
        for kind, tag in region
    )


def on_facets(region: Regions) -> bool:
    return bool(region) and all(kind != "cell" for kind, _ in region)


def drawable(function: fd.Function, region: Regions = ()) -> fd.Function:
    """``function``, or local means if it lives on quadrature points or on facets.

    A trace is averaged over the facets of ``region`` alone, if that is made of facets.
    """
    space = function.function_space()
    element = repr(function.ufl_element())
    mesh = space.mesh()
    shape = function.ufl_shape
    if "Quadrature" in element:
        means = fd.Function(broken_space(mesh, 0, shape))
        values = function.dat.data_ro_with_halos[cell_nodes(space)].mean(axis=1)
        means.dat.data_wo[cell_nodes(means.function_space())[:, 0]] = values
    elif "HDiv Trace" in element:
        if not on_facets(region):
            region = [(kind, "everywhere") for kind in (FACETS, EXTRUDED_FACETS)[mesh.extruded]]
        means = fd.Function(broken_space(mesh, 1, shape))
        test = fd.TestFunction(means.function_space())
        ones = fd.Constant(np.ones(shape))
        sums, weights = (
            fd.assemble(integral(fd.inner(f, test), mesh, region)).dat.data_ro
            for f in (function, ones)
        )
        means.dat.data_wo[...] = sums / np.where(
            weights > 1e-9 * weights.max(initial=0), weights, np.inf
        )
    else:
        return function
    return means


def for_paraview(function: fd.Function, name: str, region: Regions = ()) -> list[fd.Function]:
    """A field in a space that VTK has. One with too many components comes as several scalars."""
    function = drawable(function, region)
    element = function.ufl_element()
    shape = function.ufl_shape
    mesh = function.function_space().mesh()
    if len(shape) > 2 or max(shape, default=0) > 3:
        parts = {"_".join(map(str, (name, *i))): function[i] for i in np.ndindex(shape)}
    elif element.family() in ("Lagrange", "Q"):
        return [fd.Function(function, name=name)]
    else:
        parts = {name: function}
    degree = max(int(np.max(element.degree())), 1)
    return [
        fd.Function(broken_space(mesh, degree, part.ufl_shape), name=key).interpolate(part)
        for key, part in parts.items()
    ]
