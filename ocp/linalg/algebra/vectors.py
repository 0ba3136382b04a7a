"""Distributed vectors are NumPy arrays of owned entries; these are their reductions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from .native import Native

Array = NDArray[Any]
RightSide = Array | Callable[[], Array]  # a function makes it anew, so that no copy need be kept
EPS = float(np.finfo(float).eps)
INDEPENDENT = 1e-10  # the share of its length that a vector must add to a span


def fresh(rhs: RightSide) -> Array:
    """The values of a right side, in an array that may be overwritten."""
    return rhs() if callable(rhs) else rhs.copy()


def compact(values: Array) -> Array:
    """The same entries, for reading only. If they are all equal they take no memory."""
    uniform = values.size and (values == values.flat[0]).all()
    return np.broadcast_to(values.flat[0], values.shape) if uniform else values


@dataclass(frozen=True)
class Ranks:
    """Collective reductions. Each returns the same value on every rank."""

    comm: MPI.Comm

    @cached_property
    def native(self) -> Native:
        return Native(self.comm)

    def free_garbage(self) -> None:
        """On several ranks, PETSc objects that nothing refers to keep their memory until this."""
        PETSc.garbage_cleanup(self.comm)

    def sum(self, values: ArrayLike) -> float:
        return float(self.comm.allreduce(float(np.asarray(values).sum())))

    def dot(self, a: Array, b: Array) -> float:
        return float(self.comm.allreduce(float(np.vdot(a, b))))

    def norm(self, a: Array) -> float:
        return self.dot(a, a) ** 0.5

    def max(self, values: ArrayLike) -> float:
        return float(self.comm.allreduce(float(np.max(values, initial=-np.inf)), op=MPI.MAX))

    def min(self, values: ArrayLike) -> float:
        return float(self.comm.allreduce(float(np.min(values, initial=np.inf)), op=MPI.MIN))

    def count(self, mask: ArrayLike) -> int:
        return int(self.comm.allreduce(int(np.count_nonzero(mask))))

    def any(self, mask: ArrayLike) -> bool:
        return bool(self.comm.allreduce(bool(np.any(mask)), op=MPI.LOR))

    def offsets(self, size: int) -> Array:
        """Where each rank's entries start, and the global size last."""
        return np.cumsum([0, *self.comm.allgather(size)])

    def peak(self, values: Array) -> Array:
        """A mask that is true at one largest entry of the whole vector."""
        best = (float(np.max(values, initial=-np.inf)), self.comm.rank)
        mask = np.zeros(values.shape, dtype=bool)
        if self.comm.allreduce(best, op=MPI.MAXLOC)[1] == self.comm.rank and values.size:
            mask.flat[np.argmax(values)] = True
        return mask

    def orthonormal(self, vectors: list[Array]) -> list[Array]:
        """An orthonormal basis of the vectors' span."""
        basis: list[Array] = []
        for vector in vectors:
            length = self.norm(vector)
            for other in basis + basis:
                vector = vector - self.dot(other, vector) * other
            if self.norm(vector) > INDEPENDENT * length:
                basis.append(vector / self.norm(vector))
        return basis

    def random(self, size: int) -> Array:
        """Reproducible entries in [1, 2)."""
        return 1 + np.random.default_rng(self.comm.rank).random(size)


class Layout:
    """Iterates, steps and residuals are one array: state, controls, adjoint."""

    def __init__(self, states: int, controls: int) -> None:
        self.states = states
        self.controls = controls
        self.size = 2 * states + controls
        self.y = slice(0, states)
        self.u = slice(states, states + controls)
        self.p = slice(states + controls, self.size)
        self.x = slice(0, states + controls)

    def join(self, y: ArrayLike = 0.0, u: ArrayLike = 0.0, p: ArrayLike = 0.0) -> Array:
        z = np.zeros(self.size)  # whose pages take no memory until they are written to
        for span, part in ((self.y, y), (self.u, u), (self.p, p)):
            if np.ndim(part) or part:
                z[span] = part
        return z
