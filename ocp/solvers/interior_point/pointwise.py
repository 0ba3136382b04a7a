"""The pointwise maps of the interior-point method: the projection P_μ and the smoothing Q_μ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...linalg.algebra.vectors import EPS, Array
from ...linalg.newton import ACCURACY, MOST_STEPS


@dataclass(frozen=True)
class Bounded:
    """Values with their distances from both bounds and the bounds' multipliers.

    The distances are kept because ``u − a`` cancels as μ → 0. A missing bound is infinitely
    far away and has the multiplier zero.
    """

    u: Array
    da: Array
    db: Array
    za: Array
    zb: Array

    @classmethod
    def central(cls, u: Array, da: Array, db: Array, mu: float) -> Bounded:
        return cls(u, da, db, mu / da, mu / db)

    @property
    def curvature(self) -> Array:
        return self.za / self.da + self.zb / self.db

    def barrier(self, mu: float) -> Array:
        return mu / self.db - mu / self.da

    def moved(self, du: Array, mu: float, t: float) -> Bounded:
        """The fraction ``t`` of the Newton step for ``da·za = db·zb = μ`` that goes with ``du``."""
        dza = (mu - self.za * du) / self.da - self.za
        dzb = (mu + self.zb * du) / self.db - self.zb
        du = t * du
        return Bounded(
            self.u + du, self.da + du, self.db - du, self.za + t * dza, self.zb + t * dzb
        )

    def defect(self, mu: float) -> Array:
        """``|da·za − μ| + |db·zb − μ|`` over the bounds that exist."""
        total = np.zeros(self.u.size)
        for d, z in ((self.da, self.za), (self.db, self.zb)):
            there = np.isfinite(d)
            total[there] += np.abs(d[there] * z[there] - mu)
        return total


def smooth(g: Array, c: Array, a: Array, b: Array, mu: float) -> Bounded:
    """Q_μ: solve ``c u + g + μ/(b − u) − μ/(u − a) = 0`` with ``c ≥ 0``, and centre ``z``."""
    has_a = np.isfinite(a)
    has_b = np.isfinite(b)
    width = b - a
    with np.errstate(all="ignore"):
        # The unknown is the distance d from the nearer bound. Times d, the equation is convex,
        # so Newton's method falls monotonically from the root that ignores the far bound.
        lower = has_a & (~has_b | (c * (a + b) / 2 + g >= 0))
        sign = np.where(lower, 1.0, -1.0)
        near = np.where(lower, a, b)
        k = sign * (c * near + g)
        root = np.hypot(k, 2 * np.sqrt(c * mu))
        d = np.minimum(np.where(k >= 0, 2 * mu / (k + root), (root - k) / (2 * c)), width / 2)
        todo = np.flatnonzero(has_a & has_b)
        for _ in range(MOST_STEPS):
            ci = c[todo]
            ki = k[todo]
            di = d[todo]
            far = width[todo] - d[todo]
            value = di * (ci * di + ki) - mu + mu * di / far
            step = value / (2 * ci * di + ki + mu / far * (1 + di / far))
            d[todo] = di - step
            if not (todo := todo[step > 4 * EPS * di]).size:
                break
        u = np.where(has_a | has_b, near + sign * d, -g / c)
        da = np.where(lower, d, width - d)
        db = np.where(lower, width - d, d)

        # Far from both bounds, it is the value that would cancel.
        inner = np.flatnonzero(~(has_a | has_b) | (np.abs(u) < 0.25 * d))
        ai = a[inner]
        bi = b[inner]
        ci = c[inner]
        ui = u[inner]
        for _ in range(3):
            value = ci * ui + g[inner] + mu / (bi - ui) - mu / (ui - ai)
            ui = ui - value / (ci + mu / (bi - ui) ** 2 + mu / (ui - ai) ** 2)
        u[inner] = ui
        da[inner] = ui - ai
        db[inner] = bi - ui
    return Bounded.central(u, da, db, mu)


def centre_kink(u: Array, beta: Array, mu: float) -> Bounded:
    """The multiplier in ``(−β, β)`` of ``β|u|`` on the central path; its ``zb − za`` is ``u``."""
    return smooth(-u, np.zeros(u.size), -beta, beta, mu)


def smooth_sparse(g: Array, c: Array, a: Array, b: Array, beta: Array, mu: float) -> Bounded:
    """Q_μ with the term ``β|u|``, which adds the multiplier of ``centre_kink`` to the equation.

    That multiplier is concave in ``u > 0`` and convex in ``u < 0``, so its tangents lead
    monotonically outward from the solution for the multiplier ``±β``, or from zero.
    """
    above, below = (smooth(g + sign * beta, c, a, b, mu) for sign in (1, -1))
    parts = [
        np.where(above.u > 0, x, y)
        for x, y in zip(vars(above).values(), vars(below).values(), strict=True)
    ]
    todo = np.flatnonzero(beta > 0)
    u = np.where(above.u > 0, above.u, np.minimum(below.u, 0))[todo]
    for _ in range(MOST_STEPS):
        kink = centre_kink(u, beta[todo], mu)
        slope = 1 / kink.curvature
        new = smooth(g[todo] + kink.u - slope * u, c[todo] + slope, a[todo], b[todo], mu)
        for part, values in zip(parts, vars(new).values(), strict=True):
            part[todo] = values
        moving = np.abs(new.u) - np.abs(u) > ACCURACY * np.abs(u)
        if not (todo := todo[moving]).size:
            break
        u = new.u[moving]
    return Bounded(*parts)


def project(w: Bounded, a: Array, b: Array, floor: float, cap: float, weight: Array) -> Bounded:
    """P_μ: the nearest point of the wide neighbourhood, in ``du² + weight² (dza² + dzb²)``.

    There ``da·za ≥ floor`` and ``db·zb ≥ floor``, and the farther bound's multiplier is at most
    ``cap``. The set is the union of two convex halves, one beside each bound.
    """
    with np.errstate(all="ignore"):
        slack = 1 - 8 * EPS  # so that a projected point stays where it is
        inside = (
            (w.da > 0)
            & (w.db > 0)
            & (w.za >= slack * floor / w.da)
            & (w.zb >= slack * floor / w.db)
        )
        inside &= ((w.da <= w.db) & (w.zb <= cap)) | ((w.db <= w.da) & (w.za <= cap))
        u, da, db, za, zb = (part.copy() for part in vars(w).values())
        width = b - a
        best = np.where(inside, -1.0, np.inf)
        for sign, bound, d0, z0, other, near, far, z_near, z_far in (
            (1, a, w.da, w.za, w.zb, da, db, za, zb),
            (-1, b, w.db, w.zb, w.za, db, da, zb, za),
        ):
            i = np.flatnonzero(np.isfinite(bound) & (np.maximum(d0 - width / 2, 0) ** 2 < best))
            d = _nearest_distance(d0[i], z0[i], other[i], width[i], floor, weight[i])
            zn = np.maximum(z0[i], floor / d)
            zf = np.clip(other[i], floor / (width[i] - d), np.where(np.isfinite(width[i]), cap, 0))
            cost = (d - d0[i]) ** 2 + weight[i] ** 2 * ((zn - z0[i]) ** 2 + (zf - other[i]) ** 2)
            better = cost < best[i]
            i = i[better]
            d = d[better]
            best[i] = cost[better]
            z_near[i] = zn[better]
            z_far[i] = zf[better]
            near[i] = d
            far[i] = width[i] - d
            u[i] = np.where(
                d < np.abs(w.u[i]) + np.abs(d - d0[i]),
                bound[i] + sign * d,
                w.u[i] + sign * (d - d0[i]),
            )
    return Bounded(u, da, db, za, zb)


def _nearest_distance(
    d0: Array, near: Array, far: Array, width: Array, floor: float, weight: Array
) -> Array:
    """Bisect, on a logarithmic scale, the convex problem for the distance in one half."""

    def slope(d: Array) -> Array:
        needed = floor / d
        opposite = floor / (width - d)
        far_term = np.maximum(opposite - far, 0) * opposite / (width - d)
        return d - d0 + weight**2 * (far_term - np.maximum(needed - near, 0) * needed / d)

    reach = np.abs(d0) + weight * np.abs(near) + np.sqrt(weight * floor)
    high = np.minimum(2 * reach, width / 2)
    low = (
        np.minimum(
            high, weight * floor / (4 * (reach + weight * np.abs(far) + weight * floor / high))
        )
        * 1e-3
    )
    for _ in range(62):  # as many halvings as take any range of exponents to rounding
        middle = np.sqrt(low * high)
        falling = slope(middle) < 0
        low, high = np.where(falling, middle, low), np.where(falling, high, middle)
    return np.where((np.abs(high - d0) < 1e-14 * d0) & (d0 <= width / 2), d0, high)
