"""L² errors of a result, against formulas or against a result on a finer mesh."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .declaration.elements import degree_of
from .declaration.expressions import is_real, mesh_of, number
from .declaration.measures import Region
from .discrete.cells import moved
from .discrete.masses import integral
from .discrete.time.trajectory import Trajectory
from .solution import Solution

EVERYWHERE: list[Region] = [("cell", "everywhere")]
TIMES_BETWEEN_MESHES = 8  # at least; each costs a search for points in the other mesh


def _square(
    ours: fd.Function, theirs: ufl.classes.Expr, regions: list[Region], finer: bool
) -> float:
    if is_real(ours):
        values = theirs.dat.data_ro if isinstance(theirs, fd.Function) else theirs
        if isinstance(values, ufl.classes.Expr):
            values = [number(values[i]) for i in np.ndindex(values.ufl_shape)]
        values = np.reshape(values, ours.dat.data_ro.shape) if np.size(values) > 1 else values
        return float(np.sum((ours.dat.data_ro - np.asarray(values, float)) ** 2))
    if finer and len(ours.subfunctions) > 1:
        pairs = zip(ours.subfunctions, theirs.subfunctions, strict=True)
        return sum(_square(*pair, regions, finer) for pair in pairs)
    if finer and mesh_of(ours) is not mesh_of(theirs):
        # A curved boundary's new points lie outside the coarse mesh, and are left out.
        ours = theirs.copy(deepcopy=True).interpolate(ours, allow_missing_dofs=True)
    mesh = mesh_of(ours)
    degree = 2 * degree_of(ours.ufl_element()) + 4
    square = ufl.inner(ours - theirs, ours - theirs)
    measures = [ufl.Measure(kind, mesh, tag)(degree=degree) for kind, tag in regions]
    return float(fd.assemble(sum(integral(square, measure) for measure in measures)))


def _square_in_time(
    ours: Trajectory | fd.Function, theirs: Any, regions: list[Region], finer: bool, t: fd.Constant
) -> float:
    """A sum over the steps; between two meshes, over only a few evenly spaced ones."""
    if not isinstance(ours, Trajectory):
        return _square(ours, theirs, regions, finer)
    steps = np.flatnonzero(ours.times > 0)
    if finer and mesh_of(ours) is not mesh_of(theirs):
        steps = steps[:: -max(len(steps) // TIMES_BETWEEN_MESHES, 1)]
    squares = []
    lengths = np.gradient(ours.times[steps]) if len(steps) > 1 else None
    for k in steps:
        t.assign(time := ours.times[k])
        squares.append(_square(ours[k], theirs.at(time) if finer else theirs, regions, finer))
    return float(ours.end * np.average(squares, weights=lengths))


def solution_errors(
    result: Solution, reference: Solution | dict[str, Any], t: fd.Constant | None = None
) -> dict[str, float]:
    """Each control's error is taken over the region where it acts. ``t`` is the formulas' time."""
    t = fd.Constant(0.0) if t is None else t
    finer = isinstance(reference, Solution)
    known = (
        reference
        if isinstance(reference, dict)
        else {k: getattr(reference, k) for k in ("state", "control", "objective")}
    )
    errors: dict[str, float] = {}
    for name in ("state", "control", "adjoint"):
        if name in known:
            ours = getattr(result, name)
            theirs = known[name]
            pairs = zip(ours, theirs, strict=True) if isinstance(ours, list) else [(ours, theirs)]
            regions = result._regions if name == "control" else [EVERYWHERE] * len(result._cases())
            # Formulas for the state hold on the moved mesh. Displacements are of the first one.
            still = result._shape is None or finer or name == "control"
            with nullcontext() if still else moved(result.controls[result._shape or 0]):
                squares = [
                    _square_in_time(a, b, r, finer, t)
                    for (a, b), r in zip(pairs, regions, strict=True)
                ]
            errors[name] = sum(squares) ** 0.5
    if "objective" in known:
        errors["J"] = abs(result.objective - float(known["objective"]))
    return errors
