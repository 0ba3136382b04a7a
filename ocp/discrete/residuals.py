"""Relative KKT residuals that depend neither on the mesh nor on the user's units.

The two equations are measured in the sum of the absolute values of their dual entries, a norm
that suits multipliers that are measures, against the same norm of their terms. The control's is
the L² distance from its own projection formula. Each field is measured by itself, and the part
that rounding alone explains is not counted.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..linalg.algebra.matrices import Matrix
from ..linalg.algebra.memo import Memo
from ..linalg.algebra.vectors import EPS, Array
from .fields import spans
from .model import Model, Point

ROUNDING = 8 * EPS


class ResidualNorms:
    """Measures the iterates of one solve. ``floor`` is ``atol / rtol``."""

    def __init__(self, model: Model, floor: float) -> None:
        self.model, self.floor, self.ranks, self.layout = model, floor, model.ranks, model.layout
        self._fields = spans(model.space)
        self._controls = spans(
            [part for u in model.problem.controls for part in u.function_space()]
        )
        self._peaks: dict[tuple[str, int], float] = {}
        self._memo = Memo()
        nodes = self.ranks.sum(self.layout.states)
        self.h2 = nodes ** (-2 / model.structure.dimension)  # h² on a uniform mesh of size one

    def _remember(self, name: str, matrix: Matrix, make: Any) -> Any:
        return self._memo(name, matrix, lambda: make(abs(matrix)))

    def _sums(self, magnitudes: Matrix) -> list[tuple[Array, Array]]:
        """For each field, the column sums of its rows and the row sums of its columns."""
        masks = np.zeros((len(self._fields), self.layout.states))
        for mask, span in zip(masks, self._fields, strict=True):
            mask[span] = ~self.model.structure.dirichlet[span]
        return [(magnitudes.mult_transpose(mask), magnitudes @ mask) for mask in masks]

    def stiffness(self) -> Array:
        """The lumped control Hessian; zero where it has no positive diagonal."""
        L, used = self.model.blocks().Luu, self.model.box.used
        return self._remember("Luu", L, lambda sizes: (sizes @ used) * (L.diagonal() > 0))

    def floors(self, point: Point) -> tuple[float, float]:
        """Sizes for the terms of the two equations where those cancel, as for a harmonic state."""
        sums = self._remember("A", self.model.blocks().A, self._sums)
        y, p = (np.abs(point.z[part]) for part in (self.layout.y, self.layout.p))
        state, adjoint = (self.ranks.sum([s[i] @ v for s in sums]) for i, v in enumerate((y, p)))
        return 0.1 * self.h2 * state, 0.1 * self.h2 * adjoint

    def _relative(self, key: tuple[str, int], error: float, scale: float) -> float:
        """Where the solution vanishes, the largest earlier iterate gives the scale."""
        peak = self._peaks[key] = max(scale, self._peaks.get(key, 0.0))
        if not np.isfinite(error + scale):
            return np.inf
        return error / (scale + 1e-6 * peak + self.floor or error) if error > 0 else 0.0

    @PETSc.Log.EventDecorator("ocp.residual")
    def equations(
        self, point: Point, force: Array | None = None, noise: Array | None = None
    ) -> dict[str, float]:
        """The residuals of the state and adjoint equations.

        ``force`` is what state constraints add to the Lagrangian's gradient, and ``noise`` the
        size of the numbers whose difference it is.
        """
        layout, structure, blocks = self.layout, self.model.structure, self.model.blocks()
        keep = 1.0 * ~structure.dirichlet
        y, p = np.abs(point.z[layout.y]), np.abs(point.z[layout.p])
        c, slope = point.residual[layout.p], point.gradient[layout.y]
        adjoint = point.residual[layout.y]
        terms = {
            "state": [point.Ay, point.Bu, c - point.Ay - point.Bu],
            "adjoint": [slope, adjoint - slope],
        }
        if force is not None:
            adjoint = adjoint + force[layout.y]
        errors = {"state": np.abs(structure.orthogonal(c * keep))}
        errors["adjoint"] = np.abs(structure.orthogonal(adjoint * keep))
        if noise is not None:
            errors["adjoint"] = np.maximum(errors["adjoint"] - ROUNDING * noise[layout.y], 0)
        A, H = (self._remember(name, getattr(blocks, name), self._sums) for name in ("A", "Lyy"))
        result = {"state": 0.0, "adjoint": 0.0}
        for number, span in enumerate(self._fields):
            for name in result:
                operator = A[number][0] @ y if name == "state" else A[number][1] @ p
                error, scale, operator, data = self.ranks.comm.allreduce(
                    np.array(
                        [
                            errors[name][span].sum(),
                            sum(np.abs(term[span]) @ keep[span] for term in terms[name]),
                            operator,
                            0.0 if name == "state" else H[number][0] @ y,
                        ]
                    )
                )
                error -= ROUNDING * (operator + data + scale)
                relative = self._relative((name, number), error, scale + 0.1 * self.h2 * operator)
                result[name] = max(result[name], float(relative))
        return result

    @PETSc.Log.EventDecorator("ocp.residual")
    def control(
        self, point: Point, gradient: Array, stiffness: Array, noise: Array | None = None
    ) -> float:
        """The control's distance from the projection of its gradient step."""
        layout, box, lift = self.layout, self.model.box, self.model.structure.lift
        u, p, blocks = point.z[layout.u], np.abs(point.z[layout.p]), self.model.blocks()
        sizes = np.abs(point.gradient[layout.u]) + self._same("B", blocks.B).mult_transpose(p)
        boundary = np.zeros(layout.states)
        if noise is not None:
            sizes, boundary = sizes + noise[layout.u], noise[layout.y]
        if not lift.is_zero:
            boundary = boundary + self._same("|A|", blocks.A).mult_transpose(p)
            sizes += self._same("lift", lift).mult_transpose(boundary)
        target = box.project(u, gradient, stiffness)
        distance = np.maximum(np.abs(u - target) - ROUNDING * sizes / stiffness, 0)
        if self.ranks.any(outside := np.abs(u - box.clip(u))):
            distance = np.maximum(distance, outside)
        mass, worst = box.mass * box.used, 0.0
        for number, span in enumerate(self._controls):
            squares = np.array([mass[span] @ v[span] ** 2 for v in (distance, u)])
            error, scale = np.sqrt(self.ranks.comm.allreduce(squares))
            worst = max(worst, self._relative(("control", number), error, scale or error))
        return float(worst)

    def _same(self, name: str, matrix: Matrix) -> Matrix:
        return self._remember(name, matrix, lambda magnitudes: magnitudes)
