"""The picture of a result: which panels it has."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..declaration.expressions import is_lagrange, is_real, mesh_of
from ..discrete.fields import read, scalar_space, standalone, write
from ..discrete.masses import nodal_weights
from ..linalg.algebra.vectors import Array, Ranks
from ..solution import Solution
from . import panels
from .files import PathLike
from .sampling import Sampler, drawable

Panel = tuple[str, Callable[[Any], None]]


def _support(sampler: Sampler, control: Any, regions: list[Any]) -> tuple[Array | None, bool]:
    """The corners at which a control acts, unless that is everywhere, and if only on facets."""
    space = standalone(control.subfunctions[0].function_space())
    if is_real(control) or ["cell", "everywhere"] in map(list, regions) or not is_lagrange(space):
        return None, False
    facets = regions[0][0] != "cell"
    space = scalar_space(space) if facets else fd.FunctionSpace(sampler.mesh, "DG", 0)
    weights = nodal_weights(space, [ufl.Measure(kind, sampler.mesh, tag) for kind, tag in regions])
    return sampler.values(write(fd.Function(space), 1.0 * (weights > 0)))[..., 0] > 0.999, facets


def _fields(
    sampler: Sampler, title: str, function: Any, support: Any = (None, False)
) -> list[Panel]:
    parts = function.subfunctions
    return [
        (
            f"{title} [{number}]" if len(parts) > 1 else title,
            partial(
                panels.field,
                points=sampler.points,
                values=sampler.values(drawable(part)),
                support=support,
                signed=title.startswith("multiplier"),
            ),
        )
        for number, part in enumerate(parts)
    ]


def _active(sampler: Sampler, multiplier: Any) -> Array:
    """−1 and 1 at the corners where the lower and upper bound's multiplier is not negligible."""
    function = drawable(multiplier)
    values = read(function)
    signs = np.sign(values) * (np.abs(values) > 1e-6 * Ranks(sampler.comm).max(np.abs(values)))
    corners = sampler.values(write(fd.Function(function.function_space()), signs))
    return np.take_along_axis(corners, np.abs(corners).argmax(axis=2)[..., None], 2)[..., 0]


def plot_result(result: Solution, path: PathLike | None) -> Any:
    sampler = Sampler(mesh_of(result.state))
    supports = [
        _support(sampler, *pair) for pair in zip(result.controls, result._regions, strict=True)
    ]

    def titled(role: str, function: Any) -> str:
        name = function.name()
        return role if name.startswith("function_") or name == role else f"{role} {name}"

    found = _fields(sampler, titled("state", result.state), result.state)
    parameters = [control for control in result.controls if is_real(control)]
    for control, support in zip(result.controls, supports, strict=True):
        if not is_real(control):
            found += _fields(sampler, titled("control", control), control, support)
    if parameters:
        names = [f"{u.name()}{list(i) or ''}" for u in parameters for i in np.ndindex(u.ufl_shape)]
        values = np.concatenate([u.dat.data_ro.ravel() for u in parameters])
        found.append(("parameters", partial(panels.bars, names=names, values=values)))
    found += _fields(sampler, "adjoint", result.adjoint)
    for multiplier in result._multipliers:
        if isinstance(multiplier.net, fd.Function) and not is_real(multiplier.net):
            support = (None, False) if multiplier.control is None else supports[multiplier.control]
            draw = partial(
                panels.active,
                points=sampler.points,
                signs=_active(sampler, multiplier.net),
                support=support,
            )
            found.append((f"active set of {multiplier.name}", draw))
            found += _fields(sampler, f"multiplier of {multiplier.name}", multiplier.net, support)
    found.append(("KKT residuals", partial(panels.history, rows=result.history)))
    note = "" if sampler.height is None else f"cut at $x_3$ = {sampler.height:.3g}"
    return panels.figure(sampler.comm, found, path, note)
