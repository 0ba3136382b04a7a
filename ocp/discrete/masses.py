"""Nodal weights of regions: the lumped masses in which norms and multipliers are measured."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from .. import upstream
from ..declaration.elements import (
    degree_of,
    is_bounded_by_nodes,
    is_mixed,
    is_nodal,
    lives_on_facets,
)
from ..declaration.expressions import is_real
from ..linalg.algebra.vectors import Array, Ranks
from ..upstream import Space
from .fields import read, scalar_space, size, standalone

# The weights belong to the space, so the user's global choice of quadrature does not apply.
OWN_RULE = {"quadrature_degree": "auto", "quadrature_rule": "auto"}
OFF_FACET = 1e-13  # a smaller weight, over the largest, is rounding at a node off the facets


def integral(integrand: ufl.classes.Expr, measure: ufl.Measure) -> ufl.Form:
    interior = measure.integral_type().startswith("interior")
    return (ufl.avg(integrand) if interior else integrand) * measure


def nodal_weights(space: Space, measures: Sequence[ufl.Measure]) -> Array:
    """Weights that are positive exactly at the nodes of the region, and sum to its size.

    Up to degree 1 they are the integrals of the basis functions. Where those can vanish or be
    negative, the diagonal of the mass matrix is scaled to the region's size. For an element that
    is not nodal, they are that diagonal itself.
    """
    if is_mixed(space):
        return np.concatenate([nodal_weights(part, measures) for part in space])
    if is_real(space):
        return np.ones(size(space))
    own = scalar_space(standalone(space))
    total = np.zeros(size(own))
    for given in measures:
        if given.integral_type() != "cell" or not lives_on_facets(own.ufl_element()):
            measure = ufl.Measure(given.integral_type(), space.mesh(), given.subdomain_id())
            total += _weights(own, measure)
    return np.repeat(total, space.block_size)


def _weights(space: Space, measure: ufl.Measure) -> Array:
    ranks = Ranks(space.comm)
    element = space.ufl_element()
    cells = measure.integral_type() == "cell"
    if not is_nodal(space):
        weights = _mass_diagonal(space, measure)
    else:
        form = integral(fd.TestFunction(space), measure)
        weights = read(upstream.assemble(form, form_compiler_parameters=OWN_RULE))
        if not (is_bounded_by_nodes(element) or (cells and degree_of(element) == 1)):
            diagonal = _mass_diagonal(space, measure)
            weights = ranks.sum(weights) / (ranks.sum(diagonal) or 1) * diagonal
    if not cells:
        weights[weights < OFF_FACET * ranks.max(weights)] = 0
    return weights


def _mass_diagonal(space: Space, measure: ufl.Measure) -> Array:
    form = integral(ufl.inner(fd.TrialFunction(space), fd.TestFunction(space)), measure)
    if measure.integral_type().startswith("interior") and upstream.is_discontinuous(space):
        matrix = upstream.assemble(
            form, form_compiler_parameters=OWN_RULE
        )  # Firedrake has no other way
        return matrix.petscmat.getDiagonal().array_r.copy()
    return read(upstream.assemble(form, diagonal=True, form_compiler_parameters=OWN_RULE))
