"""Questions about finite elements: what their unknowns mean, and which one holds an expression."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl
from finat.ufl import (
    BrokenElement,
    FiniteElementBase,
    MixedElement,
    TensorElement,
    TensorProductElement,
    VectorElement,
)
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.checks import is_scalar_constant_expression
from ufl.classes import Division, Expr, Indexed, Product, SpatialCoordinate, Sum

from ..upstream import Space, unbroken

CONTINUOUS = ("Lagrange", "Q")
LAGRANGE = (*CONTINUOUS, "Discontinuous Lagrange", "DQ", "Real")
ON_FACETS = ("HDiv Trace", "Boundary Quadrature")
AT_POINTS = ("Quadrature", "Boundary Quadrature")
NODAL = (*LAGRANGE, *ON_FACETS, *AT_POINTS, "Crouzeix-Raviart", "Kong-Mulder-Veldhuizen")
POINT_VARIANTS = (None, "equispaced", "spectral", "point")
SPLIT_VARIANTS = ("iso", "alfeld")


def factors(element: FiniteElementBase) -> list[FiniteElementBase]:
    """The plain elements of which a mixed, vector, tensor-product or broken one is made."""
    if isinstance(element, TensorProductElement):
        parts = element.factor_elements
    elif isinstance(element, MixedElement):
        parts = element.sub_elements
    elif isinstance(element, BrokenElement):
        parts = [unbroken(element)]
    else:
        return [element]
    return [factor for part in parts for factor in factors(part)]


def degree_of(element: FiniteElementBase) -> int:
    """The highest degree in any direction."""
    return max(int(np.max(factor.degree())) for factor in factors(element))


def scalar_element(element: FiniteElementBase) -> FiniteElementBase:
    """The element of one component."""
    return (
        element.sub_elements[0] if isinstance(element, VectorElement | TensorElement) else element
    )


def is_mixed(space: Space) -> bool:
    """Whether ``.sub(i)`` gives a field and not a component. There may be only one."""
    return type(space.ufl_element()) is MixedElement


def field_space(space: Space, path: tuple[int, ...]) -> Space:
    """The field in which ``.sub(i).sub(j)…`` lies, or ``space`` if the path is empty."""
    return space[path[0]] if path and is_mixed(space) else space


def is_nodal(space: Space) -> bool:
    """Whether the space's unknowns are values at points, so that bounds can hold there."""
    return all(
        factor.family() in NODAL
        and (factor.variant() in POINT_VARIANTS or factor.variant().startswith(SPLIT_VARIANTS))
        for factor in factors(space.ufl_element())
    )


def lives_on_facets(element: FiniteElementBase) -> bool:
    """Whether its Functions have no values inside cells."""
    return any(factor.family() in ON_FACETS for factor in factors(element))


def is_bounded_by_nodes(element: FiniteElementBase) -> bool:
    """Whether a Function of a nodal element lies between its least and greatest nodal value.

    It does if no basis function is negative: up to degree 1, with the nodes at the vertices.
    """
    return all(
        factor.family() in AT_POINTS
        or degree_of(factor) == 0
        or (
            degree_of(factor) == 1
            and factor.family() != "Crouzeix-Raviart"
            and (factor.sobolev_space == ufl.H1 or factor.variant() == "equispaced")
        )
        for factor in factors(element)
    )


def component_path(space: Space, component: tuple[int, ...]) -> tuple[int, ...] | None:
    """The ``.sub(i).sub(j)`` that holds a component of the space's values, if one does."""
    flat = int(np.ravel_multi_index(component, space.value_shape))
    for number, part in enumerate(space):
        if flat < part.value_size:
            if part.block_size != part.value_size:
                return None
            return (number,) * is_mixed(space) + (flat,) * bool(part.value_shape)
        flat -= part.value_size
    return None


def lagrange_element_of(expression: Expr) -> FiniteElementBase | None:
    """The Lagrange element that holds a scalar expression for all values of its Functions.

    There is one if the expression is a sum, with constant factors, of Functions, components and
    coordinates whose elements are nested, such as P1 and P2.
    """
    found = _summands(expand_indices(expand_derivatives(expression)))
    if not found or not all(
        factor.family() in LAGRANGE and factor.variant() in POINT_VARIANTS
        for element in found
        for factor in factors(element)
    ):
        return None
    # Of equal degrees the discontinuous element is the larger.
    largest = max(found, key=lambda e: (degree_of(e), e not in ufl.H1))
    return largest if all(_lies_in(element, largest) for element in found) else None


def _lies_in(element: FiniteElementBase, other: FiniteElementBase) -> bool:
    ours, theirs = factors(element), factors(other)
    return len(ours) == len(theirs) and all(
        a.degree() <= b.degree() and (a in ufl.H1 or b not in ufl.H1)
        for a, b in zip(ours, theirs, strict=True)
    )


def _summands(term: Expr) -> list[FiniteElementBase] | None:
    """The elements of the terms of a linear combination; None for any other expression."""
    if is_scalar_constant_expression(term):
        return []
    if isinstance(term, fd.Function):
        return [term.ufl_element()]
    if isinstance(term, Indexed):
        whole, indices = term.ufl_operands
        if isinstance(whole, SpatialCoordinate):
            return [scalar_element(whole.ufl_domains()[0].ufl_coordinate_element())]
        if not isinstance(whole, fd.Function):
            return None
        space = whole.function_space()
        path = component_path(space, tuple(map(int, indices)))
        if path is None:
            return None
        return [scalar_element(field_space(space, path).ufl_element())]
    if not isinstance(term, Sum | Product | Division):
        return None
    left, right = map(_summands, term.ufl_operands)
    if left is None or right is None:
        return None
    linear = isinstance(term, Sum) or not right or (isinstance(term, Product) and not left)
    return left + right if linear else None
