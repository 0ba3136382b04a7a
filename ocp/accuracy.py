"""L² errors of a result, against formulas or against a result on a finer mesh."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .declaration.elements import degree_of
from .declaration.expressions import is_real, mesh_of
from .declaration.measures import Region
from .discrete.masses import integral
from .solution import Solution

EVERYWHERE: list[Region] = [("cell", "everywhere")]


def _square(
    ours: fd.Function, theirs: ufl.classes.Expr, regions: list[Region], finer: bool
) -> float:
    if is_real(ours):
        values = theirs.dat.data_ro if isinstance(theirs, fd.Function) else theirs
        values = values.values() if isinstance(values, fd.Constant) else values
        return float(np.sum((ours.dat.data_ro - np.asarray(values, float)) ** 2))
    if finer and len(ours.subfunctions) > 1:
        pairs = zip(ours.subfunctions, theirs.subfunctions, strict=True)
        return sum(_square(*pair, regions, finer) for pair in pairs)
    if finer:  # a curved boundary's new points lie outside the coarse mesh, and are left out
        ours = theirs.copy(deepcopy=True).interpolate(ours, allow_missing_dofs=True)
    mesh, degree = mesh_of(ours), 2 * degree_of(ours.ufl_element()) + 4
    square = ufl.inner(ours - theirs, ours - theirs)
    measures = [ufl.Measure(kind, mesh, tag)(degree=degree) for kind, tag in regions]
    return float(fd.assemble(sum(integral(square, measure) for measure in measures)))


def solution_errors(result: Solution, reference: Solution | dict[str, Any]) -> dict[str, float]:
    """Each control's error is taken over the region where it acts."""
    finer = isinstance(reference, Solution)
    known = (
        reference
        if isinstance(reference, dict)
        else {k: getattr(reference, k) for k in ("state", "control", "objective")}
    )
    errors: dict[str, float] = {}
    for name in ("state", "control", "adjoint"):
        if name in known:
            ours, theirs = getattr(result, name), known[name]
            pairs = zip(ours, theirs, strict=True) if isinstance(ours, list) else [(ours, theirs)]
            regions = result._regions if name == "control" else [EVERYWHERE]
            errors[name] = (
                sum(_square(*p, r, finer) for p, r in zip(pairs, regions, strict=True)) ** 0.5
            )
    if "objective" in known:
        errors["J"] = abs(result.objective - float(known["objective"]))
    return errors
