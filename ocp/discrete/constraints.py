"""Constraints that involve the state: values ``g(z)`` that must lie in a convex set.

Each has weights ``w``, a projection ``Π`` onto its set and the derivative of ``s − Π(s)``.
That is all that a penalty, its multiplier and its Hessian need.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from ..declaration.constraints import Bounds, IntegralBounds, NormBound
from ..declaration.expressions import locate
from ..declaration.measures import resolve_form, resolve_region
from ..declaration.problem import Problem
from ..errors import ProblemError
from ..linalg.algebra.blocks import RankOne
from ..linalg.algebra.curvature import Curvature
from ..linalg.algebra.matrices import Diagonal, Sparse
from ..linalg.algebra.vectors import Array, Layout, Ranks
from .assembly import Assembler
from .control_bounds import checked_interval, region_weights
from .fields import entries, place, read, scalar_space, standalone, write
from .functionals import Functional


class DiscreteConstraint(ABC):
    declaration: Any  # the constraint as the user wrote it
    ranks: Ranks
    layout: Layout
    weights: Array
    lower: Array
    upper: Array
    polyhedral = True  # the penalty is piecewise quadratic
    holds_controls = False  # the values depend on a control directly

    @abstractmethod
    def refresh(self) -> None:
        """Evaluate the bounds for the data's present values."""

    @abstractmethod
    def values(self, z: Array) -> Array:
        """``g(z)``. The model must be at ``z``."""

    @abstractmethod
    def derivative(self, d: Array) -> Array:
        """``g′ d``."""

    @abstractmethod
    def derivative_transpose(self, multiplier: Array) -> Array:
        """``g′ᵀ w multiplier``."""

    @abstractmethod
    def curvature(self, stiffness: Callable[[Array], Array]) -> Curvature:
        """``g′ᵀ w D g′``, for the pointwise linear map ``D`` that ``stiffness`` applies."""

    @abstractmethod
    def reported(self, multiplier: Array) -> Any:
        """The multiplier as the user sees it."""

    @abstractmethod
    def place(self, excess: Array) -> str:
        """Words for where ``excess`` is largest."""

    def excess(self, s: Array) -> Array:
        """``s − Π(s)``."""
        return s - np.clip(s, self.lower, self.upper)

    def slope(self, s: Array, ds: Array) -> Array:
        """``(I − Π′(s)) ds``."""
        return ds * self.active(s)

    def active(self, s: Array) -> Array:
        return (s < self.lower) | (s > self.upper) | (self.lower == self.upper)

    def side(self, s: Array) -> Array:
        """Which piece of the penalty each point is on."""
        return np.sign(self.excess(s)) * (self.lower < self.upper)

    def on_boundary(self, inside: Array, multiplier: Array) -> Array:
        """``inside``, moved to where the set's outward normal is ``multiplier``, if that is not 0."""
        return np.where(multiplier > 0, self.upper, np.where(multiplier < 0, self.lower, inside))

    def magnitude(self, values: Array) -> Array:
        return np.abs(values)

    def inner(self, a: Array, b: Array) -> float:
        return self.ranks.dot(self.weights * a, b)

    def extent(self, values: Array) -> float:
        """The range of the values, against which a violation is measured."""
        top, bottom = self.ranks.max(values), self.ranks.min(values)
        return max(top - bottom, 1e-4 * max(abs(top), abs(bottom)))

    def rounding(self, z: Array, values: Array, gamma: Array) -> Array:
        """``|g′|ᵀ w γ |g′| |z|``, with γ zero at inactive points: a penalty's rounding scale."""
        return np.abs(self.derivative_transpose(gamma * values))


class NodalConstraint(DiscreteConstraint):
    """``Bounds`` on the state."""

    def __init__(self, problem: Problem, constraint: Bounds, layout: Layout) -> None:
        self.declaration, self.layout, self.ranks = constraint, layout, Ranks(problem.mesh.comm)
        _, path = locate(constraint.function, [problem.state]) or (None, ())
        self.entries = entries(problem.state.function_space(), path) if path else layout.y
        self.space = standalone(constraint.function.function_space())
        self.weights = region_weights(problem, constraint, self.space)

    def refresh(self) -> None:
        self.lower, self.upper = checked_interval(self.declaration, self.space, self.weights > 0)

    def check_dirichlet(self, given: Array, values: Array) -> None:
        """``values`` at the state entries ``given`` must respect the bounds."""
        given, values = given[self.entries], values[self.entries]
        excess = np.abs(self.excess(values)) * given
        bounds = np.abs(np.concatenate([self.lower, self.upper, values[given]]))
        bounds = bounds[np.isfinite(bounds)]
        typical = min(self.ranks.max(bounds), 1e12 * self.ranks.max(np.abs(values)) or np.inf)
        if self.ranks.max(excess) > 1e-13 * typical:
            raise ProblemError(
                f"{self.declaration} contradicts the Dirichlet data by "
                f"{self.ranks.max(excess):.3g} {self.place(excess)}; relax the bound there, or "
                "restrict it with where="
            )
        # No control acts on these nodes, so a rounding error there must not count.
        self.lower = np.where(given, np.minimum(self.lower, values), self.lower)
        self.upper = np.where(given, np.maximum(self.upper, values), self.upper)

    def values(self, z: Array) -> Array:
        return z[self.entries]

    def derivative(self, d: Array) -> Array:
        return d[self.entries]

    def derivative_transpose(self, multiplier: Array) -> Array:
        result = np.zeros(self.layout.size)
        result[self.entries] = self.weights * multiplier
        return result

    def curvature(self, stiffness: Callable[[Array], Array]) -> Curvature:
        return Curvature(
            Diagonal(
                self.ranks,
                self.derivative_transpose(stiffness(np.ones(self.weights.size)))[
                    self.layout.y
                ].copy(),
            )
        )

    def reported(self, multiplier: Array) -> Any:
        return write(fd.Function(self.space), multiplier)

    def place(self, excess: Array) -> str:
        return place(self.space, np.abs(excess))


