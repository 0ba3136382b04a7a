"""Figures, and panels of numbers. No window system and no pyplot state is involved."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpi4py import MPI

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
Panel = tuple[str, Callable[[Axes], None]]  # a title, and what draws it


class Picture(Figure):
    """A figure that notebooks show without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := BytesIO(), format="png", dpi=110)
        return buffer.getvalue()


def figure(
    comm: MPI.Comm,
    panels: Sequence[Panel],
    path: PathLike | None,
    note: str = "",
) -> Figure | None:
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


def bars(axes: Axes, names: list[str], values: Array) -> None:
    axes.bar_label(axes.bar(range(len(names)), values, color=BLUE), fmt="%.3g")
    axes.set_xticks(range(len(names)), names, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)


def history(axes: Axes, rows: list[dict[str, Any]]) -> None:
    steps = np.arange(1, len(rows) + 1)
    for name, marker in (("state", "o"), ("adjoint", "s"), ("control", "^")):
        values = np.clip([row[f"{name}_residual"] for row in rows], 1e-16, 1e16)
        axes.semilogy(steps, values, marker=marker, markersize=3, linewidth=1, label=name)
    for step, row, before in zip(steps[1:], rows[1:], rows, strict=False):
        if row["level"] != before["level"]:
            axes.axvline(step - 0.5, color="0.7", linewidth=0.8, linestyle=":")
    nested = len({row["level"] for row in rows}) > 1
    axes.set_xlabel("Newton step" + " (dotted: next mesh)" * nested)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=3, columnspacing=1)


def curves(axes: Axes, series: dict[str, tuple[list[int], list[float]]], logarithmic: bool) -> None:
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
