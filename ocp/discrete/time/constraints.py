"""The constraints of one step, stacked. Each keeps its class, so the methods see no difference."""

from __future__ import annotations

import numpy as np

from ...declaration.expressions import inputs
from ...linalg.algebra.matrices import Matrix, Sparse
from ...linalg.algebra.vectors import Array, compact
from ..assembly import Piece
from ..constraints import (
    DiscreteConstraint,
    ExpressionConstraint,
    IntegralConstraint,
    NodalConstraint,
    NormConstraint,
)
from ..constraints.affine import AffineConstraint
from .functionals import TimeIntegral
from .stacking import in_all_steps
from .sweeps import Sweeps
from .trajectory import Trajectory


class _AtEveryStep(DiscreteConstraint):
    """Values have a row for each point and step, and weights hold the steps' lengths."""

    _data: tuple[str, ...] = ("lower", "upper")  # what the step's ``refresh`` sets

    def __init__(self, sweeps: Sweeps, step: DiscreteConstraint) -> None:
        self._sweeps, self._step, stacking = sweeps, step, sweeps.stacking
        self.declaration, self.ranks, self.layout = step.declaration, step.ranks, stacking.layout
        self.space, self.holds_controls = step.space, step.holds_controls
        self.weights = np.outer(step.weights, stacking.weights).reshape(-1, *step.weights.shape[1:])

    def refresh(self) -> None:
        def evaluate() -> list[Array]:
            self._step.refresh()
            return [getattr(self._step, name) for name in self._data]

        sources = (x for part in vars(self.declaration).values() for x in inputs(part))
        found = self._sweeps.over(evaluate, sources)
        for name, parts in zip(self._data, zip(*found, strict=True), strict=True):
            setattr(self, name, compact(np.stack(parts, axis=1).reshape(-1, *parts[0].shape[1:])))

    def _by_step(self, values: Array) -> Array:
        return values.reshape(-1, self._sweeps.stacking.steps, *values.shape[1:]).swapaxes(0, 1)

    def reported(self, multiplier: Array) -> Trajectory:
        functions = [self._step.reported(part.copy()) for part in self._by_step(multiplier)]
        return Trajectory.of(functions, self._sweeps.stacking.times)

    def place(self, excess: Array) -> str:
        parts = self._by_step(1.0 * excess)
        k = int(np.argmax([self.ranks.max(np.abs(part)) for part in parts]))
        return f"{self._step.place(parts[k].copy())}, t = {self._sweeps.stacking.times[k]:.6g}"


class _Nodal(_AtEveryStep, NodalConstraint):
    def __init__(self, sweeps: Sweeps, step: NodalConstraint) -> None:
        super().__init__(sweeps, step)
        own, steps = step.entries, sweeps.stacking.steps
        self.entries = self.layout.y if isinstance(own, slice) else in_all_steps(own, steps)


class _Affine(_AtEveryStep, AffineConstraint):
    def __init__(self, sweeps: Sweeps, step: AffineConstraint) -> None:
        super().__init__(sweeps, step)
        stacking, whole, (points, *width) = sweeps.stacking, sweeps.whole, step._shape
        self._shape = (points * stacking.steps, *width)

        def rows(piece: Piece[Matrix]) -> Matrix:
            """With the components of each point and step side by side."""
            matrix = sweeps.matrix(piece, np.ones(stacking.steps)).compute()
            if not width:
                return matrix
            count = matrix.shape[0]
            order = np.arange(count).reshape(points, *width, stacking.steps).swapaxes(1, 2)
            return Sparse.selection(self.ranks, order.ravel(), count) @ matrix

        self._Gy = whole.derived(lambda: rows(step._Gy), [step._Gy])
        self._Gu = whole.derived(lambda: stacking.by_controls(rows(step._Gu)), [step._Gu])
        self._magnitudes = whole.derived(
            lambda: (abs(self._Gy()), abs(self._Gu())), [self._Gy, self._Gu]
        )


class _Expression(_Affine, ExpressionConstraint):
    _data = ("lower", "upper", "_offset")


class _Norm(_Affine, NormConstraint):
    _data = ("upper", "_offset")


class _Integral(IntegralConstraint):
    def __init__(self, sweeps: Sweeps, step: IntegralConstraint) -> None:
        self.declaration, self.ranks = step.declaration, step.ranks
        self.layout, self.weights = sweeps.stacking.layout, step.weights
        self.functional, self.multiplier = TimeIntegral(sweeps, step.functional), step.multiplier


def stacked(sweeps: Sweeps, step: DiscreteConstraint) -> DiscreteConstraint:
    if isinstance(step, IntegralConstraint):
        return _Integral(sweeps, step)
    if isinstance(step, NodalConstraint):
        return _Nodal(sweeps, step)
    assert isinstance(step, AffineConstraint)
    return _Expression(sweeps, step) if step.polyhedral else _Norm(sweeps, step)
