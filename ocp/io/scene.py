"""Where the pieces of a mesh appear in a panel.

Triangles are turned into pixels here. Matplotlib's shading blends colours in place of values,
draws thin triangles as long spikes, and does not know which triangle of a surface is in front.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..linalg.algebra.vectors import Array

PIXELS = 600  # along each side; about what a panel has in a saved figure
# The views that are tried.
ELEVATION, AZIMUTHS = (
    np.radians(28),
    np.radians([-60, 30, -150, 120]),
)
HIDDEN = 1.3  # a surface that covers its outline more often than this is also shown from behind
Indices = NDArray[np.intp]


class Scene:
    """Pieces of shape (count, corners, coordinates), seen in a plane."""

    def __init__(self, points: Array) -> None:
        self.points = points
        self.corners, self.coordinates = points.shape[1:]

    @cached_property
    def normals(self) -> Array:
        """Of triangles in space, with twice their areas as lengths."""
        return np.cross(*np.moveaxis(self.points[:, 1:] - self.points[:, :1], 1, 0))

    @cached_property
    def view(self) -> Array:
        """Rows for right, up and towards the viewer: the first view that shows nearly the most."""
        if self.coordinates < 3:
            return np.eye(3)[:, : self.coordinates]
        views = []
        for azimuth in AZIMUTHS:
            right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
            eye = np.cos(ELEVATION) * np.array([right[1], -right[0], np.tan(ELEVATION)])
            views.append(np.array([right, np.cross(eye, right), eye]))
        if self.corners < 3:
            return views[0]
        shown = np.array([np.abs(self.normals @ view[2]).sum() for view in views])
        return views[np.argmax(shown >= 0.7 * shown.max())]

    @cached_property
    def projected(self) -> Array:
        return self.points @ self.view.T

    @cached_property
    def raster(self) -> Raster:
        front = Raster(self.projected)
        if self.coordinates < 3 or front.overlap <= HIDDEN:
            return front
        low = front.low[0]
        high = front.high[0]
        behind = self.projected * (-1, 1, -1) + (2 * high + 0.08 * (high - low), 0, 0)
        return Raster(np.concatenate([self.projected, behind]))

    @property
    def two_sided(self) -> bool:
        return self.raster.count > len(self.points)

    def image(self, values: Array) -> Array:
        """Values at the corners as pixels, with NaN where there is no piece."""
        raster = self.raster
        image = np.full(PIXELS**2, np.nan)
        corners = values[raster.pieces % len(self.points)]
        image[raster.pixels] = np.einsum("pc,pc->p", raster.weights, corners)
        return image.reshape(PIXELS, PIXELS)

    @cached_property
    def light(self) -> Array:
        """The brightness of each pixel, which shows a surface's shape."""
        if self.coordinates < 3:
            return np.ones((PIXELS, PIXELS))
        lamp = np.array([-0.3, 0.5, 0.81]) @ self.view
        facing = np.abs(self.normals @ lamp) / np.linalg.norm(self.normals, axis=1).clip(1e-300)
        return np.nan_to_num(self.image(np.repeat(0.75 + 0.25 * facing[:, None], 3, axis=1)))


class Raster:
    """For each covered pixel, the nearest triangle and the weights of its corners there."""

    def __init__(self, triangles: Array) -> None:
        """``triangles`` has the shape (count, 3, 3); the last coordinate is the nearness."""
        self.count = len(triangles)
        flat = triangles[..., :2]
        self.low = flat.min(axis=(0, 1))
        self.high = flat.max(axis=(0, 1))
        scale = PIXELS / (self.high - self.low).clip(1e-300)
        x, y = np.moveaxis((flat - self.low) * scale - 0.5, 2, 0)  # pixels' centres are integers
        # A corner's weight is a x + b y + c, over twice the area.
        (x1, x2), (y1, y2) = ((np.roll(z, -1, axis=1), np.roll(z, -2, axis=1)) for z in (x, y))
        a = y1 - y2
        b = x2 - x1
        c = x1 * y2 - x2 * y1
        area = c.sum(axis=1)
        piece, row = _ranges(y.min(axis=1), np.where(np.abs(area) > 1e-9, y.max(axis=1), -1))
        a, c = (z / area[piece, None] for z in (a[piece], b[piece] * row[:, None] + c[piece]))
        with np.errstate(divide="ignore", invalid="ignore"):
            zero = -(c + 1e-9) / a  # where along the row each weight changes its sign
        left = np.where(a > 0, zero, -1).max(axis=1)
        right = np.where(a < 0, zero, PIXELS).min(axis=1)
        span, column = _ranges(left, right)
        weights = a[span] * column[:, None] + c[span]
        pieces = piece[span]
        pixels = row[span] * PIXELS + column
        nearness = (weights * triangles[pieces, :, 2]).sum(1)
        nearest = np.full(PIXELS**2, -np.inf)
        np.maximum.at(nearest, pixels, nearness)
        seen = nearness == nearest[pixels]
        self.pixels = pixels[seen]
        self.pieces = pieces[seen]
        self.weights = weights[seen]
        self.overlap = len(pixels) / max(np.isfinite(nearest).sum(), 1)


def _ranges(low: Array, high: Array) -> tuple[Indices, Indices]:
    """Each pixel number between ``low[i]`` and ``high[i]``, with its i."""
    first = np.ceil(low.clip(0, PIXELS)).astype(int)
    counts = (np.floor(high.clip(-1, PIXELS - 1)).astype(int) - first + 1).clip(0)
    owner = np.repeat(np.arange(len(first)), counts)
    return owner, first[owner] + np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
