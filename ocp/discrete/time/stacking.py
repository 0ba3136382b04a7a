"""Where the entries of single steps lie in the vectors of the whole problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...declaration.statement import Statement
from ...errors import ProblemError
from ...linalg.algebra.matrices import Matrix, Sparse
from ...linalg.algebra.vectors import Array, Layout, Ranks
from ...linalg.direct.memory import tightest
from ...linalg.time.scheme import Scheme
from ..fields import size, spans
from .clock import time_of

BYTES_PER_UNKNOWN = 100  # a solve's iterates, residuals and Krylov basis take at least this
MOST_UNKNOWNS = 2**31 - 1  # PETSc's indices


def check_room(problem: Statement) -> None:
    """Refuse a problem whose steps cannot all be held, before any of them is."""
    steps, comm = time_of(problem).steps, problem.mesh.comm
    functions = [f for f in (*problem.unknowns, problem.state) if not problem.is_steady(f)]
    own = steps * sum(size(f.function_space()) for f in functions)
    unknowns, (needed, free) = comm.allreduce(own), tightest(comm, BYTES_PER_UNKNOWN * own)
    if needed > free or unknowns > MOST_UNKNOWNS:
        raise ProblemError(
            f"time: {steps:,} steps on this mesh give {unknowns:,} unknowns, "
            + (
                f"which do not fit in memory: they need at least {needed / 1e9:.3g} GB, but "
                f"{free / 1e9:.3g} GB are free"
                if needed > free
                else "more than PETSc's indices can count"
            )
            + ". Use fewer steps, as order=2 allows, or a coarser mesh"
        )


class Stacking:
    """An entry's steps lie side by side. A steady control has one entry for all of them.

    So each field is one slice, as in a stationary problem, and ranks own what they own in space.
    """

    def __init__(self, problem: Statement) -> None:
        time, self.ranks = time_of(problem), Ranks(problem.mesh.comm)
        self.scheme, self.steps = Scheme(time.end, time.steps, time.order), time.steps
        self.times, self.weights = time.times[1:], self.scheme.weights
        self.final = 1.0 * (np.arange(self.steps) == self.steps - 1)  # a final cost's weights
        self.steady = [problem.is_steady(u) for u in problem.controls]
        self.step_spans = spans([u.function_space() for u in problem.controls])
        self.step_layout = Layout(size(problem.state.function_space()), self.step_spans[-1].stop)
        self.repeats = [1 if steady else self.steps for steady in self.steady]
        lengths = [
            (s.stop - s.start) * n for s, n in zip(self.step_spans, self.repeats, strict=True)
        ]
        ends = np.cumsum(lengths).tolist()
        self.spans = [slice(end - length, end) for end, length in zip(ends, lengths, strict=True)]
        self.layout = Layout(self.step_layout.states * self.steps, ends[-1])
        self._copies: Matrix | None = None  # gives each step its controls
        if any(self.steady):
            parts = zip(self.spans, self.repeats, strict=True)
            numbers = [np.arange(s.start, s.stop).repeat(self.steps // n) for s, n in parts]
            self._copies = Sparse.selection(self.ranks, np.concatenate(numbers), ends[-1])

    def controls(self, columns: Array, combine: Callable[..., Array] = np.sum) -> Array:
        """From a column for each step. ``combine`` makes one value of a steady control's."""
        parts = zip(self.step_spans, self.steady, strict=True)
        return np.concatenate(
            [combine(columns[s], axis=1) if steady else columns[s].ravel() for s, steady in parts]
        )

    def constant_controls(self, values: Array) -> Array:
        parts = zip(self.step_spans, self.repeats, strict=True)
        return np.concatenate([values[span].repeat(count) for span, count in parts])

    def control_histories(self, u: Array) -> list[Array]:
        """Each control's entries, with a column for each step, or a single one if it is steady."""
        return [u[s].reshape(-1, n) for s, n in zip(self.spans, self.repeats, strict=True)]

    def by_controls(self, matrix: Matrix) -> Matrix:
        """A matrix with columns for each step's controls, as one with the problem's."""
        return matrix if self._copies is None else matrix @ self._copies

    def of_controls(self, matrix: Matrix) -> Matrix:
        """The same for rows."""
        return matrix if self._copies is None else self._copies.T @ matrix


def in_all_steps(entries: Array, steps: int) -> Array:
    """The positions of all steps of these entries."""
    return (entries[:, None] * steps + np.arange(steps)).ravel()


def side_by_side(values: Sequence[Array], weights: Array | None = None) -> Array:
    """A column for each step."""
    if all(part is values[0] for part in values):
        return np.outer(values[0], np.ones(len(values)) if weights is None else weights)
    columns = np.array(values)
    return np.ascontiguousarray(columns.T if weights is None else columns.T * weights)
