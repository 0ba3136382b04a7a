"""Derivatives of forms, and the structure of their matrices.

The forms must come from ``with_fixed_quadrature``, so that each integral names its rule.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TypeVar

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from ..declaration.expressions import depends, has_real_field, is_lagrange, is_real, nodes
from .fields import standalone

T = TypeVar("T", ufl.Form, Expr)

EMPTY = ufl.Form([])
ARITHMETIC = tuple(
    getattr(ufl.classes, name)
    for name in ("RealValue", "Sum", "Product", "Division", "Power", "Conj")
)


def unrestricted(form: ufl.Form) -> ufl.Form:
    """A linear form with rows also for the nodes that a restricted space leaves out."""
    (test,) = form.arguments()
    space = standalone(test.function_space())
    return (
        form
        if space == test.function_space()
        else ufl.replace(form, {test: fd.TestFunction(space)})
    )


def derivative(form: ufl.Form, function: fd.Function, direction: Expr | None = None) -> ufl.Form:
    """The evaluated derivative; an empty form if it vanishes."""
    form = ufl.Form([i for i in form.integrals() if depends(i.integrand(), [function])])
    if form.empty():
        return EMPTY
    arity = len(form.arguments())
    if direction is None:
        direction = fd.Argument(standalone(function.function_space()), arity)
        arity = arity + 1
    result = expand_derivatives(ufl.derivative(form, function, direction))
    return EMPTY if result.empty() or len(result.arguments()) < arity else result


def directions(parameter: fd.Function) -> list[Expr]:
    """One unit vector for each component of a Function in a Real space."""
    shape = parameter.ufl_shape
    return (
        [ufl.as_ufl(1.0)]
        if not shape
        else [ufl.as_tensor(unit.reshape(shape).tolist()) for unit in np.eye(int(np.prod(shape)))]
    )


def gradient_forms(form: ufl.Form, function: fd.Function) -> list[ufl.Form]:
    """One linear form, or for a Real space one functional for each component.

    A mixed space with a Real field has those of each field, since no one matrix can hold both.
    """
    if has_real_field(function.function_space()):
        form = with_fields(form, function)
        return [part for field in fields_of(function) for part in gradient_forms(form, field)]
    if is_real(function):
        return [derivative(form, function, unit) for unit in directions(function)]
    return [derivative(form, function)]


def rows_of(form: ufl.Form, like: fd.Function) -> list[ufl.Form]:
    """A linear form in the space of ``like``, in the parts that ``gradient_forms`` gives."""
    if form.empty() or not any(map(is_real, like.function_space())):
        return [form]
    return gradient_forms(ufl.replace(form, {form.arguments()[0]: like}), like)


def fields_of(function: fd.Function) -> tuple[fd.Function, ...]:
    """A mixed Function's fields, which share its values. Each knows that it is ``field_of`` it."""
    for field in function.subfunctions:
        field.field_of = function
    return function.subfunctions


def with_fields(thing: T, function: fd.Function) -> T:
    """``thing`` in terms of ``fields_of(function)``."""
    if not depends(thing, [function]):
        return thing
    parts = [field[i] for field in fields_of(function) for i in np.ndindex(field.ufl_shape)]
    return ufl.replace(thing, {function: ufl.as_vector(parts)})


def by_field(
    parts: Sequence[ufl.Form], function: fd.Function
) -> Iterator[tuple[list[ufl.Form], fd.Function]]:
    """The ``gradient_forms`` of each field, and that field."""
    remaining = iter(parts)
    for field in fields_of(function):
        count = field.function_space().value_size if is_real(field) else 1
        yield [next(remaining) for _ in range(count)], field


def magnitudes(form: ufl.Form) -> ufl.Form:
    """The functional with each integrand's absolute value."""
    return ufl.Form([i.reconstruct(abs(i.integrand())) for i in form.integrals()])


def mass_factor(form: ufl.Form) -> Expr | None:
    """The spatially constant ``c`` if a bilinear form is exactly ``c u v dx``, and else None."""
    test, trial = arguments = form.arguments()
    space = test.function_space()
    mesh = test.function_space().mesh()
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
