"""Measures: vertex quadrature, and the regions that tags name."""

from __future__ import annotations

from collections.abc import Collection
from functools import reduce
from numbers import Integral
from operator import add
from typing import Any, TypeAlias

import firedrake as fd
import ufl
from ufl.measure import MeasureSum

from .. import upstream
from ..errors import ProblemError
from .names import names_of
from .overlaps import disjoint_tags, part_tags

Measures: TypeAlias = ufl.Measure | MeasureSum
Region = tuple[str, Any]  # an integral type and a tag

# The measures of a plain and of an extruded mesh, by integral type.
PLAIN = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
EXTRUDED = {
    "cell": "dx",
    "exterior_facet_vert": "ds_v",
    "exterior_facet_bottom": "ds_b",
    "exterior_facet_top": "ds_t",
    "interior_facet_vert": "dS_v",
    "interior_facet_horiz": "dS_h",
}
# These run over the base mesh's cells, and so take the cells' tags.
OVER_CELLS = ("cell", "exterior_facet_bottom", "exterior_facet_top", "interior_facet_horiz")


def lumped(measure: Measures) -> Measures:
    """``measure`` with vertex quadrature, which makes the P1 mass matrix diagonal."""
    if not isinstance(measure, Measures):
        raise ProblemError(f"lumped takes a measure such as dx or ds(1), not {measure!r}")
    return reduce(add, (part(scheme="KMV", degree=1) for part in upstream.measures_in(measure)))


def whole(mesh: fd.MeshGeometry, prefix: str) -> list[Region]:
    """The mesh's regions whose integral type starts so: ``"exterior"`` gives its boundary."""
    types = EXTRUDED if mesh.extruded else PLAIN
    return [(kind, "everywhere") for kind in types if kind.startswith(prefix)]


def measures_on(mesh: fd.MeshGeometry, regions: Collection[Region]) -> list[ufl.Measure]:
    return [ufl.Measure(kind, mesh, tag) for kind, tag in regions]


def resolve_tag(mesh: fd.MeshGeometry, kind: str, tag: Any, argument: str) -> Any:
    """The number for a tag or a name, which must exist among the mesh's cells or facets."""
    if isinstance(tag, tuple | list):
        return tuple(resolve_tag(mesh, kind, part, argument) for part in tag)
    if tag in ("everywhere", "otherwise", "on_boundary", "top", "bottom") and (
        (kind, tag) not in names_of(mesh) and (tag not in ("top", "bottom") or mesh.extruded)
    ):
        return tag
    names = names_of(mesh)
    present = upstream.tags_present(mesh, kind)
    number = tag if isinstance(tag, Integral) else names.get((kind, tag))
    if number in present:
        return number
    named = {value: f" ({name!r})" for (of, name), value in names.items() if of == kind}
    listed = sorted(set(present) - part_tags(mesh, kind))
    valid = ", ".join(f"{value}{named.get(value, '')}" for value in listed)
    remedy = f"the valid ones are {valid}" if present else f"it has no {kind} tags at all"
    if isinstance(tag, str) and not names:
        remedy += ". Names need a mesh from ocp.read_mesh"
    raise ProblemError(f"{argument}: the mesh has no {kind} tag {tag!r}; {remedy}")


def _resolved(mesh: fd.MeshGeometry, term: ufl.Measure | ufl.Integral, argument: str) -> Region:
    integral_type = term.integral_type()
    tag = term.subdomain_id()
    valid = EXTRUDED if mesh.extruded else PLAIN
    if integral_type not in valid:
        raise ProblemError(
            f"{argument}: the measure {(PLAIN | EXTRUDED).get(integral_type, integral_type)} does "
            f"not exist on {'an extruded' if mesh.extruded else 'this'} mesh; use one of "
            + ", ".join(valid.values())
        )
    if term.subdomain_data() is not None:
        raise ProblemError(
            f"{argument}: subdomain_data is not supported; tag the cells with RelabeledMesh, or "
            "multiply by an indicator Function"
        )
    kind = "cell" if integral_type in OVER_CELLS else "facet"
    tag = resolve_tag(mesh, kind, tag, argument)
    if tag in ("on_boundary", "top", "bottom"):
        raise ProblemError(
            f"{argument}: {tag!r} is a place for a DirichletBC; as a measure use one of "
            + ", ".join(valid.values())
        )
    return integral_type, tag


def _tags(tag: Any) -> tuple[Any, ...]:
    return tag if isinstance(tag, tuple) else (tag,)


def _disjoint(mesh: fd.MeshGeometry, region: Region) -> Any:
    """The region's tag, or if groups overlap the tags of its parts, each of them once."""
    integral_type, tags = region
    if isinstance(tags, str):
        return tags
    kind = "cell" if integral_type in OVER_CELLS else "facet"
    parts = tuple(dict.fromkeys(p for tag in _tags(tags) for p in disjoint_tags(mesh, kind, tag)))
    return tags if parts == _tags(tags) else parts


def _check_facets(mesh: fd.MeshGeometry, regions: list[Region], argument: str) -> None:
    """Each facet tag must mark facets of a kind over which something integrates with it."""
    types: dict[int, list[str]] = {}
    for integral_type, tags in dict.fromkeys(regions):
        for tag in _tags(tags):
            if integral_type not in OVER_CELLS and not isinstance(tag, str):
                types.setdefault(tag, []).append(integral_type)
    for tag, used in types.items():
        if not any(upstream.region_size(mesh, integral_type, tag) for integral_type in used):
            name = (PLAIN | EXTRUDED)[used[0]]
            marked, other = ("interior", "dS") if name[1] == "s" else ("boundary", "ds")
            raise ProblemError(
                f"{argument}: {name}({tag}) is an empty region, since the tag marks only {marked} "
                f"facets; use {other}{name[2:]}({tag})"
            )


def resolve_form(form: ufl.Form, argument: str) -> ufl.Form:
    """``form`` with names replaced by tag numbers, all of them checked."""
    integrals = []
    regions: dict[fd.MeshGeometry, list[Region]] = {}
    for integral in form.integrals():
        mesh = integral.ufl_domain()
        region = _resolved(mesh, integral, argument)
        tag = _disjoint(mesh, region)
        regions.setdefault(mesh, []).append(region)
        same = tag == integral.subdomain_id()
        integrals.append(integral if same else integral.reconstruct(subdomain_id=tag))
    for mesh, own in regions.items():
        _check_facets(mesh, own, argument)
    same = all(a is b for a, b in zip(integrals, form.integrals(), strict=True))
    return form if same else ufl.Form(integrals)


def check_region(where: Measures | None, argument: str) -> None:
    if where is not None and not isinstance(where, Measures):
        raise ProblemError(f"{argument}: where must be a measure such as dx(3) or ds(1): {where!r}")


def resolve_region(
    mesh: fd.MeshGeometry, where: Measures | None, argument: str
) -> list[ufl.Measure]:
    """The measures on ``mesh`` that make up ``where``, one for each tag."""
    terms = upstream.measures_in(ufl.dx if where is None else where)
    regions = [_resolved(mesh, term, argument) for term in terms]
    _check_facets(mesh, regions, argument)
    return [
        ufl.Measure(region[0], mesh, tag, term.metadata())
        for term, region in zip(terms, regions, strict=True)
        for tag in _tags(_disjoint(mesh, region))
    ]
