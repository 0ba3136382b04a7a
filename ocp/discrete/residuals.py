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
from .model import Model, Point

ROUNDING = 8 * EPS  # of a sum, over its terms
ROUNDING_OF_SOLVES = 1e3 * EPS  # of what has passed through the state and the adjoint equation
VANISHED = 1e-6  # a scale that shrinks below this share of its first values stays there
FIRST_ITERATES = 3
AT_ZERO = 1e-3  # the same for a control that a gradient holds at a bound of zero


class _Sums:
    """Sums over one field's rows or columns of a matrix's magnitudes, as a functional."""

    def __init__(self, model: Model, sums: Array) -> None:
        self.dot = model.structure.functional(sums)
        self.totals = [sums[field].sum() for field in model.state_fields]


class ResidualNorms:
    """Measures the iterates of one solve. ``floor`` is ``atol / rtol``."""

    def __init__(self, model: Model, floor: float) -> None:
        self.model = model
        self.floor = floor
        self.ranks = model.ranks
        self.layout = model.layout
        self._fields, self._controls = model.state_fields, model.control_fields
        self._first: dict[tuple[str | int, ...], list[float]] = {}
        self._largest_cost = 0.0
        self._memo = Memo()
        self.h2 = model.nodes ** (-2 / model.structure.dimension)  # h² on a uniform unit mesh

    def _remember(self, name: str, matrix: Matrix, make: Any) -> Any:
        return self._memo(name, matrix, lambda: make(abs(matrix)))

    def _masks(self) -> Array:
        """Each field's unknowns."""
        masks = np.zeros((len(self._fields), self.layout.states))
        for mask, span in zip(masks, self._fields, strict=True):
            mask[span] = ~self.model.structure.dirichlet[span]
        return masks

    def _column_sums(self, magnitudes: Matrix) -> list[_Sums]:
        """For each field, those of its rows."""
        return [_Sums(self.model, magnitudes.mult_transpose(mask)) for mask in self._masks()]

    def _sums(self, magnitudes: Matrix) -> tuple[list[_Sums], list[_Sums]]:
        """For each field, the column sums of its rows and the row sums of its columns."""
        rows = [_Sums(self.model, magnitudes @ mask) for mask in self._masks()]
        return self._column_sums(magnitudes), rows

    def control_curvature(self, point: Point) -> Array:
        """The lumped control Hessian; zero where it has no positive diagonal."""
        L, used = point.blocks.Luu, self.model.box.used
        return self._remember("Luu", L, lambda sizes: (sizes @ used) * (L.diagonal() > 0))

    def floors(self, point: Point) -> tuple[float, float]:
        """Sizes for the terms of the two equations where those cancel, as for a harmonic state."""
        sums = self._remember("A", point.blocks.A, self._sums)
        sizes = (np.abs(point.z[part]) for part in (self.layout.y, self.layout.p))
        state, adjoint = (
            self.ranks.sum([s.dot(v) for s in own]) for own, v in zip(sums, sizes, strict=True)
        )
        return 0.1 * self.h2 * state, 0.1 * self.h2 * adjoint

    def restart(self) -> None:
        """Forget the sizes of iterates that have been abandoned."""
        self._first.clear()
        self._largest_cost = 0.0

    def _first_size(self, key: tuple[str | int, ...], scale: float) -> float:
        """The largest of the first few scales. Later ones could be those of a diverging run."""
        first = self._first.setdefault(key, [])
        if len(first) < FIRST_ITERATES and 0 < scale < np.inf:
            first.append(scale)
        return max(first, default=0.0)

    def _relative(self, key: tuple[str | int, ...], error: float, scale: float) -> float:
        """Where the solution vanishes, the first iterates give the scale."""
        peak = self._first_size(key, scale)
        if not np.isfinite(error + scale):
            return np.inf
        return error / (scale + VANISHED * peak + self.floor or error) if error > 0 else 0.0

    def note_cost(self, size: float) -> None:
        """A cost that vanishes is judged against the largest size that it is known to take."""
        self._largest_cost = max(self._largest_cost, abs(size))

    def cost_error(self, gap: float, cost: float) -> float:
        """An estimate of the cost's error, relative to the cost."""
        self.note_cost(cost)
        return gap / (max(abs(cost), VANISHED * self._largest_cost) + self.floor or gap or 1.0)

    def cost_gradient(self, point: Point) -> float:
        """The cost's own derivative over its terms, in the field where that is largest."""
        layout, blocks, total = self.layout, point.blocks, self.ranks.sum
        y = point.z[layout.y]
        u = point.z[layout.u]
        box = self.model.box
        if box.sparse or self.ranks.any(u != box.clip(u)):
            return np.inf
        parts = [(point.gradient[layout.y], blocks.Lyy @ y, self._fields)]
        parts += [(point.gradient[layout.u], blocks.Luu @ u, self._controls)]
        ratios = [
            self._relative(("cost", k, n), total(np.abs(slope[span])), total(np.abs(terms[span])))
            for k, (slope, terms, fields) in enumerate(parts)
            for n, span in enumerate(fields)
        ]
        return max(ratios)

    @PETSc.Log.EventDecorator("ocp.residual")
    def equations(
        self, point: Point, constraint_gradient: Array | None = None, rounding: Array | None = None
    ) -> dict[str, float]:
        """The residuals of the state and adjoint equations.

        ``constraint_gradient`` is what constraints add to the Lagrangian's gradient, and
        ``rounding`` the size of the numbers whose difference it is.
        """
        layout, structure, blocks = self.layout, self.model.structure, point.blocks
        keep = ~structure.dirichlet
        y, p = np.abs(point.z[layout.y]), np.abs(point.z[layout.p])
        columns, rows = self._remember("A", blocks.A, self._sums)
        H = self._remember("Lyy", blocks.Lyy, self._column_sums)

        c = point.residual[layout.p]
        errors = structure.orthogonal(c * keep, transpose=True)
        source = c - point.Ay
        source -= point.Bu
        terms = [point.Ay, point.Bu, source]
        state = self._equation("state", errors, terms, columns, y, [0.0] * len(columns))

        slope = point.gradient[layout.y]
        adjoint = point.residual[layout.y]
        terms = [slope, adjoint - slope]
        if constraint_gradient is not None:
            adjoint = adjoint + constraint_gradient[layout.y]
        errors = structure.orthogonal(adjoint * keep)
        if rounding is not None:
            errors = np.maximum(np.abs(errors) - ROUNDING * rounding[layout.y], 0)
        data = [h.dot(y) for h in H]
        found = self._equation("adjoint", errors, terms, rows, p, data)
        if constraint_gradient is None and not self.ranks.any(slope):
            found = min(found, self._adjoint_in_gradient(point))
        return {"state": state, "adjoint": found}

    def _adjoint_in_gradient(self, point: Point) -> float:
        """An adjoint that nothing drives is rounding, and counts as far as the controls see it."""
        u, total = self.layout.u, self.ranks.sum
        own = point.gradient[u]
        terms = total(np.abs(own) + np.abs(point.blocks.Luu @ point.z[u]))
        return total(np.abs(point.residual[u] - own)) / terms if terms else np.inf

    def _magnitudes(self, values: Array, field: slice) -> float:
        """Their sum over this rank's unknowns of one of the state's fields."""
        held = self.model.structure.dirichlet[field]
        own = np.ascontiguousarray(values[field])
        self.ranks.native("free_magnitudes", own.size, own, held, total := np.zeros(1))
        return float(total[0])

    def _equation(
        self,
        name: str,
        errors: Array,
        terms: list[Array],
        sums: list[_Sums],
        unknown: Array,
        data: list[float],
    ) -> float:
        """The largest of the fields' residuals. ``sums`` adds up each field's rows of ``|A|``."""
        fields = self._fields
        own = [
            [
                self._magnitudes(errors, span),
                sum(self._magnitudes(t, span) for t in terms),
                s.dot(unknown),
                d,
            ]
            for span, s, d in zip(fields, sums, data, strict=True)
        ]
        error, scale, operator, cancelled = self.ranks.comm.allreduce(np.array(own)).T
        if len(fields) > 1:
            # A field may vanish, as an adjoint velocity does, and with it all terms of another's
            # rows. The terms of its own rows say how small it can be known to be.
            coupling = self.ranks.comm.allreduce(np.array([s.totals for s in sums]))
            diagonal = coupling.diagonal()
            sizes = np.where(diagonal > 0, scale, 0) / np.where(diagonal > 0, diagonal, 1)
            scale = scale + (coupling - np.diag(diagonal)) @ sizes
        error = error - ROUNDING * (operator + cancelled + scale)
        scale = scale + 0.1 * self.h2 * operator
        return max(float(self._relative((name, k), error[k], scale[k])) for k in range(len(fields)))

    @PETSc.Log.EventDecorator("ocp.residual")
    def control(
        self,
        point: Point,
        gradient: Array,
        curvature: Array,
        rounding: Array | None = None,
        through_state: Array | None = None,
    ) -> float:
        """The control's distance from the projection of its gradient step.

        Rounding is taken off the gradient, not off the distance: however small the curvature, a
        gradient whose sign is certain moves the control. ``through_state`` is the size of what
        cancels in the adjoint's part of the gradient.
        """
        layout, box = self.layout, self.model.box
        u = point.z[layout.u]
        sizes = self._gradient_sizes(point, rounding)
        mass = box.mass * box.used

        def squares(values: Array) -> list[float]:
            return [np.einsum("i,i,i", mass[s], values[s], values[s]) for s in self._controls]

        reach = squares(sizes / curvature)
        sizes *= ROUNDING
        if through_state is not None:
            sizes += ROUNDING_OF_SOLVES * through_state
        distance = box.project(u, gradient + sizes, curvature)
        distance -= u
        np.maximum(distance, u - box.project(u, gradient - sizes, curvature), out=distance)
        np.maximum(distance, 0, out=distance)
        norms = np.sqrt(
            self.ranks.comm.allreduce(np.array([squares(distance), squares(box.clip(u)), reach]))
        )
        worst = 0.0
        for number, (error, scale, step) in enumerate(norms.T):
            scale += AT_ZERO * min(self._first_size(("size", number), scale), step)
            worst = max(worst, self._relative(("control", number), error, scale or error))
        return float(worst)

    def _gradient_sizes(self, point: Point, rounding: Array | None) -> Array:
        """The sizes of the terms that make up the controls' gradient."""
        layout, blocks, lift = self.layout, point.blocks, self.model.structure.lift
        p, sizes = np.abs(point.z[layout.p]), np.abs(point.gradient[layout.u])
        self._same("B", blocks.B).add_product(p, sizes, transpose=True)
        if rounding is not None:
            sizes += rounding[layout.u]
        if not lift.is_zero:
            boundary = self._same("|A|", blocks.A).mult_transpose(p)
            boundary += 0.0 if rounding is None else rounding[layout.y]
            sizes += self._same("lift", lift).mult_transpose(boundary)
        return sizes

    def _same(self, name: str, matrix: Matrix) -> Matrix:
        return self._remember(name, matrix, lambda magnitudes: magnitudes)
