"""Pointwise constraints that are nonlinear, as a bound on a gradient is if the mesh moves."""

from __future__ import annotations

from copy import copy

import firedrake as fd
import numpy as np
import ufl

from ...declaration.elements import degree_of
from ...declaration.measures import lumped, resolve_region
from ...declaration.shapes.moving import Moving
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.vectors import Array
from ..assembly import Piece
from ..masses import integral
from ..stacked.chain import Chain
from .affine import AffineConstraint, ExpressionConstraint, NormConstraint
from .points import Points, QuadraturePoints


class _Nonlinear(AffineConstraint):
    """``G_y`` and ``G_u`` are the derivatives at the last call of ``values``."""

    affine = False

    def __init__(self, chain: Chain, constraint: Moving, points: Points) -> None:
        super().__init__(chain, constraint, points)
        self._jacobians = self._Gy, self._Gu
        self._fixed: tuple[Array, Array] | None = None  # an iterate and its values, from ``at``
        second = chain.second_derivatives(self._lagrangian(), chain.stacking.weights)
        self._hessian = chain.hessian(second)
        self.curvature_sources = set().union(*(piece.sources for piece in self._hessian))

    def _lagrangian(self) -> ufl.Form:
        """``Σ w λ·g``. At nodes other than a simplex's vertices it is the integral instead, so the
        Hessian is then right only up to the size of the cells.
        """
        expression, points, space = self.expression, self.points, self.points.space
        if isinstance(points, QuadraturePoints):
            expression, space = points.flattened(expression)
            measures = points.measures
        else:
            element = space.ufl_element()
            measures = resolve_region(space.mesh(), self.declaration.where, str(self.declaration))
            if degree_of(element) == 1 and element.family() == "Lagrange":
                measures = list(map(lumped, measures))
        self._multiplier = fd.Function(space)
        return sum(integral(ufl.inner(self._multiplier, expression), m) for m in measures)

    def values(self, z: Array) -> Array:
        if self._fixed is not None and self._fixed[0] is z:
            return self._fixed[1]
        self.chain.move(z)
        if self._fixed is None:
            Gy, Gu = (piece() for piece in self._jacobians)
            self._Gy = Piece(lambda: Gy, set())
            self._Gu = Piece(lambda: Gu, set())
            self._magnitudes = Piece(lambda: (abs(Gy), abs(Gu)), set())
        shape = -1, *self._width
        found = self.chain.sweeps.over(
            lambda: self.points.values(self.expression).reshape(shape), self._sources
        )
        return np.stack(found, axis=1).reshape(self._shape)

    def at(self, z: Array) -> _Nonlinear:
        twin = copy(self)
        twin._fixed = z, twin.values(z)
        return twin

    def second_derivatives(self, multiplier: Array) -> Curvature:
        columns = self.chain.stacking.columns
        history = np.moveaxis(self._by_column(multiplier), 0, -1).reshape(-1, columns)
        self.chain.sweeps.move({self._multiplier: history})
        yy, yu, uu = (piece() for piece in self._hessian)
        return Curvature(yy, Dyu=yu, Duu=uu)


class MovingExpressionConstraint(_Nonlinear, ExpressionConstraint):
    pass


class MovingNormConstraint(_Nonlinear, NormConstraint):
    pass
