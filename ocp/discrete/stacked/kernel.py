"""A null space that every column has, such as the constant pressures of Stokes flow.

One entry for each null vector is held at zero, as a Dirichlet node is, and results are made
orthogonal to the null space afterwards. That solves the stated problem if nothing else sees it.
A stationary problem needs none of this, since its Newton system holds the null space.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...errors import ProblemError
from ...linalg.algebra.blocks import Structure
from ...linalg.algebra.matrices import Matrix
from ...linalg.algebra.vectors import Array
from ..nullspaces import KERNEL_RTOL
from .stacking import Stacking


class Kernel:
    def __init__(self, step: Structure, stacking: Stacking) -> None:
        self.ranks = step.ranks
        self.steps = stacking.columns
        self.right = [] if stacking.stationary else step.nullspace
        self.left = [] if stacking.stationary else step.transpose_nullspace
        if self.right and len(step.pins()) > len(self.right):
            raise ProblemError(
                "transpose_nullspace: with time or cases, it must be nonzero somewhere that "
                "nullspace is"
            )

    def without(self, basis: Sequence[Array], values: Array) -> Array:
        """``values`` less, in each column, its part along the orthonormal ``basis``."""
        for vector in basis:
            columns = values.reshape(-1, self.steps)
            parts = self.ranks.comm.allreduce(vector @ columns)
            values = (columns - np.outer(vector, parts)).ravel()
        return values

    def probe(self, basis: Sequence[Array]) -> Array:
        """A combination of ``basis`` with other factors in each step."""
        factors = 1 + np.random.default_rng(0).random((len(basis), self.steps))
        return (np.array(basis).T @ factors).ravel()

    def require_unseen(self, image: Callable[[Array], Array | float], x: Array, who: str) -> None:
        """``image`` is linear, and must vanish at ``x``. Other signs show the size of its terms."""
        signs = np.sign(self.ranks.random(x.size) - 1.5)
        self._require_cancelled(image(x), image(signs * x), who)

    def require_solvable(self, A: Matrix, B: Matrix, lift: Matrix) -> None:
        x = self.probe(self.left)

        def image(A: Matrix, B: Matrix, lift: Matrix, x: Array) -> Array:
            return B.mult_transpose(x) + lift.mult_transpose(A.mult_transpose(x))

        terms = image(abs(A), abs(B), abs(lift), np.abs(x))
        who = "a control can make the equation unsolvable, as a net inflow does"
        self._require_cancelled(image(A, B, lift, x), terms, who)

    def _require_cancelled(self, sums: Array | float, terms: Array | float, who: str) -> None:
        if self.ranks.max(np.abs(sums)) > KERNEL_RTOL**0.5 * self.ranks.max(np.abs(terms)):
            raise ProblemError(
                f"nullspace: with time or cases, it is not supported that {who}. Leave nullspace "
                "out, and make the equation regular, as by an outflow boundary, or by a multiplier "
                "for the mean value in a Real field of the state"
            )
