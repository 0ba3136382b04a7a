"""The lower and upper values of ``Bounds``, point by point."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..declaration.constraints import Bound, Bounds
from ..declaration.elements import lives_on_facets
from ..declaration.measures import measures_on, resolve_region, whole
from ..declaration.statement import Statement
from ..errors import ProblemError
from ..linalg.algebra.vectors import Array, Ranks
from ..upstream import Space
from .fields import nodal_values, place, subspace
from .masses import nodal_weights

Place = Callable[[Array], str]  # words for where an array is largest
CROSSING = 1e-13  # by how much of their terms rounding may make two values cross


def bounded_space(problem: Statement, constraint: Bounds) -> Space:
    """The space of the entries that ``constraint`` bounds, if it bounds an unknown's own."""
    root, path = problem.bounded(constraint) or (constraint.function, ())
    return subspace(root.function_space(), path)


def region_weights(problem: Statement, constraint: Bounds, space: Space) -> Array:
    mesh = problem.mesh_for(constraint)
    measures = resolve_region(mesh, constraint.where, str(constraint))
    weights = nodal_weights(space, measures)
    if constraint.where is None and lives_on_facets(space.ufl_element()):
        facets = measures_on(mesh, whole(mesh, "exterior") + whole(mesh, "interior"))
        weights = np.where(weights > 0, weights, nodal_weights(space, facets))
    if not Ranks(space.comm).any(weights):
        raise ProblemError(f"{constraint}: where is an empty region; check its measure and tag")
    return weights


def checked_interval(constraint: Bounds, space: Space, region: Array) -> tuple[Array, Array]:
    """A constraint's bounds at the nodes of ``space``, infinite outside ``region``."""
    values = partial(nodal_values, space=space)
    return interval_at(constraint, Ranks(space.comm), values, region, partial(place, space))


def interval_at(
    constraint: Bounds,
    ranks: Ranks,
    evaluate: Callable[[Bound], Array],
    region: Array,
    where: Place,
) -> tuple[Array, Array]:
    sides = []
    for side, default in (("lower", -np.inf), ("upper", np.inf)):
        bound = getattr(constraint, side)
        values = np.where(region, default if bound is None else evaluate(bound), default)
        if ranks.any(bad := np.isnan(values) | (values == -default)):
            raise ProblemError(
                f"{constraint}: {side} is NaN or {-default} {where(bad)}; "
                f"make it a number there, or {default} for no bound"
            )
        sides.append(values)
    check_order(sides[0], sides[1], ranks, where, str(constraint))
    return sides[0], sides[1]


def terms_of(ranks: Ranks, first: Array, second: Array) -> float:
    """The size of the numbers from which two fields that are compared were computed.

    Their largest entry stands for it, but not one whose rounding would exceed all of the other
    field: such a bound only means that there is none.
    """
    sizes = [np.abs(own[np.isfinite(own)]) for own in (first, second)]
    smaller, larger = sorted(max(ranks.max(own), 0.0) for own in sizes)
    return smaller if 0 < smaller < CROSSING * larger else larger


def check_order(lower: Array, upper: Array, ranks: Ranks, where: Place, name: str) -> None:
    """Bounds may cross by rounding only, and are then made equal in place."""
    crossing = np.maximum(lower - upper, 0)
    if ranks.any(crossing):
        if ranks.max(crossing) > CROSSING * terms_of(ranks, lower, upper):
            raise ProblemError(
                f"{name}: lower exceeds upper by {ranks.max(crossing):.3g} {where(crossing)}; "
                "the bounds are crossed, so make lower ≤ upper"
            )
        np.minimum(lower, upper, out=lower)
