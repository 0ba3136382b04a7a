"""Evaluating the pieces of one step at all columns of an iterate."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import TypeVar

import firedrake as fd
import numpy as np

from ...errors import ProblemError
from ...linalg.algebra.matrices import Matrix
from ...linalg.algebra.vectors import Array
from ...linalg.time.matrices import stepwise
from ..assembly import Assembler, Piece, Source
from ..fields import write
from ..time.clock import Clock, restoring
from .stacking import Stacking, side_by_side

T = TypeVar("T")


def _by_column(history: Array) -> Array:
    """A copy with a row for each column, or a single row if all are the same."""
    return (history[:, :1] if (history[:, 1:] == history[:, :1]).all() else history).T.copy()


class Sweeps:
    """Puts each column's values into the user's Functions, and the user's own back at the end.

    ``step`` holds the pieces of one column, and ``whole`` those made from them for all.
    """

    def __init__(self, step: Assembler, stacking: Stacking, clock: Clock) -> None:
        self.step = step
        self.stacking = stacking
        self.clock = clock
        self.whole = Assembler(step.ranks, step.unknowns)
        self._histories: dict[fd.Function, Array] = {}
        self._widths: dict[fd.Function, int] = {}
        self._versions: dict[fd.Function, Array] = {}

    def move(self, histories: dict[fd.Function, Array]) -> None:
        """A history's columns repeat until there is one for each. What stays keeps its pieces."""
        differs = np.zeros(len(histories), int)
        for number, (function, history) in enumerate(histories.items()):
            rows = _by_column(history)
            if function not in self._histories or not np.array_equal(
                rows, self._histories[function]
            ):
                differs[number] = 1
                self._histories[function] = rows
                self._widths[function] = history.shape[1]
        flags = self.step.ranks.comm.allreduce(differs)
        moved = [function for function, flag in zip(histories, flags, strict=True) if flag]
        self._versions = {f: own for f, own in self._versions.items() if f not in set(moved)}
        self.whole.invalidate(moved)

    def poll(self) -> None:
        """Take in the present values of all data."""
        self.step.poll()
        self.whole.forget()

    def release(self) -> None:
        self._histories.clear()
        self.step.forget()
        self.whole.forget()

    def _versions_of(self, function: fd.Function) -> Array:
        """Numbers that are the same for columns with the same values, on all ranks."""
        if function not in self._versions:
            history = self._histories[function]
            differs = np.zeros(self._widths[function], int)
            differs[1 : len(history)] = (history[1:] != history[:-1]).any(axis=1)
            versions = np.cumsum(self.step.ranks.comm.allreduce(differs) > 0)
            self._versions[function] = np.resize(versions, self.stacking.columns)
        return self._versions[function]

    def over(
        self,
        compute: Callable[[], T],
        sources: Iterable[Source],
        columns: Sequence[int] | Array | None = None,
    ) -> list[T]:
        """``compute`` at all columns, or at ``columns``. Equal sources give one result."""
        needed = set(sources)
        functions = [f for f in self._histories if f in needed]
        tracks = self.clock.tracks_of(needed)
        data = self.clock.among(needed)
        versions = [*map(self._versions_of, functions), *(track.versions for track in tracks)]
        results: dict[tuple[int, ...], T] = {}
        keys = []
        held = np.full(len(versions), -1)
        try:
            with restoring([*functions, *(track.holder for track in tracks)]):
                for column in range(self.stacking.columns) if columns is None else columns:
                    keys.append(key := tuple(own[column] for own in versions))
                    if key in results:
                        continue
                    stale = held != key
                    held = np.array(key)
                    moved = list(compress(functions, stale))
                    for function in moved:
                        history = self._histories[function]
                        write(function, history[column % len(history)])
                    if changed := list(compress(tracks, stale[len(functions) :])):
                        self.clock.set(column, changed)
                        moved += data
                    self.step.invalidate(moved)
                    results[key] = compute()
        except ProblemError as error:
            when = f" (at {self.clock.label(column)})" if tracks else ""
            raise type(error)(f"{error}{when}") from None
        finally:
            self.step.invalidate([*functions, *data])
        return [results[key] for key in keys]

    def last(self, compute: Callable[[], T], sources: Iterable[Source]) -> T:
        return self.over(compute, sources, [self.stacking.columns - 1])[0]

    def _where(self, compute: Callable[[], T], sources: set[Source], weights: Array) -> list[T]:
        """A result for each column. One without weight is not evaluated, and gets another's."""
        used = np.flatnonzero(weights) if weights.any() else [weights.size - 1]
        results = dict(zip(used, self.over(compute, sources, used), strict=True))
        return [results.get(column, results[used[0]]) for column in range(weights.size)]

    def total(self, piece: Piece[float], weights: Array) -> float:
        return float(weights @ self._where(piece, piece.sources, weights))

    def vectors(self, compute: Callable[[], Array], sources: set[Source], weights: Array) -> Array:
        """A vector in each column, times its weight."""
        return side_by_side(self._where(compute, sources, weights), weights)

    def blocks(self, piece: Piece[Matrix], weights: Array | None = None) -> list[Matrix]:
        """A matrix for each column."""

        def compute() -> Matrix:
            self.step.ranks.free_garbage()
            return piece()

        weights = self.stacking.weights if weights is None else weights
        return self._where(compute, piece.sources, weights)

    def matrix(self, piece: Piece[Matrix], weights: Array) -> Matrix:
        """The matrix that applies ``piece`` in each column, times its weight."""
        return stepwise(self.blocks(piece, weights), weights)


class InPlace(Sweeps):
    """For a stationary problem, whose one column stays in the user's Functions."""

    def __init__(self, step: Assembler, stacking: Stacking, clock: Clock) -> None:
        super().__init__(step, stacking, clock)
        self.whole = step

    def move(self, histories: dict[fd.Function, Array]) -> None:
        super().move(histories)
        for function in histories:
            write(function, self._histories[function][0])

    def poll(self) -> None:
        self.step.poll()

    def over(
        self,
        compute: Callable[[], T],
        sources: Iterable[Source],
        columns: Sequence[int] | Array | None = None,
    ) -> list[T]:
        return [compute()]

    def matrix(self, piece: Piece[Matrix], weights: Array) -> Matrix:
        return piece()
