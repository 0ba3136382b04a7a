"""The physical names of a mesh's cell and facet tags.

Each name is kept as the title of an empty label of the mesh's DMPlex. PETSc copies labels, so the
names follow the tags through ``MeshHierarchy``, ``RelabeledMesh``, ``Submesh`` and extrusion.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from urllib.parse import quote, unquote

import firedrake as fd

from ..errors import ProblemError

Names = Mapping[tuple[str, str], int]  # ("cell" or "facet", name) -> tag
PREFIX = "ocp_name:"


def _titles(mesh: fd.MeshGeometry) -> list[str]:
    plex = mesh.topology_dm
    titles = map(plex.getLabelName, range(plex.getNumLabels()))
    return [title for title in titles if title.startswith(PREFIX)]


def set_names(mesh: fd.MeshGeometry, names: Names) -> None:
    for title in _titles(mesh):
        mesh.topology_dm.removeLabel(title)
    for (kind, name), tag in names.items():
        mesh.topology_dm.createLabel(f"{PREFIX}{kind}:{tag}:{quote(name, safe='')}")


def names_of(mesh: fd.MeshGeometry) -> Names:
    parts = (title.split(":") for title in _titles(mesh))
    return {(kind, unquote(name)): int(tag) for _, kind, tag, name in parts}


def tags(mesh: fd.MeshGeometry, kind: str | None = None) -> dict[str, int]:
    """The tag number of each physical name of a mesh from ``read_mesh``.

    ``kind="cell"`` or ``"facet"`` picks those groups alone, which matters if both use one name.
    """
    if kind not in (None, "cell", "facet"):
        raise ProblemError(f"kind must be 'cell', 'facet' or None, not {kind!r}")
    names = names_of(mesh)
    found = {name: tag for (of, name), tag in names.items() if of == (kind or "facet")}
    if kind is None:
        cells = tags(mesh, "cell")
        if both := [name for name, tag in cells.items() if found.get(name, tag) != tag]:
            warnings.warn(
                f"{both[0]!r} names both cells and facets, and this is the cells' tag; "
                "tags(mesh, 'facet') has the other",
                stacklevel=2,
            )
        found |= cells
    return found
