"""Making the Newton matrix convex, and finding the directions in which it is not."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from ...discrete.model import Point
from ...discrete.norms import control_seminorm
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.matrices import Diagonal, Matrix
from ...linalg.algebra.vectors import EPS, Array
from ..core.failures import Stalled
from ..core.lanczos import TIGHT, Lanczos
from ..core.workspace import FLAT, WEAKEST, Workspace

# The shift δ is measured in units of the reduced Hessian's top.
FIRST = 1e-3  # most Hessians need about this much; from less, each rise costs a factorisation
SMALLEST = 1e-12  # it keeps the matrix regular, and changes no step
RISE = 4.0  # between tries: δ then exceeds what is needed by at most this factor
# δ falls ever faster while its first try succeeds; at a fixed pace it lags behind, and steps crawl.
FALL, FASTEST_FALL = 3.0, 100.0
ESCAPE_STEPS = 12  # of Lanczos's method; δ has made the wanted direction the dominant one


class Regularisation:
    """Adds ``δ M`` to the Hessian, as in Wächter and Biegler's Algorithm IC.

    ``M`` is the controls' own norm, with the size of the reduced Hessian: that of H¹ if the forms
    hold their derivatives, since a step that is short only in L² may oscillate. A nonlinear
    equation's state has its share, since near a fold it moves without the control.

    With ``gauss_newton``, the Hessian of the cost alone is tried before a shift, which would damp
    all directions alike.
    """

    def __init__(self, work: Workspace, gauss_newton: bool = False) -> None:
        self.work = work
        self.shift = 0.0  # δ of the last factorisation
        self.convex = True  # whether that factorisation needed no δ
        self._fall = FALL
        self.tries_gauss_newton = gauss_newton  # in place of a shift
        self.gauss_newton = False  # whether the last factorisation is of that matrix
        self._peak: Array | float = 0.0
        self._refuted = 0.0  # the least δ for the next ``factor``
        self._needed = 0.0  # the last δ that convexity asked for
        self._rising = False  # whether that δ had to rise, so that none at all is not worth a try

    @cached_property
    def _seminorm(self) -> Matrix:
        return control_seminorm(self.work.model)

    def _norm(self, point: Point, free: Array, local: Array | float) -> Curvature:
        """``M``."""
        work, blocks = self.work, point.blocks
        size = work.sensitivity.curvature(point)
        self._peak = np.maximum(self._peak, size)
        # Without this floor, δ would lose its unit as multipliers vanish.
        size = np.maximum(size, WEAKEST * self._peak)
        # Beside derivatives, a negative diagonal is of order h⁻², and would pin single nodes.
        pointwise = self._seminorm.diagonal() == 0
        concave = np.maximum(-blocks.Luu.diagonal(), 0) * pointwise
        controls: Matrix = Diagonal(work.ranks, (size + local + concave) * free)
        if not self._seminorm.is_zero:
            density = np.sqrt(size / work.box.mass) * free
            controls += self._seminorm.scaled(density, density)
        state = np.abs(blocks.Lyy @ np.ones(work.layout.states)) * (not work.model.affine)
        return Curvature(Diagonal(work.ranks, state).simplified(), Duu=controls)

    def _metric(self, d: Array) -> Array:
        layout = self.work.layout
        norm = self._last_norm()
        assert norm.Dyy and norm.Duu
        return layout.join(norm.Dyy @ d[layout.y], norm.Duu @ d[layout.u])

    def factor(
        self,
        point: Point,
        free: Array,
        extra: Curvature,
        Du: Array | None = None,
        local: Array | float = 0.0,
        first: float = FIRST,
    ) -> None:
        """Factor with the first δ that makes the matrix convex. ``local`` adds to ``M``.

        A search that has no earlier δ to go by begins with ``first``.
        """
        self._last_norm = norm = cache(lambda: self._norm(point, free, local))

        def is_convex(shift: float, at: Point = point) -> bool:
            if shift * EPS > 1:
                raise Stalled("no regularisation makes the Newton matrix regular and convex")
            self.shift = shift
            shifted = extra
            if shift:
                Dyy, Duu = norm().Dyy, norm().Duu
                assert Dyy and Duu
                shifted += Curvature(Dyy.scaled(shift), Duu=Duu.scaled(shift))
            return self.work.factor(at, free, shifted, Du, SMALLEST)

        refuted = self._refuted
        self._refuted = 0.0
        self.convex = not (self._rising or refuted) and is_convex(0.0)
        self.gauss_newton = False
        if self.convex:
            return
        if self.tries_gauss_newton:
            cost_only = self._without_adjoint(point)
            # A cost that is linear in the state, as a compliance is, leaves that matrix nothing.
            self.tries_gauss_newton = not cost_only.blocks.Lyy.is_zero
            self.gauss_newton = self.tries_gauss_newton and is_convex(0.0, cost_only)
            if self.gauss_newton:
                return
        shift = max(self._needed / self._fall or first, refuted, SMALLEST)
        self._rising = bool(refuted)
        while not is_convex(shift):
            self._rising = True
            shift *= RISE
        self._needed = shift
        self._fall = FALL if self._rising else min(2 * self._fall, FASTEST_FALL)
        self.convex = shift <= FLAT

    def _without_adjoint(self, point: Point) -> Point:
        """Its Hessian is the cost's alone: Gauss and Newton's, for a sum of squares."""
        layout = self.work.layout
        return replace(point, z=layout.join(point.z[layout.y], point.z[layout.u]), multipliers={})

    def refute(self, least: float = FLAT) -> None:
        """The next ``factor`` must use a larger δ, as after a solve that met negative curvature."""
        self.tries_gauss_newton &= not self.gauss_newton
        self._refuted = max(RISE * self.shift, least)

    def negative_curvature(self, step: Array, sizes: Array) -> tuple[Array, float] | None:
        """A direction that keeps the linearised equation, with its ``dᵀWd`` < 0, if there is one.

        It moves the controls by up to ``sizes``, towards ``step``.
        """
        work, dot = self.work, self.work.ranks.dot
        solve = partial(work.system.solve, rtol=TIGHT)
        lanczos = Lanczos(work.ranks, work.layout.size, solve, self._metric)
        while len(lanczos.basis) < ESCAPE_STEPS and lanczos.advance():
            _, d = lanczos.ritz_pair(-1)
        if not lanczos.basis or not (square := dot(self._metric(d), d)):
            return None
        curvature = work.system.curvature(d) - self.shift * square
        if curvature >= -FLAT * square:
            return None
        side = dot(self._metric(d), step)
        factor = np.copysign(1 / work.ranks.max(np.abs(d[work.layout.u]) / sizes), side)
        return factor * d, factor**2 * curvature
