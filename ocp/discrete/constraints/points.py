"""The points at which a constraint on an expression holds: nodes, or quadrature points."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from finat.ufl import FiniteElement, FiniteElementBase
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.classes import Expr

from ... import upstream
from ...declaration.constraints import Bounds, NormBound
from ...declaration.elements import lagrange_element_of, lives_on_facets
from ...declaration.expressions import inputs, is_number, is_real, number
from ...declaration.measures import Region, measures_on, resolve_region
from ...declaration.rates import placeholders_in
from ...declaration.shapes.moving import MovingBounds
from ...declaration.statement import Statement
from ...errors import ProblemError
from ...linalg.algebra.matrices import Matrix
from ...linalg.algebra.vectors import Array, Ranks
from ...upstream import Space
from ..assembly import Assembler, Piece
from ..fields import nodal_values, place, read, size, write
from ..interpolation import linear_map
from ..masses import nodal_weights


class Points(ABC):
    """Arrays over the points follow the entries of ``space``, with an expression's components
    side by side. Outside the constraint's region the weights are zero."""

    space: Space
    weights: Array

    @abstractmethod
    def values(self, expression: Expr | float) -> Array:
        """The expression for what its Functions now hold."""

    @abstractmethod
    def jacobian(self, assembler: Assembler, expression: Expr, by: fd.Function) -> Piece[Matrix]:
        """The derivative of ``values``."""

    def function(self, values: Array) -> fd.Function:
        """One number for each point, as a Function that can be saved and drawn."""
        return write(fd.Function(self.space), values)

    def place(self, badness: Array) -> str:
        function = self.function(1.0 * badness)
        return place(function.function_space(), read(function))


class Nodes(Points):
    def __init__(self, element: FiniteElementBase, measures: Sequence[ufl.Measure]) -> None:
        self.space = fd.FunctionSpace(measures[0].ufl_domain(), element)
        self.weights = nodal_weights(self.space, measures)

    def values(self, expression: Expr | float) -> Array:
        return nodal_values(expression, self.space)

    def jacobian(self, assembler: Assembler, expression: Expr, by: fd.Function) -> Piece[Matrix]:
        return linear_map(assembler, expression, by, self.space)


