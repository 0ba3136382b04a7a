"""Tags that share cells or facets, as sums of parts that do not.

UFL adds a form's untagged integrand to that of each tag. So ``f*dx + g*dx(1) + h*dx(2)`` counts
``f`` twice where a cell has both tags. ``read_mesh`` therefore gives one more tag to each part of
the groups that overlap, and a problem's measures are written with those.
"""

from __future__ import annotations

from collections.abc import Mapping

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from .names import names_of

LABELS = {"cell": "Cell Sets", "facet": "Face Sets"}  # where PETSc keeps the tags
Members = NDArray[np.integer]


def split_overlaps(groups: Mapping[int, Members]) -> list[Members]:
    """The sets of members that are in the same groups, for the groups that overlap another."""
    everything = np.concatenate([np.zeros(0, int), *groups.values()])
    shared = np.bincount(everything) > 1
    part = np.zeros(len(shared), int)
    count = 1
    for members in groups.values():
        if shared[members].any():
            before, within = np.unique(part[members], return_inverse=True)
            part[members] = count + within
            count = count + len(before)
    order = np.flatnonzero(part)[np.argsort(part[part > 0], kind="stable")]
    return np.split(order, np.flatnonzero(np.diff(part[order])) + 1) if len(order) else []


def part_names(kind: str, tags: range) -> dict[tuple[str, str], int]:
    """The entries for ``set_names`` that say which tags are parts."""
    return {(f"{kind} part", str(tag)): tag for tag in tags}


def part_tags(mesh: fd.MeshGeometry, kind: str) -> set[int]:
    return {tag for (of, _), tag in names_of(mesh).items() if of == f"{kind} part"}


def marked(mesh: fd.MeshGeometry, kind: str, tag: int) -> Members:
    """The DMPlex points of this rank's cells or facets with a tag."""
    plex = mesh.topology_dm
    if not plex.getStratumSize(LABELS[kind], tag):
        return np.zeros(0, int)
    first, last = plex.getHeightStratum(int(kind == "facet"))
    points = plex.getStratumIS(LABELS[kind], tag).indices
    return points[(first <= points) & (points < last)]


def disjoint_tags(mesh: fd.MeshGeometry, kind: str, tag: int) -> tuple[int, ...]:
    """The parts that make up a tag, or the tag itself if it has none."""
    parts = {part: marked(mesh, kind, part) for part in sorted(part_tags(mesh, kind))}
    if not parts:
        return (tag,)
    whole = marked(mesh, kind, tag)
    inside = np.zeros(mesh.topology_dm.getChart()[1], bool)
    inside[whole] = True
    found = sorted(set(mesh.comm.allreduce([p for p in parts if inside[parts[p]].any()])))
    members = np.sort(np.concatenate([whole[:0], *(parts[part] for part in found)]))
    exact = not mesh.comm.allreduce(int(not np.array_equal(members, np.sort(whole))))
    return tuple(found) if found and exact else (tag,)  # a tag may have been made anew since
