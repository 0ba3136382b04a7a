"""The picture of a result: which panels it has."""

from __future__ import annotations

from functools import partial

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

from ..declaration.expressions import is_real, mesh_of
from ..discrete.fields import read, write
from ..discrete.time.trajectory import Trajectory
from ..linalg.algebra.vectors import Ranks
from ..solution import Solution
from . import field_panels, panels
from .drawable import Regions, drawable, on_facets
from .files import PathLike
from .panels import Panel
from .sampling import Sampler
from .scene import Scene
from .shapes import on_moved_mesh, shape_panels

NEGLIGIBLE = 1e-6  # a bound counts as active where its multiplier exceeds this share of the largest


class Canvas:
    """The part of a mesh on which some fields are shown."""

    def __init__(self, sampler: Sampler, support: field_panels.Support, region: Regions) -> None:
        self.sampler = sampler
        self.support = support
        self.region = region

    @staticmethod
    def whole(mesh: fd.MeshGeometry) -> Canvas:
        sampler = Sampler(mesh)
        return Canvas(sampler, field_panels.Support(Scene(sampler.points)), ())

    @property
    def note(self) -> str:
        height = self.sampler.height
        return "" if height is None else f"cut at $x_3$ = {height:.3g}"

    def for_field(self, field: object) -> Canvas:
        """This one, or if the field is on another mesh the whole of that."""
        mesh = mesh_of(field) if isinstance(field, fd.Function | Trajectory) else self.sampler.mesh
        return self if mesh is self.sampler.mesh else Canvas.whole(mesh)

    def part(self, region: Regions) -> Canvas:
        mesh, scene = self.sampler.mesh, self.support.scene
        if on_facets(region):
            sampler = Sampler(mesh, region)
            plane = mesh.geometric_dimension == scene.corners - 1 == 2
            support = field_panels.Support(Scene(sampler.points), None, scene if plane else None)
            return Canvas(sampler, support, region)
        if not region or any(kind != "cell" or tag == "everywhere" for kind, tag in region):
            return self
        return Canvas(
            self.sampler, field_panels.Support(scene, self.sampler.inside(region)), region
        )

    def fields(self, title: str, function: fd.Function, signed: bool = False) -> list[Panel]:
        parts = function.subfunctions
        return [
            (
                f"{title} [{number}]" if len(parts) > 1 else title,
                partial(
                    field_panels.field,
                    support=self.support,
                    values=self.sampler.values(drawable(part, self.region)),
                    signed=signed,
                ),
            )
            for number, part in enumerate(parts)
            if not is_real(part)
        ]

    def active_set(self, title: str, multiplier: fd.Function) -> Panel:
        """−1 and 1 where the lower and the upper bound is active, in any component."""
        least = NEGLIGIBLE * Ranks(multiplier.comm).max(np.abs(read(multiplier)))
        found = []
        for part in multiplier.subfunctions:
            values = read(part)
            space = part.function_space()
            signs = write(fd.Function(space), np.sign(values) * (np.abs(values) > least))
            found.append(self.sampler.values(drawable(signs, self.region)))
        corners = np.concatenate(found, axis=2)
        signs = np.take_along_axis(corners, np.abs(corners).argmax(axis=2)[..., None], 2)[..., 0]
        return title, partial(field_panels.active, support=self.support, signs=signs)


def titled(role: str, function: fd.Function) -> str:
    name = function.name()
    return role if name.startswith("function_") or name == role else f"{role} {name}"


def parameter_panels(controls: list[fd.Function]) -> list[Panel]:
    """A bar for each number among the controls, if there are any."""
    numbers = list(filter(is_real, controls))
    if not numbers:
        return []
    names = [f"{u.name()}{list(i) or ''}" for u in numbers for i in np.ndindex(u.ufl_shape)]
    values = np.concatenate([u.dat.data_ro.ravel() for u in numbers])
    return [("parameters", partial(panels.bars, names=names, values=values))]


def shown_case(result: Solution) -> tuple[Solution, str]:
    """The case on which the constraints weigh most, and words that say so."""
    if not isinstance(result.state, list):
        return result, ""

    def weight(case: Solution) -> float:
        nets = [
            own.net for own in case._multipliers if isinstance(own.net, fd.Function | Trajectory)
        ]
        entries = [net.entries if isinstance(net, Trajectory) else read(net) for net in nets]
        return sum(Ranks(result._mesh.comm).sum(np.abs(own)) for own in entries)

    cases = result._cases()
    k = int(np.argmax(list(map(weight, cases))))
    return cases[k], f"case {k} of the cases 0 to {len(cases) - 1}"


def joined_notes(*notes: str) -> str:
    return "; ".join(filter(None, notes))


def result_panels(result: Solution) -> tuple[list[Panel], str]:
    """All panels, with the state's first and the controls' next; and a note on the view."""
    result = on_moved_mesh(result)
    result, case = shown_case(result)
    whole = Canvas.whole(mesh_of(result.state))
    canvases = [
        whole if is_real(control) else whole.for_field(control).part(region)
        for control, region in zip(result.controls, result._regions, strict=True)
    ]
    found = whole.fields(titled("state", result.state), result.state)
    for number, (control, canvas) in enumerate(zip(result.controls, canvases, strict=True)):
        if number == result._shape:
            found += shape_panels(control)
        else:
            found += canvas.fields(titled("control", control), control)
    found += parameter_panels(result.controls)
    found += whole.fields("adjoint", result.adjoint)
    for multiplier in result._multipliers:
        if isinstance(multiplier.net, fd.Function) and not is_real(multiplier.net):
            canvas = (
                whole.for_field(multiplier.net)
                if multiplier.control is None
                else canvases[multiplier.control]
            )
            found.append(canvas.active_set(f"active set of {multiplier.name}", multiplier.net))
            found += canvas.fields(f"multiplier of {multiplier.name}", multiplier.net, signed=True)
    found.append(("KKT residuals", partial(panels.history, rows=result.history)))
    return found, joined_notes(case, whole.note)


def plot_result(result: Solution, path: PathLike | None) -> Figure | None:
    found, note = result_panels(result)
    return panels.figure(result._mesh.comm, found, path, note)
