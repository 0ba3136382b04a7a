"""Fields on several meshes, and lists of them, in one ``CheckpointFile``. See docs/results.md."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import firedrake as fd

from .. import upstream
from ..declaration.expressions import mesh_of
from ..declaration.names import names_of, set_names
from ..discrete.time.trajectory import Trajectory
from .stored_fields import Entry
from .time.stored import StoredTrajectories


class StoredMeshes:
    """The first mesh is the state's. ``described`` stands for the meshes in the record."""

    def __init__(self, file: fd.CheckpointFile) -> None:
        self.file = file
        self.described: list[Entry] = []
        self._stores: list[StoredTrajectories] = []

    def save_mesh(self, mesh: fd.MeshGeometry, saving: ExitStack) -> None:
        """A further mesh has a name of its own until ``saving`` ends."""
        if any(store.mesh is mesh for store in self._stores):
            return
        if self._stores:
            new = all(store.mesh.topology is not mesh.topology for store in self._stores)
            saving.enter_context(upstream.renamed(mesh, f"_{len(self._stores)}", new))
        self.file.save_mesh(mesh)
        names = [[*key, tag] for key, tag in names_of(mesh).items()]
        self.described.append({"mesh": mesh.name, "names": names})
        self._stores.append(StoredTrajectories(self.file, mesh))

    def load_mesh(self, description: Entry) -> None:
        mesh = self.file.load_mesh(description["mesh"])
        set_names(mesh, {(kind, name): tag for kind, name, tag in description["names"]})
        self._stores.append(StoredTrajectories(self.file, mesh))

    def put(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.put(item) for item in value]
        if not isinstance(value, fd.Function | Trajectory):
            return value
        number = [store.mesh is mesh_of(value) for store in self._stores].index(True)
        return self._stores[number].put(value) | ({"mesh": number} if number else {})

    def get(self, entry: Any) -> Any:
        if isinstance(entry, list):
            return [self.get(item) for item in entry]
        return self._stores[entry.get("mesh", 0)].get(entry) if isinstance(entry, dict) else entry
