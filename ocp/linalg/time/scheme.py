"""Backward differences in time, and the quadrature that goes with them."""

from __future__ import annotations

import numpy as np

from ..algebra.vectors import Array, Ranks

BDF = {1: (1.0, -1.0), 2: (1.5, -2.0, 0.5)}


class Scheme:
    """The rate in column ``k`` is ``Σⱼ bands[j, k] y[k − j] + start[k] y₀``.

    The first step is always Euler's. The ``weights`` are those with which the scheme itself would
    integrate a function of time, so the adjoint equation is a consistent scheme too.
    """

    def __init__(self, end: float, steps: int, order: int) -> None:
        self.steps, self.order, self.tau = steps, order, end / steps
        bands = np.outer(BDF[order], np.ones(steps)) / self.tau
        bands[:, 0] = np.array([*BDF[1], 0.0][: order + 1]) / self.tau
        self.start = np.zeros(steps)
        for k in range(min(order, steps)):
            self.start[k], bands[k + 1 :, k] = bands[k + 1, k], 0.0
        self.bands = bands
        self.weights = np.full(steps, self.tau)
        if order == 2 and steps > 1:
            self.weights *= 1 - 3.0 ** -np.arange(steps, 0, -1)
            self.weights[0] = end - self.weights[1:].sum()


def differences(ranks: Ranks, bands: Array, x: Array, transpose: bool = False) -> Array:
    """The matrix with these ``bands`` applied to the history of each entry."""
    result, (lags, steps) = np.empty(x.size), bands.shape
    sizes = x.size // steps, steps, lags, int(transpose)
    ranks.native("history_differences", *sizes, bands, np.ascontiguousarray(x, float), result)
    return result
