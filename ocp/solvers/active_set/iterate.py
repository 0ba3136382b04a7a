"""An iterate of the active-set method."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...discrete.model import Model, Point
from ...linalg.algebra.vectors import Array
from ..core.penalty import Penalised
from ..core.step import Multipliers


@dataclass
class Iterate:
    model: Model
    z: Array
    penalised: Penalised
    residuals: dict[str, float]
    target: Array  # the projection formula's value
    free: Array  # the controls that it leaves off their bounds: the inactive set
    expected: Multipliers  # those that the prediction and the Hessian use

    @cached_property
    def point(self) -> Point:
        return self.model.linearise(self.z).with_multipliers(self.expected)

    @property
    def error(self) -> float:
        return max(self.residuals.values())

    @cached_property
    def violation(self) -> float:
        """The largest relative one, once there are penalties."""
        return self.penalised.infeasibility() if self.penalised.live else 0.0

    @cached_property
    def sides(self) -> list[Array]:
        """The piece of each penalty on which the Newton model is taken."""
        return [term.constraint.side(term.base).astype(np.int8) for term in self.penalised.live]

    def rest(self) -> None:
        """Free the derivatives. They come back if they are asked for."""
        vars(self).pop("point", None)
        vars(self.penalised).pop("gradient", None)

    def leave(self) -> None:
        """Keep only the residuals and the active sets, so that the next iterate has the memory."""
        self.sides = self.sides
        self.rest()
        del self.z, self.penalised, self.expected
