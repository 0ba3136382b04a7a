"""Where the entries of single columns lie in the vectors of the whole problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse

from ...declaration.constraints import IntegralBounds
from ...declaration.statement import Statement
from ...errors import ProblemError
from ...linalg.algebra.matrices import Matrix, Sparse
from ...linalg.algebra.vectors import Array, Layout, Ranks, compact
from ...linalg.direct.memory import require
from ...linalg.time.scheme import Scheme
from ..fields import size, spans

BYTES_PER_UNKNOWN = 100  # a solve's iterates, residuals and Krylov basis take at least this
MOST_UNKNOWNS = 2**31 - 1  # PETSc's indices


def _repeats(problem: Statement) -> list[int]:
    """How many values each entry of each control has."""
    steps = problem.time.steps if problem.time else 1
    return [1 if problem.is_steady(control) else steps for control in problem.controls]


def _dense_vectors(problem: Statement, columns: int) -> int:
    """How many the Hessian's part of low rank may have, from functions of each step's integrals."""
    totals = [problem.integral(c) for c in problem.constraints if isinstance(c, IntegralBounds)]
    functionals = [term for total in (problem.objective, *totals) for term in total.functionals]
    return columns * sum(len(term.integrals) for term in functionals)


def check_room(problem: Statement) -> None:
    """Refuse a problem whose columns cannot all be held, before any of them is."""
    time = problem.time
    cases = problem.cases
    comm = problem.mesh.comm
    if time is None and cases is None:
        return
    columns = (time.steps if time else 1) * (cases.count if cases else 1)
    own = 2 * columns * size(problem.state.function_space())
    for control, count in zip(problem.controls, _repeats(problem), strict=True):
        own += count * size(control.function_space())
    unknowns = comm.allreduce(own)
    counts = [f"{time.steps:,} steps"] if time else []
    counts += [f"{cases.count:,} cases"] if cases else []
    what = f"a problem of {' and '.join(counts)}, with {unknowns:,} unknowns on this mesh,"
    remedy = "Use fewer steps (as order=2 allows) or cases, or a coarser mesh"
    require(comm, (BYTES_PER_UNKNOWN + 8 * _dense_vectors(problem, columns)) * own, what, remedy)
    if unknowns > MOST_UNKNOWNS:
        raise ProblemError(f"{what} has more than PETSc's indices can count. {remedy}")


class Stacking:
    """An entry's columns lie side by side. All cases share a control, and all steps a steady one.

    So each field is one slice, and ranks own what they own in space.
    """

    def __init__(self, problem: Statement, scheme: Scheme) -> None:
        self.ranks = Ranks(problem.mesh.comm)
        self.scheme = scheme
        self.columns = scheme.steps
        self.weights = scheme.weights
        self.stationary = problem.time is None and problem.cases is None
        self.repeats = _repeats(problem)
        self.step_spans = spans([u.function_space() for u in problem.controls])
        self.step_layout = Layout(size(problem.state.function_space()), self.step_spans[-1].stop)
        self.spans: list[slice] = []
        for span, count in zip(self.step_spans, self.repeats, strict=True):
            start = self.spans[-1].stop if self.spans else 0
            self.spans.append(slice(start, start + (span.stop - span.start) * count))
        self.layout = Layout(self.step_layout.states * self.columns, self.spans[-1].stop)

    def controls(self, columns: Array, combine: Callable[..., Array] = np.sum) -> Array:
        """From a value for each column. ``combine`` makes one of those that share a control."""
        parts = []
        for span, count in zip(self.step_spans, self.repeats, strict=True):
            own = columns[span].reshape(-1, self.columns // count, count)
            parts.append((own if count == self.columns else combine(own, axis=1)).ravel())
        return np.concatenate(parts)

    def constant_controls(self, values: Array) -> Array:
        parts = zip(self.step_spans, self.repeats, strict=True)
        return np.concatenate([values[span].repeat(count) for span, count in parts])

    def control_histories(self, u: Array) -> list[Array]:
        """Each control's entries, with a column for each step, or a single one if it is steady."""
        return [u[s].reshape(-1, n) for s, n in zip(self.spans, self.repeats, strict=True)]

    def copies(self) -> Matrix | None:
        """The matrix that gives each column its controls; None if it is the identity."""
        if all(count == self.columns for count in self.repeats):
            return None
        histories = self.control_histories(np.arange(self.layout.controls))
        numbers = [np.tile(own, self.columns // own.shape[1]).ravel() for own in histories]
        return Sparse.selection(self.ranks, np.concatenate(numbers), self.layout.controls)

    def control_rate(self, number: int) -> Matrix:
        """The matrix that gives each column a control's rate, which is zero in the first step."""
        steps = self.repeats[number]
        span = self.spans[number]
        total = self.layout.controls
        later = scipy.sparse.eye_array(steps) - scipy.sparse.eye_array(steps, k=-1)
        one = scipy.sparse.diags_array(np.append(0, 1 / self.scheme.lengths[1:])) @ later
        one = scipy.sparse.vstack([one] * self.scheme.cases, "csr")
        entries = scipy.sparse.eye_array((span.stop - span.start) // steps)
        own = scipy.sparse.kron(entries, one, "csr")
        first = self.ranks.offsets(total)[self.ranks.comm.rank] + span.start
        csr = own.indptr, own.indices + first, own.data
        return Sparse.from_csr(self.ranks, (own.shape[0], total), csr)

    def kept(self, values: Array) -> Array:
        """``values`` as they are stored: those of many columns take no room if all are equal."""
        return values if self.stationary else compact(values)


def in_all_columns(entries: Array, columns: int) -> Array:
    """The positions of all columns of these entries."""
    return (entries[:, None] * columns + np.arange(columns)).ravel()


def side_by_side(values: Sequence[Array], weights: Array | None = None) -> Array:
    """The ``values`` as columns. The result is for reading only."""
    if len(values) == 1 and (weights is None or weights[0] == 1):
        return values[0][:, None]
    if all(part is values[0] for part in values):
        return np.outer(values[0], np.ones(len(values)) if weights is None else weights)
    columns = np.array(values)
    return np.ascontiguousarray(columns.T if weights is None else columns.T * weights)
