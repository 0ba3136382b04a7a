"""An operator and its preconditioner as a PETSc matrix and PC."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from petsc4py import PETSc

from ..algebra.vectors import Array


class Operator(Protocol):
    unit: Array  # the size of each unknown in which errors are measured

    def multiply(self, d: Array) -> Array: ...
    def precondition(self, residual: Array) -> Array: ...
    def view(self, viewer: PETSc.Viewer) -> None: ...


class ScaledMatrix:
    """``U K U`` for ``U = diag(unit)``, so that PETSc's norms weigh all fields alike."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        unit, image = self.operator.unit, y.array
        np.multiply(unit, x.array_r, out=image)
        np.multiply(unit, self.operator.multiply(image), out=image)


class ScaledPreconditioner:
    """The preconditioner that goes with ``ScaledMatrix``."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.latest: tuple[PETSc.Vec, PETSc.Vec]  # the last residual, and its correction

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        unit, step, self.latest = self.operator.unit, y.array, (x, y)
        np.divide(x.array_r, unit, out=step)
        np.divide(self.operator.precondition(step), unit, out=step)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            self.operator.view(viewer)