class NormConstraint(DiscreteConstraint):
    """A ``NormBound``. Values have one row for each quadrature point."""

    polyhedral = False

    def __init__(
        self, assembler: Assembler, problem: Problem, constraint: NormBound, layout: Layout
    ) -> None:
        self.declaration, self.layout, self.ranks = constraint, layout, assembler.ranks
        state, mesh, expression = problem.state, problem.mesh, constraint.expression
        measures = resolve_region(mesh, constraint.where, str(constraint))
        kinds = {measure.integral_type() for measure in measures}
        if kinds not in ({"cell"}, {"exterior_facet"}):
            raise ProblemError(f"{constraint}: where must be cells (dx) or boundary facets (ds)")
        components = [expression[i] for i in np.ndindex(expression.ufl_shape)]
        self.width = len(components)
        estimate = 2 * np.max(estimate_total_polynomial_degree(expand_derivatives(expression)))
        degree = measures[0].metadata().get("quadrature_degree", int(estimate))
        scheme = measures[0].metadata().get("quadrature_rule", "default")
        family = "Quadrature" if kinds == {"cell"} else "Boundary Quadrature"
        element = finat.ufl.FiniteElement(family, mesh.ufl_cell(), degree, quad_scheme=scheme)
        points = fd.Function(fd.VectorFunctionSpace(mesh, element, dim=self.width))
        self.space = scalar_space(points.function_space())
        measures = [measure(degree=degree, scheme=scheme) for measure in measures]

        def weighted(integrand: Any, space: Any) -> ufl.Form:
            return sum(ufl.inner(integrand, fd.TestFunction(space)) * m for m in measures)

        weights = read(fd.assemble(weighted(ufl.as_ufl(1.0), self.space)))
        if not self.ranks.any(weights) or self.ranks.any(weights < 0):
            raise ProblemError(
                f"{constraint}: where is an empty region, or its quadrature has negative weights"
            )
        self.weights = weights[:, None]
        inverse = np.repeat((weights > 0) / np.where(weights > 0, weights, 1.0), self.width)
        form = weighted(ufl.as_vector(components), points.function_space())
        matrix = assembler.jacobian([form], points, state)
        offset = assembler.vector([_at_zero(form, state)], points)
        self._G = assembler.derived(lambda: matrix().scaled(inverse), [matrix])
        self._magnitudes = assembler.derived(lambda: abs(self._G()), [matrix])
        self._offset = assembler.derived(lambda: inverse * offset(), [offset])
        self._upper = None
        if isinstance(constraint.upper, ufl.classes.Expr) and not isinstance(
            constraint.upper, fd.Constant
        ):
            form = weighted(constraint.upper, self.space)
            self._upper = assembler.vector([form], fd.Function(self.space))

    def refresh(self) -> None:
        weights, bound = self.weights[:, 0], self.declaration.upper
        if self._upper:
            bound = self._upper() / np.where(weights > 0, weights, 1.0)
        upper = np.where(
            weights > 0, np.inf if bound is None else bound if self._upper else float(bound), np.inf
        )
        if self.ranks.any(bad := ~(upper >= 0)):
            raise ProblemError(
                f"{self.declaration}: upper is NaN or negative {self.place(bad[:, None])}; "
                "make it a number of at least zero"
            )
        self.upper = upper[:, None]

    def values(self, z: Array) -> Array:
        return self.derivative(z) + self._offset().reshape(-1, self.width)

    def derivative(self, d: Array) -> Array:
        return (self._G() @ d[self.layout.y]).reshape(-1, self.width)

    def derivative_transpose(self, multiplier: Array) -> Array:
        return self.layout.join(self._G().mult_transpose((self.weights * multiplier).ravel()))

    def magnitude(self, values: Array) -> Array:
        return np.sqrt(np.einsum("ij,ij->i", values, values))[:, None]

    def active(self, s: Array) -> Array:
        return (self.magnitude(s) > self.upper) | (self.upper == 0)

    side = active

    def on_boundary(self, inside: Array, multiplier: Array) -> Array:
        pushed = self.magnitude(multiplier) > 0
        return np.where(
            pushed,
            np.where(pushed, self.upper, 0) * self._polar(multiplier)[0],
            inside * (1 - 1e-12),
        )

    def _polar(self, s: Array) -> tuple[Array, Array]:
        """The direction of ``s``, and the factor by which ``Π`` shortens it."""
        length = self.magnitude(s)
        safe = np.where(length > 0, length, 1.0)
        return s / safe, np.where(self.active(s), np.minimum(self.upper, safe) / safe, 1.0)

    def excess(self, s: Array) -> Array:
        return s * (1 - self._polar(s)[1])

    def slope(self, s: Array, ds: Array) -> Array:
        q, ratio = self._polar(s)
        return self.active(s) * ((1 - ratio) * ds + ratio * q * np.sum(q * ds, axis=1)[:, None])

    def curvature(self, stiffness: Callable[[Array], Array]) -> Curvature:
        k, size = self.width, self.width * self.weights.size
        blocks = np.stack(
            [stiffness(np.broadcast_to(e, (size // k, k))) for e in np.eye(k)], axis=2
        )
        first = self.ranks.offsets(size)[self.ranks.comm.rank]
        columns = first + np.repeat(np.arange(size).reshape(-1, 1, k), k, axis=1)
        csr = (
            k * np.arange(size + 1),
            columns.ravel(),
            (self.weights[:, None] * blocks).ravel(),
        )
        middle = Sparse.from_csr(self.ranks, (size, size), csr)
        return Curvature(middle.projected(self._G()), direct=True)

    def extent(self, values: Array) -> float:
        return self.ranks.max(self.magnitude(values))

    def rounding(self, z: Array, values: Array, gamma: Array) -> Array:
        G = self._magnitudes()
        sizes = (G @ np.abs(z[self.layout.y])).reshape(-1, self.width)
        return self.layout.join(G.mult_transpose((self.weights * gamma * sizes).ravel()))

    def reported(self, multiplier: Array) -> Any:
        """The length of the multiplier at the points; on ``ds`` its mean over each cell's facets."""
        density = write(fd.Function(self.space), self.magnitude(multiplier).ravel())
        mesh, element = self.space.mesh(), self.space.ufl_element()
        if element.family() == "Quadrature" and self.space.finat_element.space_dimension() > 1:
            return density
        cells = fd.FunctionSpace(mesh, "DG", 0)
        measures = [
            measure(degree=element.degree(), scheme=element.quadrature_scheme())
            for measure in resolve_region(mesh, self.declaration.where, "")
        ]
        total, size = (
            read(fd.assemble(sum(f * fd.TestFunction(cells) * m for m in measures)))
            for f in (density, 1)
        )
        return write(fd.Function(cells), total / np.where(size > 0, size, 1.0))

    def place(self, excess: Array) -> str:
        if self.space.ufl_element().family() == "Quadrature":
            return place(self.space, self.magnitude(1.0 * excess).ravel())
        cells = self.reported(1.0 * excess)
        return place(cells.function_space(), read(cells))


def _at_zero(form: ufl.Form, function: Any) -> ufl.Form:
    zero = fd.Function(function.function_space())
    return ufl.replace(form, {function: zero})


class IntegralConstraint(DiscreteConstraint):
    """``IntegralBounds``: a single value, which every rank holds."""

    holds_controls = True

    def __init__(
        self, assembler: Assembler, problem: Problem, constraint: IntegralBounds, layout: Layout
    ) -> None:
        self.declaration, self.layout, self.ranks = constraint, layout, assembler.ranks
        form = resolve_form(constraint.form, str(constraint))
        self.functional = Functional(assembler, form, problem.unknowns)
        if self.functional.observed and not self.functional.observed.affine:
            raise ProblemError(f"{constraint}: a form with interpolate(...) must be linear here")
        self.multiplier = fd.Constant(0.0)  # multiplies the form in the Lagrangian's Hessian
        self.weights = np.ones(1)

    def refresh(self) -> None:
        lower, upper = self.declaration.lower, self.declaration.upper
        self.lower = np.array([-np.inf if lower is None else float(lower)])
        self.upper = np.array([np.inf if upper is None else float(upper)])
        if not self.lower <= self.upper:
            raise ProblemError(f"{self.declaration}: lower exceeds upper, or one of them is NaN")

    def values(self, z: Array) -> Array:
        self._gradient = self.functional.gradient()
        self._size = self.ranks.dot(np.abs(self._gradient), np.abs(z))
        return np.array([self.functional.value()])

    def derivative(self, d: Array) -> Array:
        return np.array([self.ranks.dot(self._gradient, d)])

    def derivative_transpose(self, multiplier: Array) -> Array:
        return multiplier * self._gradient

    def inner(self, a: Array, b: Array) -> float:
        return float(a @ b)

    def extent(self, values: Array) -> float:
        return max(self._size, abs(values[0]))

    def curvature(self, stiffness: Callable[[Array], Array]) -> Curvature:
        return Curvature(terms=[RankOne(float(stiffness(np.ones(1))[0]), self._gradient)])

    def reported(self, multiplier: Array) -> Any:
        return float(multiplier[0])

    def place(self, excess: Array) -> str:
        return f"({'above its upper' if excess[0] > 0 else 'below its lower'} bound)"
