"""An operator and its preconditioner as a PETSc matrix and PC."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from ..algebra.vectors import Array


class Scaling:
    """A diagonal matrix in consecutive parts, each an array or one number for its ``length``."""

    def __init__(self, parts: Sequence[Array | float], lengths: Sequence[int]) -> None:
        ends = np.cumsum(lengths).tolist()
        self._parts = list(zip(map(slice, [0, *ends], ends), parts, strict=True))
        self.size = ends[-1]

    def multiply(self, x: Array, out: Array) -> Array:
        for span, factor in self._parts:
            np.multiply(x[span], factor, out=out[span])
        return out

    def divide(self, x: Array, out: Array) -> Array:
        for span, factor in self._parts:
            np.divide(x[span], factor, out=out[span])
        return out


class Operator(Protocol):
    unit: Scaling  # the size of each unknown in which errors are measured

    def multiply(self, d: Array) -> Array: ...
    def precondition(self, residual: Array) -> Array: ...
    def view(self, viewer: PETSc.Viewer) -> None: ...


class ScaledMatrix:
    """``U K U`` for ``U = diag(unit)``, so that PETSc's norms weigh all fields alike."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        unit = self.operator.unit
        image = y.array
        unit.multiply(self.operator.multiply(unit.multiply(x.array_r, image)), image)


class ScaledPreconditioner:
    """The preconditioner that goes with ``ScaledMatrix``."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.latest: tuple[PETSc.Vec, ...] = ()  # the last residual, and its correction

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.latest = x, y
        unit = self.operator.unit
        step = y.array
        unit.divide(self.operator.precondition(unit.divide(x.array_r, step)), step)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            self.operator.view(viewer)
