"""Panels that show a field, or where a bound is active, on a scene."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm, ListedColormap, Normalize, to_rgba
from matplotlib.patches import Patch

from ..linalg.algebra.vectors import Array
from .panels import BLUE, GREY, RED
from .scene import PIXELS, Scene

ARROWS = 16  # along the longer side
SLENDER = 12  # a domain that is so many times longer than wide is stretched to fill its panel


@dataclass(frozen=True)
class Support:
    """Where a field is shown."""

    scene: Scene
    inside: Array | None = None  # the pieces that count, unless all do
    backdrop: Scene | None = None  # the plane domain, if the scene is some of its edges

    def masked(self, values: Array) -> Array:
        """Scalars at the corners, with NaN where they do not count."""
        return values if self.inside is None else np.where(self.inside[:, None], values, np.nan)


def _frame(axes: Axes, scene: Scene) -> None:
    flat = scene.projected[..., :2]
    low = flat.min(axis=(0, 1))
    high = flat.max(axis=(0, 1))
    if scene.corners == 3:
        low, high = scene.raster.low, scene.raster.high
    size = high - low
    stretch = scene.corners == 3 and size.max() > SLENDER * size.min()
    pad = 0.02 * (size if stretch else np.full(2, size.max()))
    if scene.corners < 3:  # a straight line has no width
        pad = np.maximum(2 * pad, (0.3 * size.max() - size) / 2)
    axes.set(xlim=(low[0] - pad[0], high[0] + pad[0]), ylim=(low[1] - pad[1], high[1] + pad[1]))
    axes.set_aspect("auto" if stretch else "equal")
    axes.spines[:].set_visible(False)
    if scene.coordinates < 3:
        axes.set(xlabel="$x_1$", ylabel="$x_2$")
        return
    axes.set(xticks=[], yticks=[], xlim=(low[0] - 0.3 * size.max(), high[0] + pad[0]))
    if scene.corners == 3 and scene.two_sided:
        axes.set_xlabel("from the front, and from behind")
    for number, direction in enumerate(scene.view[:2].T, 1):  # the axes, as seen from the front
        axes.annotate(
            f"$x_{number}$",
            (0.05, 0.15),
            tuple(26 * direction / np.linalg.norm(direction)),
            xycoords="axes fraction",
            textcoords="offset points",
            arrowprops={"arrowstyle": "<-", "color": "0.4", "shrinkA": 0, "shrinkB": 0},
            ha="center",
            va="center",
            color="0.4",
        )


def _paint(axes: Axes, scene: Scene, values: Array, colours: ScalarMappable, blank: str) -> None:
    """``blank`` is the colour of pieces whose values are NaN."""
    colours.set_cmap(colours.get_cmap().with_extremes(bad=to_rgba(blank)))
    if scene.corners == 2:
        steps = np.linspace(
            0, 1, 2 + PIXELS // (4 * len(values))
        )  # long segments get several colours
        ends = np.stack([steps[:-1], steps[1:]], axis=1)
        mix = np.stack([1 - ends, ends], axis=2)
        lines = list((mix @ scene.projected[:, None, :, :2]).reshape(-1, 2, 2))
        shades = colours.to_rgba((values @ mix.mean(axis=1).T).ravel())
        axes.add_collection(LineCollection(lines, colors=shades, linewidths=5, capstyle="round"))
        return
    image = np.asarray(colours.to_rgba(scene.image(values), bytes=True))
    image[..., :3] = image[..., :3] * scene.light[..., None]
    image[..., 3] = 255 * np.isfinite(scene.image(np.zeros(values.shape)))
    (left, bottom), (right, top) = scene.raster.low, scene.raster.high
    axes.imshow(image, origin="lower", extent=(left, right, bottom, top))


def _colour(axes: Axes, support: Support, values: Array, colours: ScalarMappable) -> None:
    if not len(values):
        axes.set_axis_off()
        return
    if backdrop := support.backdrop:
        _paint(axes, backdrop, np.full(backdrop.points.shape[:2], np.nan), colours, "#f0f0f0")
    _paint(axes, support.scene, support.masked(values), colours, "#dddddd")
    _frame(axes, backdrop or support.scene)


def _graph(axes: Axes, support: Support, values: Array, colour: str | None = None) -> None:
    points = support.scene.points[..., 0]
    values = support.masked(values)
    order = np.argsort(points.mean(axis=1))
    inner = np.argsort(points[order], axis=1)
    x, y = (np.take_along_axis(array[order], inner, 1).ravel() for array in (points, values))
    axes.plot(x, y, "o" if support.scene.corners == 1 else "-", color=colour)
    axes.set_xlabel("$x$")
    axes.spines[["top", "right"]].set_visible(False)


def _is_graph(scene: Scene) -> bool:
    return scene.coordinates == 1 or scene.corners == 1


def field(
    axes: Axes, support: Support, values: Array, signed: bool = False, among: Sequence[Array] = ()
) -> None:
    """A scalar in colour, with zero white if ``signed``; a vector as its length, with arrows.

    The scale also covers the values ``among``, so that several panels can share it.
    """
    scene = support.scene
    if _is_graph(scene):
        for component in np.moveaxis(values, 2, 0):
            _graph(axes, support, component)
        axes.update_datalim([(0, f(v)) for v in among for f in (np.min, np.max)], updatex=False)
        return
    vector = values.shape[2] > 1
    scalar, *others = (np.linalg.norm(v, axis=2) if vector else v[..., 0] for v in (values, *among))
    shown = np.concatenate([s[np.isfinite(support.masked(s))] for s in (scalar, *others)])
    low, high = (float(shown.min()), float(shown.max())) if shown.size else (0.0, 0.0)
    if (signed and not vector) or min(-low, high) > 0.02 * (high - low) or low == high == 0:
        colours = ScalarMappable(CenteredNorm(halfrange=max(-low, high) or 1.0), "RdBu_r")
    else:
        margin = 0.05 * abs(high) * (high - low < 1e-9 * abs(high))  # a constant's rounding errors
        colours = ScalarMappable(Normalize(low - margin, high + margin), "viridis")
    _colour(axes, support, scalar, colours)
    axes.figure.colorbar(colours, cax=axes.inset_axes((1.03, 0.02, 0.045, 0.96)))
    if values.shape[2] in (2, 3) and high > 0 and (scene.corners, scene.coordinates) == (3, 2):
        _arrows(axes, support, values / high)


def _arrows(axes: Axes, support: Support, values: Array) -> None:
    low, high = support.scene.raster.low, support.scene.raster.high
    spacing = (high - low).max() / ARROWS
    x, y = ((np.arange(n) + 0.5) / n for n in np.ceil((high - low) / spacing).astype(int))
    picks = np.ix_((y * PIXELS).astype(int), (x * PIXELS).astype(int))
    axes.quiver(
        low[0] + x * (high - low)[0],
        low[1] + y * (high - low)[1],
        *(support.scene.image(support.masked(values[..., k]))[picks] for k in (0, 1)),
        color="white",
        angles="xy",
        scale_units="xy",
        scale=0.75 / spacing,
        pivot="mid",
        minlength=0,
    )


def active(axes: Axes, support: Support, signs: Array) -> None:
    names = "lower", "inactive", "upper"
    if _is_graph(support.scene):
        _graph(axes, support, signs, "black")
        axes.set(ylim=(-1.2, 1.2), yticks=(-1, 0, 1), yticklabels=names)
        return
    everywhere = support.inside is None and support.scene.corners == 3
    colours = ListedColormap([BLUE, GREY if everywhere else "#b0b0b0", RED])
    _colour(axes, support, signs, ScalarMappable(Normalize(-1.2, 1.2), colours))
    axes.legend(
        handles=[Patch(color=colours(i), label=name) for i, name in enumerate(names)][::-1],
        loc="center left",
        bbox_to_anchor=(0.99, 0.5),
        handlelength=0.8,
        borderaxespad=0,
    )
