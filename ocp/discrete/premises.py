"""What a ``Model`` takes for fixed. If any of it changes between solves, a new one is built."""

from __future__ import annotations

from typing import Any

import firedrake as fd

from ..declaration.boundary import value_of
from ..declaration.data import Holder, is_listed
from ..declaration.expressions import depends, mesh_of, nodes
from ..declaration.quadrature import compiler_parameters
from ..declaration.statement import Statement
from ..upstream import parent_of_points
from .assembly import checksum
from .nullspaces import null_functions


def premises(problem: Statement) -> list[object]:
    """The geometry, null spaces, global parameters, columns and controlled boundary values."""
    meshes = dict.fromkeys(map(mesh_of, problem.unknowns))
    for integral in problem.integrals():
        functions = (n for n in nodes(integral.integrand()) if isinstance(n, fd.Function))
        meshes |= dict.fromkeys([integral.ufl_domain(), *map(mesh_of, functions)])
    arrays = [*(mesh.coordinates for mesh in meshes), *null_functions(problem)]
    arrays += [mesh.reference_coordinates for mesh in meshes if parent_of_points(mesh) is not None]
    values = [value_of(bc) for bc in problem.bcs]
    return [
        compiler_parameters(),
        *map(checksum, arrays),
        *(value if depends(value, problem.controls) else None for value in values),
        [id(holder) for holder in problem.holders],
        [id(holder) for holder in problem.changing_data],
        problem.cases and problem.cases.shares.tolist(),
    ]


def data_checksums(problem: Statement) -> list[object]:
    """Numbers that stay the same for as long as all of the problem's data do."""
    lists = [own.data or {} for own in (problem.time, problem.cases) if own]
    listed = [values for data in lists for values in data.values()]
    values = [value_of(bc) for bc in problem.bcs]
    return [*map(checksum, problem.data()), *values, *map(_fingerprint, listed)]


def _fingerprint(value: Any) -> object:
    if isinstance(value, Holder):
        return checksum(value)
    return list(map(_fingerprint, value)) if is_listed(value) else float(value)
