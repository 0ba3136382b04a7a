"""The Newton system with the state and the adjoint eliminated."""

from __future__ import annotations

import numpy as np

from ..algebra.blocks import Blocks, Structure
from ..algebra.vectors import Array
from .state import TIGHT, StateInverse


class ReducedHessian:
    """``Zᵀ W Z``, where ``Z`` gives a change of the controls its state."""

    def __init__(self, structure: Structure, blocks: Blocks, inverse: StateInverse) -> None:
        self.structure = structure
        self.layout = structure.layout
        self.blocks = blocks
        self.inverse = inverse

    def _source(self, du: Array) -> Array:
        """What ``du`` adds to the linearised equation."""
        source = self.blocks.B @ du
        if not self.structure.lift.is_zero:
            source += self.blocks.A @ (self.structure.lift @ du)
        return source

    def with_state(self, du: Array, rhs: Array | float = 0.0, rtol: float = TIGHT) -> Array:
        """The step with these controls that solves the linearised equation for ``rhs``."""
        dy = self.inverse.forward(rhs - self._source(du), rtol)
        return self.structure.extend(self.layout.join(dy, du))

    def with_states(self, controls: Array) -> Array:
        """``Z`` for each row of ``controls``, without the adjoint's part."""
        states = self.inverse.forward(-np.array([self._source(du) for du in controls]).T)
        directions = np.hstack([states.T, controls])
        for direction in directions:
            self.structure.extend(direction)
        return directions

    def through_adjoint(self, residual: Array, rtol: float = TIGHT) -> tuple[Array, Array]:
        """``Zᵀ residual``, and the adjoint that it takes."""
        blocks, lift, layout = self.blocks, self.structure.lift, self.layout
        p = self.inverse.backward(residual[layout.y], rtol)
        reduced = residual[layout.u] - blocks.B.mult_transpose(p)
        if not lift.is_zero:
            reduced += lift.mult_transpose(residual[layout.y] - blocks.A.mult_transpose(p))
        return reduced, p

    def __matmul__(self, du: Array) -> Array:
        return self.through_adjoint(self.blocks.hessian(self.layout, self.with_state(du)))[0]
