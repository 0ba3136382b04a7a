"""Evaluating the pieces of one step at all steps of an iterate."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import firedrake as fd
import numpy as np

from ...errors import ProblemError
from ...linalg.algebra.matrices import Matrix
from ...linalg.algebra.vectors import Array
from ...linalg.time.matrices import stepwise
from ..assembly import Assembler, Piece, Source
from ..fields import read, write
from ..loads import Loads
from .clock import Clock, restoring
from .stacking import Stacking

T = TypeVar("T")


def _by_step(history: Array) -> Array:
    """A copy with a row for each step, or a single row if all are the same."""
    return (history[:, :1] if (history == history[:, :1]).all() else history).T.copy()


class Sweeps:
    """Puts each step's values into the user's Functions, and the user's own back at the end.

    ``step`` holds the pieces of one step, and ``whole`` those made from them for all steps.
    """

    def __init__(
        self, step: Assembler, stacking: Stacking, clock: Clock, loads: Loads, adjoint: fd.Function
    ) -> None:
        self.step, self.stacking, self.clock = step, stacking, clock
        self._loads, self._adjoint = loads, adjoint
        self.whole = Assembler(step.ranks, ())
        self.whole.unknowns = step.unknowns
        self._histories: dict[fd.Function, Array] = {}
        self._changes: dict[fd.Function, Array] = {}

    def move(self, histories: dict[fd.Function, Array]) -> None:
        """Each history has a column for each step, or one for all."""
        self._histories, self._changes = {f: _by_step(h) for f, h in histories.items()}, {}
        self.whole.invalidate(self.whole.unknowns)

    def _changes_of(self, function: fd.Function) -> Array:
        """The steps at which it differs from the one before, on any rank."""
        if function not in self._changes:
            history, differs = self._histories[function], np.zeros(self.stacking.steps, int)
            differs[1 : len(history)] = (history[1:] != history[:-1]).any(axis=1)
            self._changes[function] = self.step.ranks.comm.allreduce(differs) > 0
        return self._changes[function]

    def over(
        self, compute: Callable[[], T], sources: Iterable[Source], steps: Sequence[int] = ()
    ) -> list[T]:
        """``compute`` at all steps, or at ``steps``. If no source changes, nor does the result."""
        needed = set(sources)
        if paired := not needed.isdisjoint(self._loads.pairings):
            needed.add(self._adjoint)
        functions = [f for f in self._histories if f in needed]
        timed = self.clock.affected if not needed.isdisjoint(self.clock.affected) else []
        changes, results = [self._changes_of(f) for f in functions], list[T]()
        try:
            with restoring([*functions, *(self.clock.sources if timed else ())]):
                for k in steps or range(self.stacking.steps):
                    fresh = bool(steps) or not k
                    moved = [f for f, c in zip(functions, changes, strict=True) if fresh or c[k]]
                    for function in moved:
                        history = self._histories[function]
                        write(function, history[min(k, len(history) - 1)])
                    if paired:
                        self._loads.pair_with(read(self._adjoint))
                    if timed:
                        self.clock.set(k)
                    self.step.invalidate([*moved, *timed])
                    results.append(compute() if fresh or moved or timed else results[-1])
        except ProblemError as error:
            when = f" (at t = {self.clock.times[k]:.6g})" if timed else ""
            raise type(error)(f"{error}{when}") from None
        finally:
            self.step.invalidate([*functions, *timed])
        return results

    def last(self, compute: Callable[[], T], sources: Iterable[Source]) -> T:
        return self.over(compute, sources, [self.stacking.steps - 1])[0]

    def blocks(self, piece: Piece[Matrix], final: bool = False) -> Piece[list[Matrix]]:
        """A matrix at each step; if ``final``, the last step's for all."""

        def copy() -> Matrix:
            self.step.ranks.free_garbage()
            return piece().scaled()  # the next assembly overwrites it

        def compute() -> list[Matrix]:
            if final:
                return [self.last(copy, piece.sources)] * self.stacking.steps
            return self.over(copy, piece.sources)

        return self.whole.piece(compute, piece.sources)

    def matrix(self, piece: Piece[Matrix], weights: Array, final: bool = False) -> Piece[Matrix]:
        blocks = self.blocks(piece, final)
        return self.whole.piece(lambda: stepwise(blocks.compute(), weights), piece.sources)
