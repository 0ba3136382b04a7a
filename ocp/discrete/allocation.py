"""Empty matrices for Firedrake to assemble into.

Firedrake finds a matrix's pattern by two passes over the mesh, which take seven times as long as
the assembly. Counting each node's neighbours is enough to reserve the room.
"""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from .. import upstream
from ..declaration.elements import is_mixed
from ..declaration.expressions import is_real
from ..linalg.algebra.vectors import Array, Ranks
from ..upstream import Space
from .fields import size


def empty_matrix(ranks: Ranks, form: ufl.Form, drops_zeros: bool) -> fd.matrix.Matrix | None:
    """A matrix for ``form``, which with ``drops_zeros`` stores none.

    The result is None, which leaves the task to Firedrake, unless the pattern is the cells'.
    """
    test, trial = spaces = [argument.function_space() for argument in form.arguments()]
    mesh = test.mesh()
    regions = {(i.integral_type(), i.subdomain_id()) for i in form.integrals()}
    if (
        any(is_mixed(space) or is_real(space) for space in spaces)
        or {trial.mesh(), *form.ufl_domains()} != {mesh}
        or mesh.extruded
        or ("cell", "everywhere") not in regions
        or not {kind for kind, _ in regions} <= {"cell", "exterior_facet"}
    ):
        return None
    rows, columns = map(size, spaces)
    count = np.repeat(_neighbours(ranks, test, trial) * trial.block_size, test.block_size)
    room = [np.minimum(count, int(most)) for most in (columns, trial.dim() - columns)]
    mat = PETSc.Mat().createAIJ(
        ((rows, None), (columns, None)), (test.block_size, trial.block_size), room, comm=ranks.comm
    )
    mat.setLGMap(test.dof_dset.lgmap, trial.dof_dset.lgmap)
    mat.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, drops_zeros)
    # PETSc sets this only on ranks that reserve room, and assembly hangs if the ranks disagree.
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    return upstream.adopted(form, mat)


def _neighbours(ranks: Ranks, test: Space, trial: Space) -> Array:
    """How many nodes share a cell with each own node. Where ranks meet, some count twice."""
    cells = int(test.mesh().cell_set.size)
    maps = [space.cell_node_list[:cells] for space in (test, trial)]
    sizes = [nodes.shape[1] for nodes in maps]
    sizes += [int(space.node_set.total_size) for space in (test, trial)]
    count = np.empty(sizes[2], PETSc.IntType)
    ranks.native("count_neighbours", cells, *sizes, *maps, count)
    return upstream.summed_over_ranks(test, count)
