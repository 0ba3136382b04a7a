"""Forms and expressions on a moved mesh, written on the fixed one. With ``F = I + ∇d``:

x → x + d,   ∇f → ∇f F⁻¹,   dx → det F dx,   ds → |cof F n| ds,   n → cof F n / |cof F n|
"""

from __future__ import annotations

from functools import reduce

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr
from ufl.corealg.dag_traverser import DAGTraverser

from ... import upstream
from ...errors import ProblemError
from ..elements import factors, is_mixed
from ..expressions import mesh_of, nodes
from ..quadrature import with_fixed_quadrature
from ..rates import marks_in

EDGE_LENGTHS = {
    classes.CellDiameter: ufl.max_value,
    classes.MaxCellEdgeLength: ufl.max_value,
    classes.MinCellEdgeLength: ufl.min_value,
}


class Pullback(DAGTraverser):
    def __init__(self, displacement: fd.Function) -> None:
        super().__init__()
        self.d = displacement
        self.mesh = mesh_of(displacement)
        self.F = ufl.Identity(self.mesh.geometric_dimension) + ufl.grad(displacement)
        self.det = ufl.det(self.F)
        self.inverse = ufl.inv(self.F)
        self.normal = self.det * ufl.dot(ufl.FacetNormal(self.mesh), self.inverse)  # Nanson's
        self.area = ufl.sqrt(ufl.dot(self.normal, self.normal))

    def expression(self, expression: Expr) -> Expr:
        """The same object if the shape does not change its values."""
        expanded = _expanded(expression)
        pulled = self(expanded)
        return expression if pulled == expanded else pulled

    def form(self, form: ufl.Form) -> ufl.Form:
        """It keeps the quadrature that Firedrake would choose on the moved mesh."""
        integrals = []
        for integral in with_fixed_quadrature(form).integrals():
            if integral.ufl_domain() is not self.mesh:
                raise _refusal("an integral over another mesh", "integrate over the shape's own")
            measures = {"cell": self.det, "exterior_facet": self.area}
            measure = measures.get(integral.integral_type(), self.area("+"))
            two_sided = integral.integral_type() not in measures
            integrand = self(_expanded(integral.integrand()), two_sided=two_sided)
            integrals.append(integral.reconstruct(integrand * measure))
        return ufl.Form(integrals)

    def process(self, node: Expr, two_sided: bool = False) -> Expr:
        """``two_sided`` is for a node on an interior facet that is restricted to neither side."""
        if isinstance(node, classes.Restricted):
            return self.reuse_if_untouched(node)
        if isinstance(node, classes.BaseFormOperator):
            raise _refusal("interpolate(...) inside a form", "write the term as an integral")
        if isinstance(node, classes.CellAvg | classes.FacetAvg):
            raise _refusal("cell_avg or facet_avg", "use a measure of degree 0")
        if isinstance(node, classes.Grad):
            return ufl.dot(ufl.grad(self(node.ufl_operands[0])), self.inverse)
        if isinstance(node, classes.FormArgument):
            return self._field(node)
        if isinstance(node, classes.GeometricQuantity):
            return self._geometry(node, two_sided)
        return self.reuse_if_untouched(node, two_sided=two_sided)

    def _field(self, function: fd.Function | ufl.Argument) -> Expr:
        """A Function keeps its coefficients, so only a Piola map changes its values."""
        space = function.function_space()
        parts = ufl.split(function) if is_mixed(space) else [function]
        mapped = [self._piola(part, own) for part, own in zip(parts, space, strict=True)]
        if all(new is old for new, old in zip(mapped, parts, strict=True)):
            return function
        flat = [part[i] for part in mapped for i in np.ndindex(part.ufl_shape)]
        return ufl.as_vector(flat) if is_mixed(space) else mapped[0]

    def _piola(self, field: Expr, space: upstream.Space) -> Expr:
        element = space.ufl_element()
        maps = {type(factor.pullback) for factor in factors(element)}
        if not upstream.has_mapped_basis(element):
            if maps == {ufl.pullback.IdentityPullback}:
                return field
            if maps == {ufl.pullback.ContravariantPiola}:
                return ufl.dot(field, self.F.T) / self.det
            if maps == {ufl.pullback.CovariantPiola}:
                return ufl.dot(field, self.inverse)
        raise _refusal(f"the element {element}", "use Lagrange, H(div) or H(curl) elements")

    def _geometry(self, node: classes.GeometricQuantity, two_sided: bool) -> Expr:
        if isinstance(node, classes.SpatialCoordinate):
            return node + self.d
        if isinstance(node, classes.FacetNormal):
            return self.normal / self.area
        if self.mesh.is_piecewise_linear_simplex_domain():
            if isinstance(node, classes.CellVolume):
                return node * self.det
            if isinstance(node, classes.FacetArea):
                return node * (self.area("+") if two_sided else self.area)
            if type(node) in EDGE_LENGTHS:
                if self.mesh.topological_dimension == 1:
                    return node * self.det
                edges = ufl.dot(classes.CellEdgeVectors(self.mesh), self.F.T)
                squares = [ufl.dot(edges[k, :], edges[k, :]) for k in range(edges.ufl_shape[0])]
                return ufl.sqrt(reduce(EDGE_LENGTHS[type(node)], squares))
        raise _refusal(
            f"{type(node).__name__} on this mesh", "interpolate it into a DG0 Function first"
        )

    def distortion(self, weight: fd.Function, size: fd.Constant) -> ufl.Form:
        """``|F|² + |F⁻¹|² − 2n + ln² det F + |d/size|²``, which is least where nothing moves.

        The logarithm is NaN in an inverted cell, so that no method steps there. The last term
        decides between shapes that differ by a rigid motion.
        """
        F, mesh = self.F, self.mesh
        energy = ufl.inner(F, F) + ufl.inner(self.inverse, self.inverse) - 2 * F.ufl_shape[0]
        energy += ufl.ln(self.det) ** 2 + ufl.inner(self.d, self.d) / size**2
        degree = int(np.max(self.d.ufl_element().degree()))
        if mesh.ufl_cell().is_simplex:
            return weight * energy * ufl.dx(mesh, degree=3 * degree - 2, scheme="default")
        return weight * energy * ufl.dx(mesh, degree=degree, scheme="KMV")  # with the corners


def _expanded(expression: Expr) -> Expr:
    """With gradients of Functions alone. That would lose a ``Dt`` under a gradient."""
    if any(isinstance(node, classes.Derivative) and marks_in(node) for node in nodes(expression)):
        raise _refusal("a derivative of Dt(g(y))", "write the derivative inside Dt")
    return expand_derivatives(expression)


def _refusal(what: str, remedy: str) -> ProblemError:
    return ProblemError(f"A problem with a Shape does not support {what}; {remedy}")
