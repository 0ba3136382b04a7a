"""Empty matrices for Firedrake to assemble into.

Firedrake finds a matrix's pattern by two passes over the mesh, which take seven times as long as
the assembly. Counting each node's neighbours is enough to reserve the room.
"""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from pyop2 import op2

from ..linalg.vectors import Array, Ranks
from ..model.expressions import is_real


def empty_matrix(ranks: Ranks, form: ufl.Form, lean: bool) -> Any:
    """A matrix for ``form`` that, if ``lean``, takes no zeros.

    The result is None, which leaves the task to Firedrake, unless the pattern is the cells'.
    """
    test, trial = spaces = [argument.function_space() for argument in form.arguments()]
    mesh = test.mesh()
    regions = {(i.integral_type(), i.subdomain_id()) for i in form.integrals()}
    if (
        any(len(space) > 1 or is_real(space) or space.boundary_set for space in spaces)
        or {trial.mesh(), *form.ufl_domains()} != {mesh}
        or mesh.extruded
        or ("cell", "everywhere") not in regions
        or not {kind for kind, _ in regions} <= {"cell", "exterior_facet"}
    ):
        return None
    sets = test.dof_dset, trial.dof_dset
    matrix = op2.Mat(op2.Sparsity(sets, [], block_sparse=False, diagonal_block=False))
    count = np.repeat(_neighbours(ranks, test, trial) * trial.block_size, test.block_size)
    room = [np.minimum(count, most) for most in (matrix.ncols, trial.dim() - matrix.ncols)]
    matrix.handle = mat = PETSc.Mat().createAIJ(
        matrix.handle.sizes, matrix.handle.getBlockSizes(), room, comm=ranks.comm
    )
    mat.setLGMap(*(dofs.lgmap for dofs in sets))
    mat.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, lean)
    return fd.matrix.Matrix(form, matrix)


def _neighbours(ranks: Ranks, test: Any, trial: Any) -> Array:
    """How many nodes share a cell with each own node. Where ranks meet, some count twice."""
    cells = int(test.mesh().cell_set.size)
    maps = [space.cell_node_list[:cells] for space in (test, trial)]
    sizes = [nodes.shape[1] for nodes in maps]
    sizes += [int(space.node_set.total_size) for space in (test, trial)]
    count = np.empty(sizes[2], PETSc.IntType)
    ranks.native("count_neighbours", cells, *sizes, *maps, count)
    shared = op2.Dat(test.node_set, count, PETSc.IntType)
    shared.local_to_global_begin(op2.INC), shared.local_to_global_end(op2.INC)
    return np.array(shared.data_ro)
