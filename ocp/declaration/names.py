"""The physical names of a mesh's cell and facet tags."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from firedrake.mg.utils import get_level

Names = Mapping[tuple[str, str], int]  # ("cell" or "facet", name) -> tag


def set_names(mesh: Any, names: Names) -> None:
    mesh.topology._ocp_names = dict(names)


def names_of(mesh: Any) -> Names:
    hierarchy, _ = get_level(mesh)
    return getattr((hierarchy[0] if hierarchy else mesh).topology, "_ocp_names", {})


def tags(mesh: Any) -> dict[str, int]:
    """The tag number of each physical name of a mesh from ``read_mesh``."""
    return {name: tag for (_, name), tag in names_of(mesh).items()}
