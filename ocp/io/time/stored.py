"""Trajectories in a ``CheckpointFile``. See docs/results.md."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np

from ...declaration.elements import scalar_element
from ...declaration.expressions import has_real_field, is_lagrange, is_real
from ...discrete.fields import read, spans, write
from ...discrete.time.trajectory import Trajectory
from ..stored_fields import StoredFields


class StoredTrajectories(StoredFields):
    """A Lagrange field is one vector-valued Function, with all times as its components."""

    def put(self, value: Any) -> Any:
        if not isinstance(value, Trajectory):
            return super().put(value)
        space = value.function_space()
        entry = {"times": value.times, "first": self.put(value[0])}
        if value.end > value.times[-1]:
            entry["end"] = value.end
        if is_real(space):
            return entry | {"numbers": space.comm.bcast(value.entries)}
        if has_real_field(space) or not is_lagrange(space):
            return entry | {"others": [self.put(function) for function in value[1:]]}
        packed = []
        for part, span in zip(space, spans(space), strict=True):
            element = scalar_element(part.ufl_element())
            count = part.block_size * len(value)
            vectors = fd.Function(fd.VectorFunctionSpace(self.mesh, element, dim=count))
            packed.append(self._save(write(vectors, value.entries[span].ravel())))
        return entry | {"packed": packed}

    def get(self, entry: Any) -> Any:
        if not isinstance(entry, dict) or "times" not in entry:
            return super().get(entry)
        first = self.get(entry["first"])
        times = np.array(entry["times"])
        if "others" in entry:
            values = np.column_stack([read(f) for f in (first, *map(self.get, entry["others"]))])
        elif "numbers" in entry:
            values = np.array(entry["numbers"])[: read(first).size]
        else:
            parts = [self.file.load_function(self.mesh, name) for name in entry["packed"]]
            values = np.concatenate([read(part) for part in parts])
        return Trajectory(first.function_space(), first.name(), times, values, entry.get("end"))
