"""What a Newton system is made of."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from .matrices import Matrix, Sparse
from .vectors import Array, Layout, Ranks


@dataclass(frozen=True)
class Blocks:
    """The equation's derivatives ``A = c_y``, ``B = c_u`` and the Lagrangian's Hessian."""

    A: Matrix
    B: Matrix
    Lyy: Matrix
    Lyu: Matrix
    Luu: Matrix

    def hessian(self, layout: Layout, d: Array) -> Array:
        """The Hessian blocks applied to the state and control of ``d``."""
        dy, du = d[layout.y], d[layout.u]
        image = layout.join(self.Lyy @ dy, self.Luu @ du)
        if not self.Lyu.is_zero:
            image[layout.y] += self.Lyu @ du
            image[layout.u] += self.Lyu.mult_transpose(dy)
        return image

    def apply(self, layout: Layout, d: Array) -> Array:
        """The whole saddle-point matrix applied to ``d``."""
        image = self.hessian(layout, d)
        image[layout.y] += self.A.mult_transpose(d[layout.p])
        image[layout.u] += self.B.mult_transpose(d[layout.p])
        image[layout.p] = self.A @ d[layout.y] + self.B @ d[layout.u]
        return image


@dataclass(frozen=True)
class RankOne:
    """The term ``weight · vector vectorᵀ`` of the Hessian."""

    weight: float
    vector: Array


@dataclass
class Structure:
    """What stays the same from one Newton step to the next."""

    ranks: Ranks
    layout: Layout
    dirichlet: Array  # mask of the state entries that boundary conditions set
    lift: Matrix  # their derivative with respect to the controls
    parameters: Array  # mask of the scalar controls, whose columns are dense
    nullspace: list[Array] = field(default_factory=list)  # orthonormal kernel of A
    dimension: int = 2
    block_size: int = 1
    elliptic: bool = False  # one continuous Lagrange field, which multigrid can treat
    prolongations: Callable[[], Iterable[Sparse]] = tuple  # finest first
    rigid_modes: Callable[[], list[Array]] = list
    inherited: list[Matrix] = field(default_factory=list)  # a coarser solve's A on its levels

    def extend(self, d: Array) -> Array:
        """Set the Dirichlet entries of a step from its controls, in place."""
        if not self.lift.is_zero:
            d[self.layout.y] += self.lift @ d[self.layout.u]
        return d

    def reduce(self, residual: Array) -> Array:
        """``extend`` transposed, in place: Dirichlet entries act on the controls or not at all."""
        if not self.lift.is_zero:
            residual[self.layout.u] += self.lift.mult_transpose(residual[self.layout.y])
        residual[self.layout.y][self.dirichlet] = 0
        residual[self.layout.p][self.dirichlet] = 0
        return residual

    def orthogonal(self, values: Array) -> Array:
        """A state-sized vector less its part in the null space."""
        for vector in self.nullspace:
            values = values - self.ranks.dot(vector, values) * vector
        return values

    def pins(self) -> list[Array]:
        """Masks of one state entry each. Holding them removes the null space."""
        pins, vectors = [], list(self.nullspace)
        while vectors:
            vector = vectors.pop()
            pin = self.ranks.peak(np.abs(vector))
            pivot = self.ranks.sum(vector[pin])
            vectors = [v - self.ranks.sum(v[pin]) / pivot * vector for v in vectors]
            pins.append(pin)
        return pins

    def held(self) -> Array:
        """The Dirichlet entries and the pins."""
        return np.logical_or.reduce([self.dirichlet, *self.pins()])
