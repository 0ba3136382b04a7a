"""What a mesh's tags mark: a table for the user, and a test of whether two meshes agree."""

from __future__ import annotations

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..declaration.names import Names, names_of
from ..declaration.overlaps import marked, part_tags
from ..linalg.algebra.vectors import Array, Ranks
from ..upstream import tags_present
from .hierarchy import layer_count


@dataclass(frozen=True)
class Group:
    kind: str  # "cells", "boundary facets" or "interior facets"
    tag: int
    name: str
    count: int
    size: float  # its length, area or volume


def groups(mesh: fd.MeshGeometry) -> list[Group]:
    """A tag with facets on the boundary and inside gives two groups."""
    names = {(kind, tag): name for (kind, name), tag in names_of(mesh).items()}
    outer, inner = (fd.ds_v, fd.dS_v) if mesh.extruded else (fd.ds, fd.dS)
    layers = layer_count(mesh)
    own = {
        "cells": mesh.cell_closure[: mesh.cell_set.size, -1],
        "boundary facets": mesh.exterior_facets.facets[: mesh.exterior_facets.set.size],
        "interior facets": mesh.interior_facets.facets[: mesh.interior_facets.set.size],
    }
    found = []
    for of, kind, measure in (
        ("cell", "cells", fd.dx),
        ("facet", "boundary facets", outer),
        ("facet", "interior facets", inner),
    ):
        for tag in sorted(set(tags_present(mesh, of)) - part_tags(mesh, of)):
            if count := mesh.comm.allreduce(int(np.isin(own[kind], marked(mesh, of, tag)).sum())):
                size = fd.assemble(1 * measure(tag, domain=mesh))
                found.append(Group(kind, tag, names.get((of, tag), ""), count * layers, size))
    return found


@dataclass(frozen=True)
class Fingerprint:
    """A few numbers that tell meshes apart, whatever their numbering and distribution."""

    sums: dict[tuple[str, int], Array]  # for the mesh and each tag: a count, and a hash of places
    box: Array
    extras: tuple[object, Names, set[str]]

    @staticmethod
    def of(mesh: fd.MeshGeometry) -> Fingerprint:
        ranks = Ranks(mesh.comm)
        space = mesh.coordinates.function_space()
        cells = mesh.cell_set.size
        x = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
        low, high = np.array([(ranks.min(column), ranks.max(column)) for column in x.T]).T
        # Any erratic function of a cell's centre will do; this one has no symmetry or period.
        phase = ((x - low) / (high - low).max()) @ (41.3, 67.7, 29.1)[: len(low)]
        phase = phase[space.cell_node_list[:cells]].mean(axis=1)
        weights = np.ones(cells), np.cos(phase + phase**2 / 100)

        closure = mesh.cell_closure[:cells]
        points = mesh.topology_dm.getChart()[1]
        sums = {("mesh", 0): np.array([ranks.sum(weight) for weight in weights])}
        facets = closure[:, -1 - mesh.ufl_cell().num_facets : -1]
        for kind, parts in (("cell", closure[:, -1:]), ("facet", facets)):
            shares = [np.bincount(parts.ravel(), w.repeat(parts.shape[1]), points) for w in weights]
            for tag in tags_present(mesh, kind):
                members = marked(mesh, kind, tag)
                sums[kind, tag] = np.array([ranks.sum(share[members]) for share in shares])
        sums = {key: found for key, found in sums.items() if found[0]}
        attributes = {k for k in vars(mesh) if not k.startswith("_") and not hasattr(type(mesh), k)}
        extras = space.ufl_element(), names_of(mesh), attributes
        return Fingerprint(sums, np.array([low, high]), extras)

    def matches(self, other: Fingerprint, places: bool = True) -> bool:
        """Whether all agrees; or without ``places``, all but where the cells lie."""
        if self.extras != other.extras or self.sums.keys() != other.sums.keys():
            return False
        gaps = np.abs([self.sums[key] - other.sums[key] for key in self.sums]).max(axis=0)
        rounding = 1e-11  # for each cell, in the hash and relative to the box
        return bool(gaps[0] == 0) and (
            not places
            or bool(
                gaps[1] <= rounding * self.sums["mesh", 0][0]
                and np.abs(self.box - other.box).max() <= rounding * np.abs(self.box).max()
            )
        )