class QuadraturePoints(Points):
    """Values are integrals against the points' own basis functions, divided by the weights."""

    def __init__(self, expression: Expr, measures: Sequence[ufl.Measure], name: str) -> None:
        kinds = {m.integral_type() for m in measures}
        mesh = measures[0].ufl_domain()
        if kinds not in ({"cell"}, {"exterior_facet"}):
            raise ProblemError(
                f"{name} holds at quadrature points, so where must be cells (dx) or, on a mesh "
                "that is not extruded, boundary facets (ds)"
            )
        if kinds == {"cell"} and any(
            lives_on_facets(f.ufl_element()) and len(f.subfunctions) == 1
            for f in inputs(expression)
            if isinstance(f, fd.Function)
        ):
            raise ProblemError(f"{name}: a trace has no values inside cells; give where=ds")
        degree, scheme = self._rule(expression, measures[0])
        family = "Quadrature" if kinds == {"cell"} else "Boundary Quadrature"
        element = FiniteElement(family, mesh.ufl_cell(), degree, quad_scheme=scheme)
        self.space = fd.FunctionSpace(mesh, element)
        self.measures = [measure(degree=degree, scheme=scheme) for measure in measures]
        self.weights = self._integrals(ufl.as_ufl(1.0), self.space)
        if Ranks(mesh.comm).any(self.weights < 0):
            raise ProblemError(
                f"{name}: the quadrature of degree {degree} has negative weights; choose another, "
                f"as in where=dx(degree={degree + 1})"
            )
        self._inverse = (self.weights > 0) / np.where(self.weights > 0, self.weights, 1.0)

    @staticmethod
    def _rule(expression: Expr, measure: ufl.Measure) -> tuple[int, str]:
        """That of a quadrature Function in the expression, of the measure, or for the square."""
        for function in inputs(expression):
            if (
                isinstance(function, fd.Function)
                and "Quadrature" in (e := function.ufl_element()).family()
            ):
                return e.degree(), e.quadrature_scheme() or "default"
        estimate = 2 * np.max(estimate_total_polynomial_degree(expand_derivatives(expression)))
        given = measure.metadata()
        return given.get("quadrature_degree", int(estimate)), given.get(
            "quadrature_rule", "default"
        )

    def _form(self, integrand: Expr, space: Space) -> ufl.Form:
        return sum(ufl.inner(integrand, fd.TestFunction(space)) * m for m in self.measures)

    def _integrals(self, integrand: Expr, space: Space) -> Array:
        if isinstance(integrand, ufl.classes.Zero):
            return np.zeros(size(space))
        return read(upstream.assemble(self._form(integrand, space)))

    def flattened(self, expression: Expr) -> tuple[Expr, Space]:
        if not expression.ufl_shape:
            return expression, self.space
        components = [expression[i] for i in np.ndindex(expression.ufl_shape)]
        mesh = self.space.mesh()
        element = self.space.ufl_element()
        return ufl.as_vector(components), fd.VectorFunctionSpace(mesh, element, dim=len(components))

    def values(self, expression: Expr | float) -> Array:
        if is_number(expression):
            return np.full(self.weights.size, number(expression))
        flat, space = self.flattened(expression)
        return np.repeat(self._inverse, space.block_size) * self._integrals(flat, space)

    def jacobian(self, assembler: Assembler, expression: Expr, by: fd.Function) -> Piece[Matrix]:
        flat, space = self.flattened(expression)
        matrix = assembler.jacobian([self._form(flat, space)], fd.Function(space), by)
        inverse = np.repeat(self._inverse, space.block_size)
        return assembler.derived(lambda: matrix().scaled(inverse), [matrix])

    def function(self, values: Array) -> fd.Function:
        """It is in DG0 for one point in a cell, and on ``ds``, with the mean over the facets."""
        function = super().function(values)
        if (
            function.ufl_element().family() == "Quadrature"
            and upstream.nodes_per_cell(self.space) > 1
        ):
            return function
        cells = fd.FunctionSpace(self.space.mesh(), "DG", 0)
        total, area = (self._integrals(f, cells) for f in (function, ufl.as_ufl(1.0)))
        return write(fd.Function(cells), total / np.where(area > 0, area, 1.0))


def points_of(
    problem: Statement, constraint: Bounds | NormBound, regions: Sequence[Sequence[Region]]
) -> Points:
    """Where ``constraint`` holds. ``regions`` says where each control acts.

    With no ``where``, a constraint holds where its controls act, if they agree on that.
    """
    expression = problem.expression(constraint)
    name = str(constraint)
    mesh = problem.mesh_for(constraint)
    rates = placeholders_in(expression)
    measures = resolve_region(mesh, constraint.where, name)
    held = inputs(expression) | {rate.stands_for[0] for rate in rates}
    own = [
        list(acts)
        for control, acts in zip(problem.controls, regions, strict=True)
        if control in held and not is_real(control)
    ]
    if constraint.where is None and own and all(acts == own[0] for acts in own):
        measures = measures_on(mesh, own[0])
    element = lagrange_element_of(expression) if isinstance(constraint, Bounds) else None
    if rates and isinstance(constraint, Bounds) and is_number(expression):
        element = FiniteElement("Real", mesh.ufl_cell(), 0)  # a parameter's rate is one number
    if isinstance(constraint, MovingBounds):
        element = constraint.element
    points = Nodes(element, measures) if element else QuadraturePoints(expression, measures, name)
    if not Ranks(problem.mesh.comm).any(points.weights):
        raise ProblemError(f"{name}: where is an empty region; check its measure and tag")
    return points
