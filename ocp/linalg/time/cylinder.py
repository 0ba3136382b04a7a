"""The structure of a Newton system over space and time."""

from __future__ import annotations

from dataclasses import dataclass

from ..algebra.blocks import Structure
from ..algebra.matrices import Matrix
from .matrices import Evolution
from .scheme import Scheme


@dataclass(kw_only=True)
class Cylinder(Structure):
    step: Structure  # of one time step
    scheme: Scheme

    def in_space(self, A: Matrix) -> tuple[Structure, Matrix]:
        assert isinstance(A, Evolution)
        return self.step, A.block(-1)

    def factorisation_work(self) -> float:
        """Nested dissection's operations, up to a factor: unknowns times a power of a separator."""
        nodes, steps, d = self.ranks.sum(self.step.layout.states), self.scheme.steps, self.dimension
        separator = min(nodes, steps * nodes ** (1 - 1 / d))
        return float(nodes * steps * separator ** (2 - 1 / d))
