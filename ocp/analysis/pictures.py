"""The picture of a posterior."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Protocol

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..declaration.expressions import is_real, mesh_of
from ..discrete.stacked.views import Field
from ..discrete.time.trajectory import Trajectory
from ..io import panels
from ..io.drawable import Regions
from ..io.files import PathLike
from ..io.plots import Canvas
from ..linalg.algebra.vectors import Array

SAMPLES = 3


class Posterior(Protocol):
    mean: Field
    eigenvalues: Array

    @property
    def std(self) -> Field: ...
    def sample(self, seed: int) -> Field: ...


def _spectrum(axes: Axes, eigenvalues: Array) -> None:
    numbers = np.arange(1, eigenvalues.size + 1)
    for sign, colour, label in ((1, panels.BLUE, "positive"), (-1, panels.RED, "negative")):
        if (own := np.isfinite(eigenvalues) & (sign * eigenvalues > 0)).any():
            axes.semilogy(numbers[own], sign * eigenvalues[own], ".", color=colour, label=label)
            axes.legend()
    axes.axhline(1, color="0.6", linewidth=0.8)
    infinite = np.count_nonzero(np.isinf(eigenvalues))
    axes.set_xlabel("number" + f" ({infinite} are infinite: no prior)" * bool(infinite))
    axes.spines[["top", "right"]].set_visible(False)


def _error_bars(axes: Axes, times: Array | None, values: Array) -> None:
    """``values`` has a row for the mean, one for the standard deviation, and the samples."""
    mean, std, *samples = values
    places = np.arange(mean.size) if times is None else np.tile(times, mean.size // times.size)
    axes.errorbar(places, mean, 2 * std, fmt="o", color=panels.BLUE, markersize=3, label="± 2 std")
    axes.plot(np.tile(places, len(samples)), np.ravel(samples), "x", color="0.5", label="samples")
    if times is None:
        axes.set_xticks([])
    else:
        axes.set_xlabel("$t$")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend()


def _numbers(field: fd.Function | Trajectory) -> Array:
    functions = field if isinstance(field, Trajectory) else [field]
    return np.array([function.dat.data_ro.ravel() for function in functions]).T.ravel()


def plot_uncertainty(
    posterior: Posterior, regions: Sequence[Regions], path: PathLike | None
) -> Figure | None:
    """A field that changes in time is shown at its middle step."""
    shown = [posterior.mean, posterior.std, *map(posterior.sample, range(SAMPLES))]
    titles = ["mean", "standard deviation", *(f"sample {seed}" for seed in range(SAMPLES))]
    by_control = zip(*(own if isinstance(own, list) else [own] for own in shown), strict=True)
    found: list[panels.Panel] = [
        ("data against prior", partial(_spectrum, eigenvalues=posterior.eigenvalues))
    ]
    note = ""
    for fields, region in zip(by_control, regions, strict=True):
        name = fields[0].name()
        space = fields[0].function_space()
        times = fields[0].times if isinstance(fields[0], Trajectory) else None
        if is_real(space):
            values = np.array([_numbers(field) for field in fields])
            found.append((name, partial(_error_bars, times=times, values=values)))
            continue
        if times is not None:
            name += f" at t = {times[times.size // 2]:.3g}"
            fields = tuple(field[times.size // 2] for field in fields)
        whole = Canvas.whole(mesh_of(fields[0]))
        canvas = whole.part(region)
        note = whole.note
        for title, field in zip(titles, fields, strict=True):
            found += canvas.fields(f"{title} of {name}", field)
    return panels.figure(space.comm, found, path, note)
