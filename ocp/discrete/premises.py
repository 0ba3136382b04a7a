"""What a ``Model`` takes for fixed. If any of it changes between solves, a new one is built."""

from __future__ import annotations

from ..declaration.boundary import value_of
from ..declaration.expressions import depends
from ..declaration.statement import Statement
from .assembly import checksum
from .nullspaces import null_functions
from .quadrature import compiler_parameters


def premises(problem: Statement) -> list[object]:
    """The geometry, the null spaces, the global parameters and the controlled boundary values."""
    arrays = [problem.mesh.coordinates, *null_functions(problem)]
    meshes = (*problem.smooth_cost.ufl_domains(), *problem.final_form.ufl_domains())
    arrays += [mesh.coordinates for mesh in meshes if mesh is not problem.mesh]
    values = [value_of(bc) for bc in problem.bcs]
    return [
        compiler_parameters(),
        *map(checksum, arrays),
        *(value if depends(value, problem.controls) else None for value in values),
    ]
