"""Prolongation and injection between the levels of a mesh hierarchy.

The matrices come from the refinement's topology alone. They are therefore right on curved and
graded meshes, whose levels are not nested in space, and cost far less than locating points.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import repeat

import firedrake as fd
import numpy as np
import scipy.sparse
from finat.ufl import FiniteElementBase
from petsc4py import PETSc

from .. import upstream
from ..declaration.expressions import is_lagrange, is_real
from ..linalg.algebra.matrices import Diagonal, Matrix, Sparse, stack
from ..linalg.algebra.vectors import Array, Ranks
from ..upstream import Space
from .fields import scalar_space, size, spans, standalone


def coarser(mesh: fd.MeshGeometry) -> fd.MeshGeometry | None:
    """The mesh that was refined to give ``mesh``, or None."""
    hierarchy, level = upstream.hierarchy_of(mesh)
    if hierarchy is None or mesh.extruded or hierarchy.fine_to_coarse_points.get(level) is None:
        return None
    return upstream.unrefined(mesh)


def prolongations(space: Space) -> Iterator[Sparse]:
    """The prolongations into ``space`` and each coarser space, as far as they exist."""
    while (mesh := coarser(space.mesh())) is not None and (matrix := prolongation(space)):
        yield matrix
        space = fd.FunctionSpace(mesh, space.ufl_element())


def joint_prolongations(spaces: Sequence[Space]) -> Iterator[Matrix]:
    """The prolongations of several spaces together, as far as all have them."""
    parts = [part for space in spaces for part in space]
    ranks = Ranks(spaces[0].comm)
    each = [
        repeat(Diagonal(ranks, np.ones(size(part)))) if is_real(part) else prolongations(part)
        for part in parts
    ]
    for blocks in zip(*each, strict=False):
        yield stack(
            [
                [
                    a if i == j else Matrix(ranks, (a.shape[0], b.shape[1]))
                    for j, b in enumerate(blocks)
                ]
                for i, a in enumerate(blocks)
            ]
        )


def prolongation(space: Space) -> Sparse | None:
    """The interpolation into one Lagrange space from the next coarser mesh, if there is one."""
    cache = upstream.mesh_cache(space.mesh(), "prolongation")
    key = space.ufl_element()
    if key not in cache:
        if not (is_lagrange(space) and coarser(space.mesh())):
            cache[key] = None
        elif space.rank:
            cache[key] = (own := _of_component(space)) and _repeated(own, space.block_size)
        else:
            cache[key] = _from_topology(standalone(space))
    return cache[key]


def _of_component(space: Space) -> Sparse | None:
    return prolongation(scalar_space(space)) if is_lagrange(space) else None


def _repeated(scalar: Sparse, components: int) -> Sparse:
    """The same for a field whose components lie side by side."""
    ranks = scalar.ranks
    rows, columns = scalar.shape
    whole = scipy.sparse.csr_array(scalar.csr()[::-1], (rows, int(ranks.sum(columns))))
    matrix = scipy.sparse.kron(whole, scipy.sparse.eye_array(components), "csr")
    matrix.sort_indices()
    shape = rows * components, columns * components
    return Sparse.from_csr(ranks, shape, (matrix.indptr, matrix.indices, matrix.data))


@PETSc.Log.EventDecorator("ocp.transfer")
def _from_topology(fine: Space) -> Sparse | None:
    """The prolongation into a scalar space."""
    ranks = Ranks(fine.comm)
    mesh = fine.mesh()
    parent = coarser(mesh)
    coarse = fine.reconstruct(mesh=parent)
    hierarchy, level = upstream.hierarchy_of(mesh)
    assert hierarchy is not None and parent is not None

    # For each owned node: one cell that holds it, its number there, and that cell's parent.
    table = fine.cell_node_list[: mesh.cell_set.size]
    spot = np.full(fine.node_set.total_size, -1)
    spot[table.ravel()] = np.arange(table.size)
    cell, local = np.divmod(spot[: size(fine)], table.shape[1])
    parents = hierarchy.fine_to_coarse_cells[level][cell, 0]
    if ranks.any((cell < 0) | (parents < 0)):
        return None

    # Each vertex of the cell is the centre of a vertex, edge, face or cell of the parent.
    reference = upstream.reference_cell(mesh)
    topology = reference.get_topology()
    vertices = np.array(reference.get_vertices())
    centres = np.array(
        [vertices[list(e)].mean(axis=0) for d in sorted(topology) for e in topology[d].values()]
    )
    element = fine.ufl_element()
    linear = element.reconstruct(family="CG", degree=1, variant=None)
    shape = _tabulate(linear, upstream.node_points(element))
    sources = hierarchy.fine_to_coarse_points[level]
    position = np.zeros((cell.size, len(vertices)), int)
    key = local
    for k in range(len(vertices)):
        rows = np.flatnonzero(np.abs(shape[local, k]) > 1e-12)
        closures = parent.cell_closure.take(parents[rows], axis=0)
        found = closures == sources[mesh.cell_closure[cell[rows], k], None]
        position[rows, k] = own = found.argmax(axis=1)
        if ranks.any(~found[np.arange(rows.size), own]):
            return None
        key = key * len(centres) + position[:, k]  # at most 27⁸ times the nodes of a hexahedron

    # Only a handful of distinct points of the reference cell occur.
    _, first, kind = np.unique(key, return_index=True, return_inverse=True)
    points = np.einsum("nk,nkd->nd", shape[local[first]], centres[position[first]])
    basis = _tabulate(element, points) if cell.size else np.zeros(table[:0].shape)
    weights = scipy.sparse.csr_array(basis * (np.abs(basis) > 1e-12))[kind]
    nodes = coarse.cell_node_list[parents.repeat(np.diff(weights.indptr)), weights.indices]
    csr = weights.indptr, coarse.dof_dset.lgmap.indices[nodes], weights.data
    return Sparse.from_csr(ranks, (size(fine), size(coarse)), csr)


def _tabulate(element: FiniteElementBase, points: Array) -> Array:
    """One row of basis function values for each point."""
    values = upstream.tabulated(element, points)
    dyadic = np.round(values * 1024) / 1024  # exact halves keep refined right angles exact
    return np.where(np.abs(values - dyadic) < 1e-14, dyadic, values)


def transferable(space: Space) -> bool:
    return all(is_real(part) or _of_component(part) for part in space)


def prolong(values: Array, coarse: Space, fine: Space) -> Array:
    """Entries of ``coarse`` as those of the next finer space."""
    if is_real(fine):
        return values
    parts = zip(fine, spans(coarse), strict=True)
    return np.concatenate(
        [_by_component(_known(part).mult, values[span], part) for part, span in parts]
    )


def inject(values: Array, fine: Space) -> Array:
    """Each coarse node takes the value of the fine node on it, or a mean of the nearest ones."""
    if is_real(fine):
        return values
    parts = []
    for part, span in zip(fine, spans(fine), strict=True):
        cache = upstream.mesh_cache(part.mesh(), "injection")
        if (key := scalar_space(part).ufl_element()) not in cache:
            nearest = _known(part).mapped(_largest_only).prune(1e-14)
            sums = nearest.mult_transpose(np.ones(nearest.shape[0]))
            cache[key] = nearest.scaled(right=1 / np.where(sums > 0, sums, 1.0))
        parts.append(_by_component(cache[key].mult_transpose, values[span], part))
    return np.concatenate(parts)


def _by_component(transfer: Callable[[Array], Array], values: Array, space: Space) -> Array:
    components = values.reshape(-1, space.block_size).T
    return np.column_stack([transfer(own) for own in components]).ravel()


def _largest_only(weights: Array) -> Array:
    """The 64th power of the positive weights, which leaves little but each column's largest."""
    weights = np.maximum(weights, 0)
    for _ in range(6):
        weights *= weights
    return weights


def _known(space: Space) -> Sparse:
    matrix = _of_component(space)
    assert matrix is not None, "transferable() comes first"
    return matrix
