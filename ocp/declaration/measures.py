"""Measures: vertex quadrature, and the tags that they name."""

from __future__ import annotations

from functools import reduce
from numbers import Integral
from operator import add
from typing import Any

import ufl
from ufl.measure import MeasureSum

from ..errors import ProblemError
from .names import names_of

Region = tuple[str, int | str | tuple[int, ...]]  # an integral type and a tag


def lumped(measure: Any) -> Any:
    """``measure`` with vertex quadrature, which makes the P1 mass matrix diagonal."""
    if isinstance(measure, MeasureSum):
        return reduce(add, (lumped(part) for part in measure._measures))
    if not isinstance(measure, ufl.Measure):
        raise ProblemError(f"lumped takes a measure such as dx or ds(1), not {measure!r}")
    return measure(scheme="KMV", degree=1)


def _present(mesh: Any, kind: str) -> list[int]:
    label = "Cell Sets" if kind == "cell" else "Face Sets"
    found = mesh.topology_dm.getLabelIdIS(label).indices.tolist()
    return sorted(set(mesh.comm.allreduce(found)))


def resolve_tag(mesh: Any, kind: str, tag: Any, argument: str) -> Any:
    """The number for a tag or a name, which must exist among the mesh's cells or facets."""
    if isinstance(tag, tuple | list):
        return tuple(resolve_tag(mesh, kind, part, argument) for part in tag)
    if tag in ("everywhere", "otherwise", "on_boundary", "top", "bottom") and (
        (kind, tag) not in names_of(mesh) and (tag not in ("top", "bottom") or mesh.extruded)
    ):
        return tag
    names, present = names_of(mesh), _present(mesh, kind)
    number = tag if isinstance(tag, Integral) else names.get((kind, tag))
    if number in present:
        return number
    named = {value: f" ({name!r})" for (of, name), value in names.items() if of == kind}
    valid = ", ".join(f"{value}{named.get(value, '')}" for value in present)
    remedy = f"the valid ones are {valid}" if present else f"it has no {kind} tags at all"
    if isinstance(tag, str) and not names:
        remedy += ". Names need a mesh from ocp.read_mesh"
    raise ProblemError(f"{argument}: the mesh has no {kind} tag {tag!r}; {remedy}")


def _kind(integral_type: str) -> str:
    return "cell" if integral_type == "cell" else "facet"


def resolve_form(form: ufl.Form, argument: str) -> ufl.Form:
    """``form`` with names replaced by tag numbers, all of them checked."""
    integrals = []
    for integral in form.integrals():
        tag, kind = integral.subdomain_id(), _kind(integral.integral_type())
        number = resolve_tag(integral.ufl_domain(), kind, tag, argument)
        integrals.append(integral if number == tag else integral.reconstruct(subdomain_id=number))
    same = all(a is b for a, b in zip(integrals, form.integrals(), strict=True))
    return form if same else ufl.Form(integrals)


def check_region(where: Any, argument: str) -> None:
    if where is not None and not isinstance(where, ufl.Measure | MeasureSum):
        raise ProblemError(f"{argument}: where must be a measure such as dx(3) or ds(1): {where!r}")


def resolve_region(mesh: Any, where: Any, argument: str) -> list[ufl.Measure]:
    """The measures on ``mesh`` that make up ``where``, one for each tag."""
    if isinstance(where, MeasureSum):
        return [m for part in where._measures for m in resolve_region(mesh, part, argument)]
    where = ufl.dx if where is None else where
    found = resolve_tag(mesh, _kind(where.integral_type()), where.subdomain_id(), argument)
    return [
        ufl.Measure(where.integral_type(), mesh, tag, where.metadata())
        for tag in (found if isinstance(found, tuple) else [found])
    ]
