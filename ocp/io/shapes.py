"""A result with a Shape: its fields on the moved mesh, and panels of the first and last shape."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from .. import upstream
from ..declaration.expressions import mesh_of
from ..declaration.shapes.shape import HELD
from ..discrete.cells import corners
from ..discrete.coarsening import space_on
from ..discrete.fields import read, write
from ..discrete.time.trajectory import Trajectory
from ..linalg.algebra.vectors import Array
from ..solution import Multiplier, Solution
from . import field_panels
from .panels import BLUE, RED, Panel
from .sampling import Sampler
from .scene import Scene

BOUNDARY = [("exterior_facet", "everywhere")]
MATERIALS = ("#e8eef6", "#f6dfb2", "#cfe8cf", "#e6d3ea")


def on_moved_mesh(result: Solution) -> Solution:
    """The same coefficients on a copy of the mesh that has been moved, if it has a Shape."""
    if result._shape is None:
        return result
    displacement = result.controls[result._shape]
    coordinates = mesh_of(displacement).coordinates
    mesh = fd.Mesh(write(coordinates.copy(deepcopy=True), read(coordinates) + read(displacement)))

    def twin(field: Any) -> Any:
        if isinstance(field, list | tuple):
            return list(map(twin, field))
        if not isinstance(field, fd.Function | Trajectory):
            return field
        space = space_on(mesh, field.function_space())
        if isinstance(field, Trajectory):
            return Trajectory(space, field.name(), field.times, field.entries, field.end)
        return write(fd.Function(space, name=field.name()), read(field))

    multipliers = [m for m in result._multipliers if m.name != HELD]
    return replace(
        result,
        state=twin(result.state),
        control=twin(result.control),
        adjoint=twin(result.adjoint),
        _multipliers=[Multiplier(m.name, twin(m.net), control=m.control) for m in multipliers],
    )


def shape_panels(displacement: fd.Function) -> list[Panel]:
    """``displacement`` is on the moved mesh. Other than a plane domain shows its boundary."""
    mesh = mesh_of(displacement)
    sampler = Sampler(mesh, BOUNDARY)
    moves = sampler.values(displacement)
    outlines = {"first shape": sampler.points - moves, "last shape": sampler.points}
    if mesh.geometric_dimension != 2:
        supports = {k: field_panels.Support(Scene(points)) for k, points in outlines.items()}
        return [
            (title, partial(field_panels.field, support=support, values=moves))
            for title, support in supports.items()
        ]
    last = corners(mesh.coordinates)
    materials = np.zeros(len(last), int)
    for number, tag in enumerate(upstream.tags_present(mesh, "cell")):
        own = mesh.cell_subset(tag).indices
        materials[own[own < len(last)]] = number % len(MATERIALS)
    first, last, materials = (
        np.concatenate(mesh.comm.gather(own) or [own])
        for own in (last - corners(displacement), last, materials)
    )
    draw = partial(_mesh, materials=materials, outlines=list(outlines.values()))
    return [("first shape", partial(draw, cells=first)), ("last shape", partial(draw, cells=last))]


def _mesh(axes: Axes, cells: Array, materials: Array, outlines: list[Array]) -> None:
    """The first outline is red. The view is of both outlines."""
    around = cells[:, [0, 1, 3, 2]] if cells.shape[1] == 4 else cells
    width = min(0.5, 10 / len(cells) ** 0.5)
    colours = np.array(MATERIALS)[materials]
    axes.add_collection(PolyCollection(list(around), fc=colours, ec=BLUE, linewidths=width))
    axes.add_collection(LineCollection(list(outlines[0]), colors=RED, linewidths=1))
    axes.update_datalim(np.concatenate(outlines).reshape(-1, 2))
    axes.autoscale_view()
    axes.set(aspect="equal", xlabel="$x_1$", ylabel="$x_2$")
    axes.spines[:].set_visible(False)
