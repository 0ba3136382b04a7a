"""Constraints on an expression that is affine in state and controls: ``g = G_y y + G_u u + g₀``."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

import firedrake as fd
import numpy as np

from ...declaration.constraints import Bounds, NormBound
from ...declaration.expressions import depends
from ...declaration.statement import Statement
from ...errors import ProblemError
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.matrices import Diagonal, Matrix, Sparse, stack
from ...linalg.algebra.vectors import Array, Layout
from ..assembly import Assembler
from ..intervals import interval_at
from .base import DiscreteConstraint
from .points import Nodes, Points, expression_of


class AffineConstraint(DiscreteConstraint):
    declaration: Bounds | NormBound
    _shape: tuple[int, ...]  # of the values

    def __init__(
        self,
        assembler: Assembler,
        problem: Statement,
        constraint: Bounds | NormBound,
        points: Points,
        layout: Layout,
    ) -> None:
        self.declaration, self.layout, self.ranks = constraint, layout, assembler.ranks
        self.points, self.expression = points, expression_of(constraint)
        self.holds_controls = depends(self.expression, problem.controls)
        self.space = points.space if isinstance(points, Nodes) else None
        self.weights, self._shape = points.weights, (points.weights.size,)
        if isinstance(constraint, NormBound):
            self.weights = points.weights[:, None]
            self._shape = (points.weights.size, int(np.prod(self.expression.ufl_shape)))
        self._Gy, *columns = (
            points.jacobian(assembler, self.expression, unknown) for unknown in problem.unknowns
        )
        self._Gu = assembler.derived(lambda: stack([[column() for column in columns]]), columns)
        self._magnitudes = assembler.derived(
            lambda: (abs(self._Gy()), abs(self._Gu())), [self._Gy, self._Gu]
        )

    @abstractmethod
    def _pointwise(self, stiffness: Callable[[Array], Array]) -> Matrix:
        """The matrix ``w D``."""

    def refresh(self) -> None:
        self._offset = self.points.values(self.expression).reshape(self._shape)
        if self.ranks.any(~np.isfinite(self._offset)):
            raise ProblemError(
                f"{self.declaration}: the expression is NaN or infinite; check its data"
            )

    def _apply(self, Gy: Matrix, Gu: Matrix, z: Array) -> Array:
        image = Gy @ z[self.layout.y]
        return (image if Gu.is_zero else image + Gu @ z[self.layout.u]).reshape(self._shape)

    def _apply_transpose(self, Gy: Matrix, Gu: Matrix, values: Array) -> Array:
        masses = (self.weights * values).ravel()
        return self.layout.join(Gy.mult_transpose(masses), Gu.mult_transpose(masses))

    def values(self, z: Array) -> Array:
        return self.derivative(z) + self._offset

    def derivative(self, d: Array) -> Array:
        return self._apply(self._Gy(), self._Gu(), d)

    def derivative_transpose(self, multiplier: Array) -> Array:
        return self._apply_transpose(self._Gy(), self._Gu(), multiplier)

    def rounding(self, z: Array, values: Array, gamma: Array) -> Array:
        sizes = self._apply(*self._magnitudes(), np.abs(z))
        return self._apply_transpose(*self._magnitudes(), gamma * sizes)

    def curvature(self, stiffness: Callable[[Array], Array]) -> Curvature:
        D, Gy, Gu = self._pointwise(stiffness), self._Gy(), self._Gu()
        Dyy, Dyu, Duu = (
            D.projected(Gy),
            Gy.T @ (D @ Gu) if not Gu.is_zero else None,
            D.projected(Gu),
        )
        couples_nodes = any(isinstance(block, Sparse) for block in (Dyy, Dyu, Duu))
        return Curvature(Dyy, direct=couples_nodes, Dyu=Dyu, Duu=Duu)


class ExpressionConstraint(AffineConstraint):
    """``Bounds`` on a scalar expression."""

    declaration: Bounds

    def refresh(self) -> None:
        super().refresh()
        self.lower, self.upper = interval_at(
            self.declaration, self.ranks, self.points.values, self.weights > 0, self.points.place
        )

    def _pointwise(self, stiffness: Callable[[Array], Array]) -> Matrix:
        return Diagonal(self.ranks, self.weights * stiffness(np.ones(self.weights.size)))

    def reported(self, multiplier: Array) -> fd.Function:
        return self.points.function(multiplier)

    def place(self, excess: Array) -> str:
        return self.points.place(np.abs(excess))


class NormConstraint(AffineConstraint):
    """A ``NormBound``. Values have one row for each quadrature point."""

    declaration: NormBound
    polyhedral = False

    def refresh(self) -> None:
        super().refresh()
        bound = np.inf if self.declaration.upper is None else self.declaration.upper
        self.upper = np.where(self.weights > 0, self.points.values(bound)[:, None], np.inf)
        if self.ranks.any(bad := ~(self.upper >= 0)):
            raise ProblemError(
                f"{self.declaration}: upper is NaN or negative {self.place(bad)}; "
                "make it a number of at least zero"
            )

    def magnitude(self, values: Array) -> Array:
        return np.sqrt(np.einsum("ij,ij->i", values, values))[:, None]

    def active(self, s: Array) -> Array:
        return (self.magnitude(s) > self.upper) | (self.upper == 0)

    side = active

    def on_boundary(self, inside: Array, multiplier: Array) -> Array:
        held = self.magnitude(multiplier) > 0
        return np.where(
            held,
            np.where(held, self.upper, 0) * self._polar(multiplier)[0],
            inside * (1 - 1e-12),
        )

    def _polar(self, s: Array) -> tuple[Array, Array]:
        """The direction of ``s``, and the factor by which ``Π`` shortens it."""
        length = self.magnitude(s)
        safe = np.where(length > 0, length, 1.0)
        return s / safe, np.where(self.active(s), np.minimum(self.upper, safe) / safe, 1.0)

    def excess(self, s: Array) -> Array:
        return s * (1 - self._polar(s)[1])

    def slope(self, s: Array, ds: Array) -> Array:
        q, ratio = self._polar(s)
        return self.active(s) * ((1 - ratio) * ds + ratio * q * np.sum(q * ds, axis=1)[:, None])

    def _pointwise(self, stiffness: Callable[[Array], Array]) -> Matrix:
        count, k = self._shape
        size = count * k
        blocks = np.stack([stiffness(np.broadcast_to(e, self._shape)) for e in np.eye(k)], axis=2)
        first = self.ranks.offsets(size)[self.ranks.comm.rank]
        columns = first + np.repeat(np.arange(size).reshape(-1, 1, k), k, axis=1)
        csr = k * np.arange(size + 1), columns.ravel(), (self.weights[:, None] * blocks).ravel()
        return Sparse.from_csr(self.ranks, (size, size), csr)

    def extent(self, values: Array) -> float:
        return self.ranks.max(self.magnitude(values))

    def reported(self, multiplier: Array) -> fd.Function:
        """The multiplier's length."""
        return self.points.function(self.magnitude(multiplier).ravel())

    def place(self, excess: Array) -> str:
        return self.points.place(self.magnitude(1.0 * excess).ravel())
