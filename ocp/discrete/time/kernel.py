"""A null space that every step has, such as the constant pressures of Stokes flow.

One entry for each null vector is held at zero, as a Dirichlet node is, and results are made
orthogonal to the null space afterwards. That solves the stated problem if nothing else sees it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...errors import ProblemError
from ...linalg.algebra.blocks import Structure
from ...linalg.algebra.vectors import Array
from ..nullspaces import KERNEL_RTOL


class Kernel:
    def __init__(self, step: Structure, steps: int) -> None:
        self.ranks, self.steps = step.ranks, steps
        self.right, self.left = step.nullspace, step.transpose_nullspace
        if len(step.pins()) > len(self.right):
            raise ProblemError(
                "transpose_nullspace: with time, it must be nonzero somewhere that nullspace is"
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
        """``image`` is linear, and must vanish at ``x`` though not with other signs."""
        signs = np.sign(self.ranks.random(x.size) - 1.5)
        seen, terms = (self.ranks.max(np.abs(image(v))) for v in (x, signs * x))
        if seen > KERNEL_RTOL**0.5 * terms:
            raise ProblemError(
                f"nullspace: with time, it is not supported that {who}. Leave nullspace out, and "
                "make the equation regular, as by an outflow boundary or a small multiple of the "
                "pressure in the divergence equation"
            )
