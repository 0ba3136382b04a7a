"""The structure of a Newton system over space and time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..algebra.blocks import Structure
from ..algebra.matrices import Matrix
from ..algebra.vectors import Array
from .matrices import Evolution
from .scheme import Scheme


@dataclass(kw_only=True)
class Cylinder(Structure):
    step: Structure  # of one time step
    scheme: Scheme

    def in_space(self, A: Matrix) -> tuple[Structure, Matrix]:
        assert isinstance(A, Evolution)
        return self.step, A.block(-1)

    def functional(self, weights: Array) -> Callable[[Array], float]:
        """Successive steps with the same weights share them."""
        shape = -1, self.scheme.steps
        columns = weights.reshape(shape)
        starts = np.flatnonzero([True, *(columns[:, 1:] != columns[:, :-1]).any(axis=0)])
        kept = np.ascontiguousarray(columns[:, starts])
        return lambda x: float(np.vdot(kept, np.add.reduceat(x.reshape(shape), starts, axis=1)))

    def runs(self) -> tuple[int, int]:
        cases = getattr(self.scheme, "cases", 1)
        return self.scheme.steps // cases, cases
