"""Backward differences in time, and the quadrature that goes with them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..algebra.vectors import Array, Ranks


class Stencil(NamedTuple):
    """Its value in column ``k`` is ``Σⱼ bands[j, k] y[k − j] + start[k] y₀``."""

    bands: Array
    start: Array


class Scheme:
    """Steps of these ``lengths``, once for each case. ``steps`` counts the columns of all cases.

    ``order`` is that of the backward differences; the first step is always Euler's, and order 0
    is a stationary problem. The ``weights`` are those with which the scheme itself would integrate
    a function of time, so the adjoint equation is a consistent scheme too. They hold the cases'
    ``shares``. ``bands`` and ``start`` are the rate's stencil.
    """

    def __init__(self, lengths: Array, order: int, shares: Sequence[float] | Array = (1,)) -> None:
        self.lengths = lengths
        self.order = order
        self.cases = len(shares)
        self.steps = self.cases * lengths.size
        self.tau = float(lengths[0])
        self.is_uniform = bool(order and self.cases == 1 and (lengths == self.tau).all())
        self.factors = _factors(lengths, order)
        self.bands, self.start = self._stencil(self.factors)
        self.step_weights = _weights(lengths, self.factors) if order == 2 else lengths
        self.weights = np.outer(shares, self.step_weights).ravel()

    def _stencil(self, factors: Array) -> Stencil:
        """What reaches back before the first step takes the initial value."""
        lags, steps = np.indices(factors.shape)
        inside = lags <= steps
        start = np.sum(factors * ~inside, axis=0)
        return Stencil(np.tile(factors * inside, self.cases), np.tile(start, self.cases))

    def lagged(self, lag: int) -> Stencil:
        """The stencil of the value ``lag`` steps earlier."""
        factors = np.zeros((lag + 1, self.lengths.size))
        factors[lag] = 1
        return self._stencil(factors)


def _factors(lengths: Array, order: int) -> Array:
    """Those of ``y[k − j]`` in the rate of step ``k``, in row ``j``."""
    ratio = np.append(0.0, lengths[1:] / lengths[:-1]) if order == 2 else np.zeros(lengths.size)
    rows = (1 + 2 * ratio) / (1 + ratio), -(1 + ratio), ratio**2 / (1 + ratio)
    return np.array(rows[: order + 1]) / lengths if order else np.zeros((1, lengths.size))


def _weights(lengths: Array, factors: Array) -> Array:
    """BDF2's increments for ``J′ = f`` solve ``a_k δ_k − c_k δ_{k−1} = f_k``, and sum to w·f."""
    weights = np.empty(lengths.size)
    later = 0.0
    for k in reversed(range(lengths.size)):
        weights[k] = (1 + later) / factors[0, k]
        later = factors[2, k] * weights[k]
    return weights


def differences(ranks: Ranks, bands: Array, x: Array, transpose: bool = False) -> Array:
    """The matrix with these ``bands`` applied to the history of each entry."""
    result = np.empty(x.size)
    (lags, steps) = bands.shape
    sizes = x.size // steps, steps, lags, int(transpose)
    ranks.native("history_differences", *sizes, bands, np.ascontiguousarray(x, float), result)
    return result
