"""Pointwise constraints that have been pulled back, and so need not be affine."""

from __future__ import annotations

from dataclasses import dataclass

from finat.ufl import FiniteElementBase

from ..constraints import Bounds, NormBound


@dataclass(frozen=True, eq=False)
class MovingBounds(Bounds):
    name: str = ""  # that of the user's constraint
    element: FiniteElementBase | None = None  # at whose nodes it holds, if not at quadrature points

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True, eq=False)
class MovingNormBound(NormBound):
    name: str = ""

    def __str__(self) -> str:
        return self.name


Moving = MovingBounds | MovingNormBound
