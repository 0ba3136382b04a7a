"""Where a control acts, and so which of its nodes are unknowns."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl

from .. import upstream
from ..declaration.elements import degree_of
from ..declaration.expressions import depends, direct_nodes, is_lagrange, is_real, mesh_of, nodes
from ..declaration.measures import Region, measures_on, whole
from ..declaration.statement import Statement
from ..errors import ProblemError
from ..linalg.algebra.vectors import Array, Ranks
from . import forms
from .fields import read, restricted_entries, size, spans, standalone, write
from .masses import nodal_weights

UNSEEN = 1e-11  # a smaller derivative, over the largest, is rounding


def support(
    problem: Statement, control: fd.Function, lifted: Array, interpolated: Array
) -> tuple[Array, list[Region]]:
    """The control's lumped mass, which is zero at nodes that nothing touches, and its regions.

    The mass is that of the cells where the control appears; failing that, of the facets.
    ``lifted`` marks the entries that move a boundary value, and ``interpolated`` those that
    ``interpolate(...)`` reads.
    """
    mesh = mesh_of(control)
    space = control.function_space()
    ranks = Ranks(problem.mesh.comm)
    integrals = _integrals_with(problem, control)
    found = dict.fromkeys(_region(integral, mesh) for integral in integrals)
    regions = [r for r in found if r[1] == "everywhere" or (r[0], "everywhere") not in found]
    cells = [region for region in regions if region[0] == "cell"]
    mass = nodal_weights(space, measures_on(mesh, cells))
    if facets := [region for region in regions if region not in cells]:
        on_facets = nodal_weights(space, measures_on(mesh, facets))
        if not set(whole(mesh, "interior")) <= set(facets):
            _check_determined(control, (mass == 0) & (on_facets > 0))
        mass = np.where(mass > 0, mass, on_facets)
        lifted = lifted | _differentiated_on_facets(integrals, control, mass == 0)
    if ranks.any(missing := interpolated & (mass == 0)):
        cells = whole(mesh, "cell")
        mass = np.where(missing, nodal_weights(space, measures_on(mesh, cells)), mass)
    for kind in ("exterior", "cell", "interior"):
        if ranks.any(missing := lifted & (mass == 0)):
            weights = nodal_weights(space, measures_on(mesh, whole(mesh, kind)))
            mass = np.where(missing, weights, mass)
    mass[restricted_entries(space)] = 0
    if not ranks.any(mass):
        raise ProblemError(
            f"control: {control.name()} appears only in an empty region, or in a boundary "
            "condition that a later one overrides; check the measures and tags"
        )
    return mass, cells or regions or whole(mesh, "exterior")


def _check_determined(control: fd.Function, only_on_facets: Array) -> None:
    """The nodes of a default DG element are inside the cell, so a facet sees too few values."""
    space = control.function_space()
    for part, span in zip(space, spans(space), strict=True):
        element = part.ufl_element()
        inside = is_lagrange(part) and degree_of(element) > 0 and element.variant() != "equispaced"
        if (
            inside
            and upstream.is_discontinuous(part)
            and Ranks(space.comm).any(only_on_facets[span])
        ):
            raise ProblemError(
                f"control: {control.name()} appears only on facets, which do not determine the "
                'nodes inside DG cells; use variant="equispaced", or a CG or DGT space'
            )


def _integrals_with(problem: Statement, control: fd.Function) -> list[ufl.Integral]:
    """Those that hold the control or its rate, other than inside ``interpolate(...)``."""
    found = problem.integrals()
    if depends(problem.initial, [control]):
        found += (ufl.inner(problem.initial, problem.initial) * ufl.dx(problem.mesh)).integrals()
    if any(prior.control is control for prior in problem.objective.priors):
        found += (ufl.inner(control, control) * ufl.dx(mesh_of(control))).integrals()
    own = {control, *(f for f in problem.placeholders if f.stands_for[0] is control)}
    return [i for i in found if not own.isdisjoint(direct_nodes(i.integrand()))]


def _region(integral: ufl.Integral, mesh: fd.MeshGeometry) -> Region:
    """An integral over a related mesh has no tags on this one, and may reach all its cells."""
    if integral.ufl_domain() is not mesh:
        return "cell", "everywhere"
    return integral.integral_type(), integral.subdomain_id()


def _differentiated_on_facets(
    integrals: list[ufl.Integral], control: fd.Function, candidates: Array
) -> Array:
    """Which ``candidates`` a derivative on a facet sees, as a normal one does from inside.

    Each such integral is differentiated where the control and the test function are random.
    """
    ranks = Ranks(control.comm)
    seen = np.zeros(candidates.size, bool)
    if is_real(control) or not ranks.any(candidates):
        return seen
    for integral in integrals:
        derivatives = [
            n for n in nodes(integral.integrand()) if isinstance(n, ufl.classes.Derivative)
        ]
        if integral.integral_type() == "cell" or not any(
            depends(n, [control]) for n in derivatives
        ):
            continue
        form = ufl.Form([integral])
        random = {}
        for old in (*form.arguments(), *form.coefficients()):
            space = standalone(old.function_space())
            random[old] = write(fd.Function(space), ranks.random(size(space)))
        gradient = forms.derivative(ufl.replace(form, random), random[control])
        if not gradient.empty():
            sizes = np.nan_to_num(np.abs(read(upstream.assemble(gradient))))
            seen |= sizes > UNSEEN * ranks.max(sizes)
    return seen & candidates
