"""Constraints on an expression that is affine in state and controls: ``g = G_y y + G_u u + g₀``."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

import firedrake as fd
import numpy as np

from ...declaration.constraints import Bounds, NormBound
from ...declaration.expressions import depends
from ...errors import ProblemError
from ...linalg.algebra.curvature import Curvature
from ...linalg.algebra.matrices import Diagonal, Matrix, Sparse
from ...linalg.algebra.vectors import Array
from ..assembly import Piece
from ..intervals import interval_at
from ..stacked.chain import Chain, Variable
from .points import Nodes, Points
from .pointwise import PointwiseConstraint


class AffineConstraint(PointwiseConstraint):
    _offset: Array

    def __init__(self, chain: Chain, constraint: Bounds | NormBound, points: Points) -> None:
        self.points = points
        self.expression = chain.problem.expression(constraint)
        self.space = points.space if isinstance(points, Nodes) else None
        components = int(np.prod(self.expression.ufl_shape))
        self._width = () if self.polyhedral else (components,)  # the shape of one value
        super().__init__(chain, constraint, points.weights.reshape(-1, *[1] * len(self._width)))
        self._shape = (len(self.weights), *self._width)
        held = [own for own in chain.variables if depends(self.expression, own.functions)]
        self.holds_controls = any("y" not in own.maps for own in held)
        blocks = {variable: self._block(variable) for variable in held}
        self._Gy, self._Gu = (self._jacobian(blocks, part) for part in "yu")
        self._magnitudes = chain.whole.derived(
            lambda: (abs(self._Gy()), abs(self._Gu())), [self._Gy, self._Gu]
        )

    def _block(self, variable: Variable) -> Piece[Matrix]:
        step = self.chain.step
        parts = [self.points.jacobian(step, self.expression, f) for f in variable.functions]
        return step.stacked([parts])

    def _jacobian(self, blocks: dict[Variable, Piece[Matrix]], part: str) -> Piece[Matrix]:
        """Its rows have the components of each point and column side by side."""
        chain = self.chain
        columns = self.chain.stacking.columns
        count = int(np.prod(self._shape))
        matrix = chain.jacobian(blocks, np.ones(columns), part, count // columns)
        if columns == 1 or not self._width:
            return matrix

        def reordered() -> Matrix:
            order = np.arange(count).reshape(-1, *self._width, columns).swapaxes(1, 2)
            return Sparse.selection(self.ranks, order.ravel(), count) @ matrix()

        return chain.whole.derived(reordered, [matrix])

    @abstractmethod
    def _pointwise(self, stiffness: Callable[[Array], Array]) -> Matrix:
        """The matrix ``w D``."""

    def _step_offset(self) -> Array:
        offset = self.points.values(self.expression).reshape(-1, *self._width)
        if self.ranks.any(~np.isfinite(offset)):
            raise ProblemError(
                f"{self.declaration}: the expression is NaN or infinite; check its data"
            )
        return offset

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
        D = self._pointwise(stiffness)
        Gy = self._Gy()
        Gu = self._Gu()
        Dyy = D.projected(Gy)
        Dyu = Gy.T @ (D @ Gu) if not Gu.is_zero else None
        Duu = D.projected(Gu)
        couples_nodes = any(isinstance(block, Sparse) for block in (Dyy, Dyu, Duu))
        return Curvature(Dyy, direct=couples_nodes, Dyu=Dyu, Duu=Duu)


class ExpressionConstraint(AffineConstraint):
    """``Bounds`` on a scalar expression."""

    declaration: Bounds

    def refresh(self) -> None:
        self._offset, self.lower, self.upper = self._in_all_columns(self._step_data)

    def _step_data(self) -> list[Array]:
        points = self.points
        region = self.step_weights > 0
        sides = interval_at(self.declaration, self.ranks, points.values, region, points.place)
        return [self._step_offset(), *sides]

    def _pointwise(self, stiffness: Callable[[Array], Array]) -> Matrix:
        return Diagonal(self.ranks, self.weights * stiffness(np.ones(self.weights.size)))

    def _function(self, multiplier: Array) -> fd.Function:
        return self.points.function(multiplier)

    def _place(self, excess: Array) -> str:
        return self.points.place(np.abs(excess))


class NormConstraint(AffineConstraint):
    """A ``NormBound``. Values have one row for each quadrature point."""

    declaration: NormBound
    polyhedral = False

    def refresh(self) -> None:
        self._offset, self.upper = self._in_all_columns(self._step_data)

    def _step_data(self) -> list[Array]:
        bound = np.inf if self.declaration.upper is None else self.declaration.upper
        upper = np.where(self.step_weights > 0, self.points.values(bound)[:, None], np.inf)
        if self.ranks.any(bad := ~(upper >= 0)):
            raise ProblemError(
                f"{self.declaration}: upper is NaN or negative {self._place(bad)}; "
                "make it a number of at least zero"
            )
        return [self._step_offset(), upper]

    def magnitude(self, values: Array) -> Array:
        return np.sqrt(_dots(values, values))

    def active(self, s: Array) -> Array:
        return self._beyond(self.magnitude(s))

    side = active

    def _beyond(self, length: Array) -> Array:
        return (length > self.upper) | (self.upper == 0)

    def on_boundary(self, inside: Array, multiplier: Array) -> Array:
        length = self.magnitude(multiplier)
        held = length > 0
        return np.where(
            held,
            np.where(held, self.upper, 0) * multiplier / np.where(held, length, 1.0),
            inside * (1 - 1e-12),
        )

    def _shortening(self, length: Array) -> Array:
        """The factor by which ``Π`` shortens values of this length."""
        safe = np.where(length > 0, length, 1.0)
        return np.where(self._beyond(length), np.minimum(self.upper, safe) / safe, 1.0)

    def excess(self, s: Array) -> Array:
        return s * (1 - self._shortening(self.magnitude(s)))

    def slope(self, s: Array, ds: Array) -> Array:
        length = self.magnitude(s)
        ratio = self._shortening(length)
        radial = self._beyond(length) * ratio / np.where(length > 0, length, 1.0) ** 2
        return (1 - ratio) * ds + radial * _dots(s, ds) * s

    def _pointwise(self, stiffness: Callable[[Array], Array]) -> Matrix:
        """It has a block for each point, of which those that vanish are not stored."""
        count, k = self._shape
        size = count * k
        blocks = np.stack([stiffness(np.broadcast_to(e, self._shape)) for e in np.eye(k)], axis=2)
        stored = np.einsum("ijk,ijk->i", blocks, blocks) != 0
        pointers = np.append(0, np.cumsum(np.repeat(k * stored, k)))
        first = self.ranks.offsets(size)[self.ranks.comm.rank]
        columns = first + k * np.flatnonzero(stored)[:, None] + np.tile(np.arange(k), k)
        values = self.weights[stored, None] * blocks[stored]
        return Sparse.from_csr(
            self.ranks, (size, size), (pointers, columns.ravel(), values.ravel())
        )

    def extent(self, values: Array) -> float:
        return self.ranks.max(self.magnitude(values))

    def _function(self, multiplier: Array) -> fd.Function:
        """The multiplier's length."""
        return self.points.function(self.magnitude(multiplier).ravel())

    def _place(self, excess: Array) -> str:
        return self.points.place(self.magnitude(1.0 * excess).ravel())


def _dots(a: Array, b: Array) -> Array:
    """A column with the dot product of each two rows. For short rows ``sum`` is far slower."""
    return (a * b) @ np.ones((a.shape[1], 1))
