"""Functions, trajectories and lists of them as single arrays of own entries."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from ..discrete.fields import read, write
from ..discrete.stacked.views import Field
from ..discrete.time.trajectory import Trajectory
from ..linalg.algebra.vectors import Array


def entries_of(field: Field) -> Array:
    if isinstance(field, list):
        return np.concatenate([entries_of(own) for own in field])
    return field.entries.flatten() if isinstance(field, Trajectory) else read(field).copy()


def like(field: Field, entries: Array) -> Field:
    """A new field with the shape of this one."""
    if isinstance(field, list):
        ends = np.cumsum([entries_of(own).size for own in field])
        return list(map(like, field, np.split(entries, ends[:-1])))
    if isinstance(field, Trajectory):
        return field.like(entries)
    return write(fd.Function(field.function_space(), name=field.name()), entries)
