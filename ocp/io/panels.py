"""Drawing single panels with Matplotlib. No window system and no pyplot state is involved."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import CenteredNorm, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from ..errors import ProblemError
from ..linalg.algebra.vectors import Array
from .files import PathLike, on_root, replacing

BLUE, GREY, RED = "#2166ac", "#ececec", "#b2182b"
STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "legend.frameon": False,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.use_mathtext": True,
}
Support = tuple[Array | None, bool]


class Picture(Figure):
    """A figure that notebooks show without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := BytesIO(), format="png", dpi=110)
        return buffer.getvalue()


def figure(
    comm: Any,
    panels: Sequence[tuple[str, Callable[[Any], None]]],
    path: PathLike | None,
    note: str = "",
) -> Any:
    """The panels in a grid, on rank 0; None on the other ranks."""
    made = []

    def draw() -> None:
        count = len(panels)
        columns = (
            count if count <= 3 else 2 if count == 4 else 4 if count in (7, 8) or count > 9 else 3
        )
        rows = -(-count // columns)
        with rc_context(STYLE):
            made.append(picture := Picture((3.7 * columns, 3.1 * rows), layout="constrained"))
            FigureCanvasAgg(picture)
            for number, (title, panel) in enumerate(panels, 1):
                axes = picture.add_subplot(rows, columns, number)
                panel(axes)
                axes.set_title(title, parse_math=False)
            if note:
                picture.suptitle(note, fontsize=9)

    if (
        path is not None
        and Path(path).suffix[1:].lower() not in FigureCanvasAgg.get_supported_filetypes()
    ):
        raise ProblemError(f"cannot write a picture to {path}; end its name in .png, .pdf or .svg")
    on_root(comm, draw)
    if path is not None:
        with replacing(comm, path) as temporary, rc_context(STYLE):
            on_root(comm, lambda: made[0].savefig(temporary, dpi=200))
    return made[0] if made else None


def _frame(axes: Any, points: Array) -> None:
    low, high = points.min(axis=(0, 1)), points.max(axis=(0, 1))
    pad = 0.02 * (high - low).max()
    axes.set(xlim=(low[0] - pad, high[0] + pad), ylim=(low[1] - pad, high[1] + pad), aspect="equal")
    axes.set(xlabel="$x_1$", ylabel="$x_2$")
    axes.spines[:].set_visible(False)


def _shade(axes: Any, points: Array, values: Array, **colours: Any) -> Any:
    x, y = points.reshape(-1, 2).T
    triangles = Triangulation(x, y, np.arange(x.size).reshape(-1, 3))
    return axes.tripcolor(triangles, values.ravel(), shading="gouraud", rasterized=True, **colours)


def _outer_edges(points: Array, values: Array, corners: Array) -> tuple[Array, Array]:
    """The edges between marked corners that only one triangle has, and the mean values there."""
    pairs = np.array([(0, 1), (1, 2), (0, 2)])
    marked = corners[:, pairs].all(axis=2)
    edges, means = points[:, pairs][marked], values[:, pairs].mean(axis=2)[marked]
    middles = np.round(edges.mean(axis=1) / np.ptp(points), 9)
    _, first, counts = np.unique(middles, axis=0, return_index=True, return_counts=True)
    return edges[first[counts == 1]], means[first[counts == 1]]


def _colour(axes: Any, points: Array, values: Array, support: Support, **colours: Any) -> Any:
    """Shade the triangles, or the part or the edges where a control acts."""
    _frame(axes, points)
    corners, facets = support
    if corners is not None:
        _shade(axes, points, 0 * values, cmap=ListedColormap(["#f6f6f6" if facets else "#dddddd"]))
        if facets:
            edges, means = _outer_edges(points, values, corners)
            lines = LineCollection(
                list(edges), array=means, linewidths=5, capstyle="projecting", **colours
            )
            return axes.add_collection(lines)
        points, values = (array[corners.all(axis=1)] for array in (points, values))
    if not len(points):
        return axes.add_collection(PolyCollection([], array=[], **colours))
    return _shade(axes, points, values, **colours)


def _curve(axes: Any, points: Array, values: Array, **style: Any) -> None:
    order = np.argsort(points[..., 0].mean(axis=1))
    inner = np.argsort(points[order, :, 0], axis=1)
    x, y = (
        np.take_along_axis(array[order], inner, 1).ravel() for array in (points[..., 0], values)
    )
    axes.plot(x, y, **style)
    axes.set_xlabel("$x$")
    axes.spines[["top", "right"]].set_visible(False)


def field(axes: Any, points: Array, values: Array, support: Support, signed: bool) -> None:
    """A scalar in colour, with zero white if ``signed``; a vector as its length, with arrows."""
    if points.shape[1] == 2:
        for component in np.moveaxis(values, 2, 0):
            _curve(axes, points, component)
        return
    vector = values.shape[2] > 1
    scalar = np.linalg.norm(values, axis=2) if vector else values[..., 0]
    shown = scalar if support[0] is None or not support[0].any() else scalar[support[0]]
    low, high = float(shown.min()), float(shown.max())
    if (signed and not vector) or min(-low, high) > 0.02 * (high - low) or low == high == 0:
        colours = {"cmap": "RdBu_r", "norm": CenteredNorm(halfrange=max(-low, high) or 1.0)}
    else:
        colours = {"cmap": "viridis", "norm": Normalize(low, high)}
    mappable = _colour(axes, points, scalar, support, **colours)
    axes.figure.colorbar(mappable, cax=axes.inset_axes((1.03, 0.02, 0.045, 0.96)))
    if values.shape[2] in (2, 3) and high > 0:
        centres, arrows = points.mean(axis=1), values.mean(axis=1)
        grid = (centres - centres.min(axis=0)) / np.ptp(points, axis=(0, 1)).max() * 16
        order = np.argsort(np.linalg.norm(grid % 1 - 0.5, axis=1))
        picks = order[np.unique(grid[order].astype(int), axis=0, return_index=True)[1]]
        length = np.ptp(points, axis=(0, 1)).max() / 12
        axes.quiver(
            *centres[picks].T,
            *arrows[picks, :2].T,
            color="white",
            angles="xy",
            scale_units="xy",
            scale=high / length,
            pivot="mid",
            minlength=0,
        )


def active(axes: Any, points: Array, signs: Array, support: Support) -> None:
    if points.shape[1] == 2:
        _curve(axes, points, signs, color="black")
        axes.set(ylim=(-1.2, 1.2), yticks=(-1, 0, 1), yticklabels=("lower", "inactive", "upper"))
        return
    colours = ListedColormap([BLUE, GREY if support[0] is None else "#b0b0b0", RED])
    _colour(axes, points, signs, support, cmap=colours, norm=Normalize(-1.2, 1.2))
    keys = [
        Patch(color=colours(i), label=name) for i, name in enumerate(("lower", "inactive", "upper"))
    ]
    axes.legend(
        handles=keys[::-1],
        loc="center left",
        bbox_to_anchor=(0.99, 0.5),
        handlelength=0.8,
        borderaxespad=0,
    )


def bars(axes: Any, names: list[str], values: Array) -> None:
    axes.bar_label(axes.bar(range(len(names)), values, color=BLUE), fmt="%.3g")
    axes.set_xticks(range(len(names)), names, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)


def history(axes: Any, rows: list[dict[str, Any]]) -> None:
    steps = np.arange(1, len(rows) + 1)
    for name, marker in (("state", "o"), ("adjoint", "s"), ("control", "^")):
        values = np.clip([row[f"{name}_residual"] for row in rows], 1e-16, 1e16)
        axes.semilogy(steps, values, marker=marker, markersize=3, linewidth=1, label=name)
    for step, row, before in zip(steps[1:], rows[1:], rows, strict=False):
        if row["level"] != before["level"]:
            axes.axvline(step - 0.5, color="0.7", linewidth=0.8, linestyle=":")
    nested = len({row["level"] for row in rows}) > 1
    axes.set_xlabel("Newton step" + " (dotted: next mesh)" * nested)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=3, columnspacing=1)


def curves(axes: Any, series: dict[str, tuple[list[Any], list[Any]]], logarithmic: bool) -> None:
    """One quantity of a study against n."""
    lines = [
        axes.plot(*xy, marker="osD^v"[i % 5], markersize=4)[0]
        for i, xy in enumerate(series.values())
    ]
    sizes = sorted({n for ns, _ in series.values() for n in ns})
    axes.set(xscale="log", xlabel="$n$")
    axes.set_xticks(sizes, map(str, sizes))
    axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    if logarithmic:
        axes.set_yscale("log")
    else:
        axes.set_ylim(
            0, 1.15 * max((max(values, default=1) for _, values in series.values()), default=1)
        )
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    for text in axes.legend(lines, series, fontsize=7).get_texts():
        text.set_parse_math(False)
