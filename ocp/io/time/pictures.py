"""Pictures of a time-dependent result: space-time plots, snapshots, curves and an animation."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import TypeAlias

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from ...declaration.expressions import is_real, mesh_of
from ...discrete.time.trajectory import Trajectory
from ...linalg.algebra.vectors import Array, Ranks
from ...solution import Solution
from .. import field_panels, panels
from ..drawable import drawable, on_facets
from ..files import PathLike, on_root, replacing
from ..panels import Panel
from ..plots import Canvas, joined_notes, parameter_panels, shown_case, titled
from ..shapes import on_moved_mesh, shape_panels

SNAPSHOTS = 3  # of the state and of each control
MOST_ROWS = 200  # times in a space-time plot
MOST_FRAMES, FRAME_DPI, FRAME_MILLISECONDS = 40, 90, 120

Field: TypeAlias = Trajectory | fd.Function


def _spread(count: int, most: int) -> list[int]:
    """Up to ``most`` evenly spaced indices, which end with the last."""
    return sorted({max(round(count * k / most), 1) - 1 for k in range(1, most + 1)})


def _steps(result: Solution, most: int) -> list[int]:
    """Counted from the end, so that they mean the same times in all trajectories."""
    return [k - len(result.adjoint) for k in _spread(len(result.adjoint), most)]


def _curves(axes: Axes, lines: list[tuple[str, Array, Array]]) -> None:
    drawn = [axes.plot(times, values, linewidth=1.2)[0] for _, times, values in lines]
    axes.set_xlabel("$t$")
    axes.spines[["top", "right"]].set_visible(False)
    for text in axes.legend(drawn, [name for name, *_ in lines], fontsize=7).get_texts():
        text.set_parse_math(False)


def _space_time(axes: Axes, ends: Array, times: Array, values: Array) -> None:
    """``values`` has a row for each time, and a column for each segment with these ``ends``."""
    centres = ends.mean(axis=1)
    order = np.argsort(centres)
    image = axes.pcolormesh(centres[order], times, values[:, order], rasterized=True)
    axes.set(xlabel="$x$", ylabel="$t$")
    axes.figure.colorbar(image, ax=axes)


def _samples(canvas: Canvas, field: Trajectory, part: int, indices: list[int]) -> list[Array]:
    return [
        canvas.sampler.values(drawable(field[k].subfunctions[part], canvas.region)) for k in indices
    ]


def _parts(title: str, field: Trajectory) -> list[str]:
    count = len(field.function_space())
    return [f"{title} [{number}]" for number in range(count)] if count > 1 else [title]


def _on_a_line(title: str, field: Trajectory, canvas: Canvas) -> Iterator[Panel]:
    indices = _spread(len(field), MOST_ROWS)
    x = canvas.sampler.points[..., 0]
    times = field.times[indices]
    for part, name in enumerate(_parts(title, field)):
        values = np.array(_samples(canvas, field, part, indices)).mean(axis=2)
        values = values[..., 0] if values.shape[2] == 1 else np.linalg.norm(values, axis=2)
        if on_facets(canvas.region):
            lines = [(f"x = {end:.3g}", times, v) for end, v in zip(x[:, 0], values.T, strict=True)]
            yield name, partial(_curves, lines=lines)
        else:
            yield name, partial(_space_time, ends=x, times=times, values=values)


def _snapshots(title: str, field: Trajectory, canvas: Canvas, indices: list[int]) -> list[Panel]:
    """They share their colours."""
    found: list[Panel] = []
    for part, name in enumerate(_parts(title, field)):
        samples = _samples(canvas, field, part, indices)
        for k, values in zip(indices, samples, strict=True):
            draw = partial(field_panels.field, support=canvas.support, values=values, among=samples)
            found.append((f"{name}, t = {field.times[k]:.4g}", draw))
    return found


def _numbers(title: str, fields: list[Trajectory]) -> list[Panel]:
    lines = []
    for field in fields:
        indices = np.ndindex(field.function_space().value_shape)
        for index, values in zip(indices, field.entries, strict=False):  # rank 0 has them
            lines.append((f"{field.name()}{list(index) or ''}", field.times, values))
    return [(title, partial(_curves, lines=lines))] if fields else []


def _shown(result: Solution, whole: Canvas) -> list[tuple[str, Field, Canvas]]:
    """The state, and then the controls, each with the part of the mesh where it acts."""
    found = [(titled("state", result.state), result.state, whole)]
    for control, region in zip(result.controls, result._regions, strict=True):
        canvas = (
            whole if is_real(control.function_space()) else whole.for_field(control).part(region)
        )
        found.append((titled("control", control), control, canvas))
    return found


def _varies_in_space_and_time(field: object) -> bool:
    return isinstance(field, Trajectory) and not is_real(field.function_space())


def trajectory_panels(result: Solution) -> tuple[list[Panel], str]:
    """As ``result_panels``. The adjoint and the multipliers are shown when they are largest."""
    result = on_moved_mesh(result)
    result, case = shown_case(result)
    mesh = mesh_of(result.state)
    whole = Canvas.whole(mesh)
    found = list[Panel]()
    main = _shown(result, whole)
    duals = [("adjoint", result.adjoint, whole)]
    for multiplier in result._multipliers:
        canvas = (
            whole.for_field(multiplier.net)
            if multiplier.control is None
            else main[1 + multiplier.control][2]
        )
        duals.append((f"multiplier of {multiplier.name}", multiplier.net, canvas))

    def add(title: str, field: Field, canvas: Canvas, several: bool) -> None:
        if isinstance(field, fd.Function):
            found.extend(canvas.fields(title, field))
        elif not _varies_in_space_and_time(field):
            return
        elif mesh.geometric_dimension == 1:
            found.extend(_on_a_line(title, field, canvas))
        elif several:
            found.extend(_snapshots(title, field, canvas, _steps(result, SNAPSHOTS)))
        else:
            largest = np.argmax([Ranks(mesh.comm).sum(np.abs(c)) for c in field.entries.T])
            found.extend(_snapshots(title, field, canvas, [int(largest)]))

    for number, shown in enumerate(main, -1):
        if number == result._shape:
            found += shape_panels(shown[1])
        else:
            add(*shown, several=True)
    varying = [u for u in result.controls if isinstance(u, Trajectory)]
    found += _numbers("state", [result.state] * is_real(result.state.function_space()))
    found += _numbers("controls", [u for u in varying if is_real(u.function_space())])
    found += parameter_panels([u for u in result.controls if isinstance(u, fd.Function)])
    for shown in duals:
        add(*shown, several=False)
    found.append(("KKT residuals", partial(panels.history, rows=result.history)))
    return found, joined_notes(case, whole.note)


def plot_trajectories(result: Solution, path: PathLike | None) -> Figure | None:
    """A path that ends in .gif gets an animation, and the figure is then its last frame."""
    if path is not None and Path(path).suffix.lower() == ".gif":
        return _animate(on_moved_mesh(result), path)
    found, note = trajectory_panels(result)
    return panels.figure(result._mesh.comm, found, path, note)


def _animate(result: Solution, path: PathLike) -> Figure | None:
    result, case = shown_case(result)
    mesh = mesh_of(result.state)
    whole = Canvas.whole(mesh)
    indices = _steps(result, MOST_FRAMES)
    found = [
        panel
        for title, field, canvas in _shown(result, whole)
        if _varies_in_space_and_time(field)
        for panel in _snapshots(title, field, canvas, indices)
    ]
    note = joined_notes(case, whole.note)
    frames: list[Image.Image] = []
    for number in range(len(indices)):
        if figure := panels.figure(mesh.comm, found[number :: len(indices)], None, note):
            figure.savefig(buffer := BytesIO(), format="png", dpi=FRAME_DPI)
            frames.append(Image.open(buffer).convert("RGB"))

    def save() -> None:
        first, *others = frames
        first.save(
            temporary, save_all=True, append_images=others, duration=FRAME_MILLISECONDS, loop=0
        )

    with replacing(mesh.comm, path) as temporary:
        on_root(mesh.comm, save)
    return figure
