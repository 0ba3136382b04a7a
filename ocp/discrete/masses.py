"""Nodal weights of regions: the lumped masses in which norms and multipliers are measured."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..declaration.expressions import is_lagrange, is_real
from ..linalg.algebra.vectors import Array, Ranks
from .fields import read, scalar_space, size, standalone


def integral(integrand: Any, measure: ufl.Measure) -> ufl.Form:
    interior = measure.integral_type().startswith("interior")
    return (ufl.avg(integrand) if interior else integrand) * measure


def nodal_weights(space: Any, measures: Sequence[ufl.Measure]) -> Array:
    """Weights that are positive exactly at the nodes of the region, and sum to its size.

    Up to degree 1 they are the integrals of the basis functions. Those can vanish above it,
    so there the diagonal of the mass matrix is scaled to the region's size.
    """
    if len(space) > 1:
        return np.concatenate([nodal_weights(part, measures) for part in space])
    if is_real(space):
        return np.ones(size(space))
    ranks, lagrange = Ranks(space.comm), is_lagrange(space)
    own = scalar_space(standalone(space)) if lagrange else standalone(space)
    v, w = fd.TestFunction(own), fd.TrialFunction(own)
    total = np.zeros(size(own))
    for given in measures:
        measure = ufl.Measure(given.integral_type(), space.mesh(), given.subdomain_id())
        if lagrange:
            weights = read(fd.assemble(integral(v, measure)))
        if not lagrange or own.ufl_element().degree() > 1:
            diagonal = read(fd.assemble(integral(ufl.inner(w, v), measure), diagonal=True))
            factor = ranks.sum(weights) / (ranks.sum(diagonal) or 1) if lagrange else 1
            weights = factor * diagonal
        if measure.integral_type() != "cell":  # nodes off the facets pick up rounding errors
            weights[weights < 1e-13 * ranks.max(weights)] = 0
        total += weights
    return np.repeat(total, space.block_size) if lagrange else total
