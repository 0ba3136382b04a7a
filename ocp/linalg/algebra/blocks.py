"""What a Newton system is made of."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from .matrices import Diagonal, Matrix, Sparse
from .vectors import Array, Layout, Ranks

SHARED_PIVOT = 1e-4  # a smaller pivot, over the largest entries, would cost too many digits


@dataclass(frozen=True)
class RankOne:
    """The term ``weight · vector vectorᵀ`` of the Hessian."""

    weight: float
    vector: Array


@dataclass(frozen=True)
class Blocks:
    """The equation's derivatives ``A = c_y``, ``B = c_u`` and the Lagrangian's Hessian."""

    A: Matrix
    B: Matrix
    Lyy: Matrix
    Lyu: Matrix
    Luu: Matrix
    terms: tuple[RankOne, ...] = field(default=(), kw_only=True)

    def plus(self, Dy: Matrix | None, Du: Array | None, terms: Sequence[RankOne] = ()) -> Blocks:
        """With ``Dy`` added to ``Lyy``, the diagonal ``Du`` to ``Luu``, and further terms."""
        Lyy = self.Lyy if Dy is None else self.Lyy + Dy
        Luu = self.Luu if Du is None else self.Luu + Diagonal(self.A.ranks, Du)
        weighty = tuple(term for term in (*self.terms, *terms) if term.weight)
        return replace(self, Lyy=Lyy, Luu=Luu, terms=weighty)

    def hessian(self, layout: Layout, d: Array, image: Array | None = None) -> Array:
        """The Hessian applied to the state and control of ``d``, added to ``image``."""
        dy, du = d[layout.y], d[layout.u]
        image = np.zeros(layout.size) if image is None else image
        self.Lyy.add_product(dy, image[layout.y])
        self.Luu.add_product(du, image[layout.u])
        self.Lyu.add_products(du, image[layout.y], dy, image[layout.u])
        for term in self.terms:
            image += (
                term.weight * self.A.ranks.dot(term.vector[layout.x], d[layout.x]) * term.vector
            )
        return image

    def apply(self, layout: Layout, d: Array, image: Array | None = None) -> Array:
        """The same for the whole saddle-point matrix."""
        image = self.hessian(layout, d, image)
        for block, part in ((self.A, layout.y), (self.B, layout.u)):
            block.add_products(d[part], image[layout.p], d[layout.p], image[part])
        return image


class StepSolver(Protocol):
    """Solves with the state operator of one step, or with its transpose, to about ``rtol``."""

    def __call__(self, rhs: Array, transpose: bool, rtol: float) -> Array: ...


# Makes the user's solver for ``∂c/∂y + slope · ∂c/∂ẏ`` at some point, given the slope.
SolverMaker = Callable[[float], StepSolver]


@dataclass
class Structure:
    """What stays the same from one Newton step to the next.

    If ``A`` is singular, the state is kept orthogonal to its ``nullspace``, and the part of the
    state equation's residual in its ``transpose_nullspace`` is ignored. For the adjoint and its
    equation the two change places. Both are orthonormal bases, with equally many vectors.
    """

    ranks: Ranks
    layout: Layout
    dirichlet: Array  # mask of the state entries that boundary conditions set
    lift: Matrix  # their derivative with respect to the controls
    parameters: Array  # mask of the scalar controls, whose columns are dense
    nullspace: list[Array] = field(default_factory=list)
    transpose_nullspace: list[Array] = field(default_factory=list)  # by default the same
    dimension: int = 2
    block_size: int = 1
    elliptic: bool = False  # one continuous Lagrange field, which multigrid can treat
    prolongations: Callable[[], Iterable[Sparse]] = tuple  # finest first
    control_prolongations: Callable[[], Iterable[Matrix]] = tuple  # of all controls together
    state_prolongations: Callable[[], Iterable[Matrix]] = tuple  # of all its fields together
    gradient: Callable[[], Matrix | None] = lambda: None  # from potentials to a state in H(curl)
    rigid_modes: Callable[[], list[Array]] = list
    inherited: list[Matrix] = field(default_factory=list)  # a coarser solve's A on its levels
    spread: bool = False  # some other control reaches so many states that B L⁻¹ Bᵀ is dense
    initial_control: bool = False  # some field acts as the initial state, and nowhere else
    fourth_order: bool = False  # L_uu holds a squared Laplacian, on which multigrid degrades
    # The user's own solvers, one for each step, at the point where the model is.
    state_solvers: Callable[[], Sequence[SolverMaker]] | None = None

    def __post_init__(self) -> None:
        self.transpose_nullspace = self.transpose_nullspace or self.nullspace

    def in_space(self, A: Matrix) -> tuple[Structure, Matrix]:
        """The structure and the state operator on the mesh alone: in time, the last step's."""
        return self, A

    def runs(self) -> tuple[int, int]:
        """How many time steps one run has, and how many independent runs there are."""
        return 1, 1

    def functional(self, weights: Array) -> Callable[[Array], float]:
        """This rank's part of the product with ``weights``, which have the state's size."""
        return weights.dot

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

    def orthogonal(self, values: Array, transpose: bool = False) -> Array:
        """A state-sized vector less its part in the null space of ``A``, or of ``Aᵀ``.

        The state and the adjoint equation's residual take the first; the adjoint and the state
        equation's residual take ``transpose``.
        """
        for vector in self.transpose_nullspace if transpose else self.nullspace:
            values = values - self.ranks.dot(vector, values) * vector
        return values

    def pins(self) -> list[Array]:
        """Masks of one state entry each. Without these rows and columns ``A`` is regular.

        They are the pivots of Gaussian elimination on both bases at once. Where the two have no
        large entry in common, each gets a pin of its own.
        """
        ranks = self.ranks
        pins: list[Array] = []
        bases = [np.array(self.nullspace), np.array(self.transpose_nullspace)]
        for _ in self.nullspace:
            right, left = (np.abs(basis).max(axis=0) for basis in bases)
            if ranks.max(right * left) > SHARED_PIVOT * ranks.max(right) * ranks.max(left):
                pivots = [ranks.peak(right * left)] * 2
            else:
                pivots = [ranks.peak(right), ranks.peak(left)]
            bases = [self._eliminated(*pair) for pair in zip(bases, pivots, strict=True)]
            for pivot in pivots:
                if not any(ranks.any(pin & pivot) for pin in pins):
                    pins.append(pivot)
        return pins

    def _eliminated(self, basis: Array, pivot: Array) -> Array:
        """A basis, in rows, of the combinations of ``basis`` that vanish at the entry ``pivot``."""
        values = self.ranks.comm.allreduce(basis[:, pivot].sum(axis=1))
        row = np.argmax(np.abs(values))
        return np.delete(basis - np.outer(values / values[row], basis[row]), row, axis=0)

    def held(self) -> Array:
        """The Dirichlet entries and the pins."""
        return np.logical_or.reduce([self.dirichlet, *self.pins()])
