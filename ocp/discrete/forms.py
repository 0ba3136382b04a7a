"""Derivatives of the user's forms, with the user's quadrature."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from tsfc.ufl_utils import compute_form_data
from ufl.algorithms import expand_derivatives

from ..declaration.expressions import depends, is_lagrange, is_real, nodes

EMPTY = ufl.Form([])
ARITHMETIC = tuple(
    getattr(ufl.classes, name)
    for name in ("RealValue", "Sum", "Product", "Division", "Power", "Conj")
)


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """``form`` with the degrees that Firedrake would estimate for it written in.

    Otherwise a derivative gets an estimate of its own, and is the derivative of another form.
    """
    groups, fixed = defaultdict(list), []
    for integral in form.integrals():
        metadata = integral.metadata()
        if "quadrature_degree" in metadata or not isinstance(
            metadata.get("quadrature_rule", ""), str
        ):
            fixed.append(integral)
        else:
            key = integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()
            groups[(*key, repr(metadata))].append(integral)
    for group in groups.values():
        degree = _estimated_degree(ufl.Form(group))
        fixed += [integral.reconstruct(metadata=integral.metadata() | degree) for integral in group]
    return ufl.Form(fixed)


_DEGREES: dict[str, dict[str, int]] = {}


def _estimated_degree(form: ufl.Form) -> dict[str, int]:
    """Metadata with the form compiler's estimate; none if a quadrature element decides."""
    key = form.signature()
    if key not in _DEGREES:
        estimates = [
            integral.metadata()["estimated_polynomial_degree"]
            for data in compute_form_data(form).integral_data
            for integral in data.integrals
        ]
        decided = any("Quadrature" in f.ufl_element().family() for f in form.coefficients())
        _DEGREES[key] = {"quadrature_degree": max(estimates)} if estimates and not decided else {}
    return _DEGREES[key]


def derivative(form: ufl.Form, function: Any, direction: Any = None) -> ufl.Form:
    """The evaluated derivative; an empty form if it vanishes."""
    form = ufl.Form([i for i in form.integrals() if depends(i.integrand(), [function])])
    if form.empty():
        return EMPTY
    arity = len(form.arguments())
    if direction is None:
        direction, arity = fd.Argument(function.function_space(), arity), arity + 1
    result = expand_derivatives(ufl.derivative(form, function, direction))
    return EMPTY if result.empty() or len(result.arguments()) < arity else result


def directions(parameter: Any) -> list[Any]:
    """One unit vector for each component of a Function in a Real space."""
    shape = parameter.ufl_shape
    return (
        [ufl.as_ufl(1.0)]
        if not shape
        else [ufl.as_tensor(unit.reshape(shape).tolist()) for unit in np.eye(int(np.prod(shape)))]
    )


def gradient_forms(form: ufl.Form, function: Any) -> list[ufl.Form]:
    """One linear form, or for a Real space one functional for each component."""
    if is_real(function):
        return [derivative(form, function, unit) for unit in directions(function)]
    return [derivative(form, function)]


def mass_factor(form: ufl.Form) -> Any:
    """The spatially constant ``c`` if a bilinear form is exactly ``c u v dx``, and else None."""
    test, trial = arguments = form.arguments()
    space, mesh = test.function_space(), test.function_space().mesh()
    if space != trial.function_space() or space.value_shape or not is_lagrange(space):
        return None
    if form.ufl_domains() != (mesh,) or not mesh.is_piecewise_linear_simplex_domain():
        return None
    for integral in form.integrals():
        metadata = integral.metadata()
        if (
            (integral.integral_type(), integral.subdomain_id()) != ("cell", "everywhere")
            or metadata.get("quadrature_rule", "default") != "default"
            or metadata.get("quadrature_degree", -1) < 2 * space.ufl_element().degree()
        ):
            return None
    simple = (*ARITHMETIC, ufl.Argument, fd.Constant)
    if not all(isinstance(node, simple) and not node.ufl_shape for node in nodes(form)):
        return None
    ones = dict.fromkeys(arguments, ufl.as_ufl(1.0))
    return sum(ufl.replace(integral.integrand(), ones) for integral in form.integrals())


def is_pointwise(form: ufl.Form) -> bool:
    """Whether a bilinear form's matrix is diagonal by construction: lumped P1, or DG0."""
    test, trial = (argument.function_space() for argument in form.arguments())
    if test != trial or test.value_shape:
        return False
    element = test.ufl_element()
    vertices = element.family() in ("Lagrange", "Q") and element.degree() == 1
    for integral in form.integrals():
        metadata = integral.metadata()
        lumped = (metadata.get("quadrature_rule"), metadata.get("quadrature_degree")) == ("KMV", 1)
        if integral.integral_type() not in ("cell", "exterior_facet") or not (
            (vertices and lumped) or element.degree() == 0
        ):
            return False
    couplings = ufl.classes.Derivative, ufl.classes.CellAvg, ufl.classes.FacetAvg
    return not any(
        isinstance(node, couplings) and ufl.algorithms.extract_arguments(node)
        for node in nodes(form)
    )
