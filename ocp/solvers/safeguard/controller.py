"""What runs next when steps end without a minimum. All transitions are in one table."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from ...linalg.algebra.vectors import EPS, Array
from ...linalg.errors import LinearSolveError
from ..core.failures import Abandoned, Failure, Infeasible, SaddlePoint, Stalled, WorseThanStart
from ..core.method import Solver
from ..core.step import Step, Steps
from ..core.workspace import Workspace
from ..descent.iteration import PrimalDual
from ..globalisation.start import first_iterate
from .algorithm import Algorithm, UsersAlgorithm
from .promise import exceeds, feasible_cost

CAUTION = 1e-4  # the factor on the first barrier parameter, which else pulls away from the start


class Stage(Enum):
    METHOD = auto()  # the method's own steps
    DESCENT = auto()  # a new descent, from where those were abandoned
    FINISH = auto()  # the method's steps, from what the descent has found
    RESUME = auto()  # the same descent goes on
    RESTART = auto()  # the method again, from the user's own start
    CAUTIOUS = auto()  # the same, with a smaller first barrier parameter


class HandOver(Failure):
    """The descent has come far enough for the method's own steps."""


class Transition(NamedTuple):
    stages: tuple[Stage, ...]
    events: tuple[type[Exception], ...]
    condition: str  # a property of the controller
    following: Stage


ANY = tuple(Stage)
FAILED = (Stalled, Infeasible, LinearSolveError, WorseThanStart)
# The first row that fits is taken. If none does, the solve fails.
TRANSITIONS = (
    Transition((Stage.DESCENT, Stage.RESUME), (HandOver,), "safeguarded", Stage.FINISH),
    Transition((Stage.FINISH,), (Abandoned,), "safeguarded", Stage.RESUME),
    Transition(ANY, (Abandoned,), "safeguarded", Stage.DESCENT),
    Transition(ANY, (*FAILED, Abandoned), "may_restart", Stage.RESTART),
    Transition(ANY, (WorseThanStart, Infeasible), "may_keep_closer", Stage.CAUTIOUS),
)


class Controller:
    """Runs one method on one mesh. ``make`` gives a new run of it for each start."""

    _algorithm: Algorithm
    _descent: PrimalDual

    def __init__(self, work: Workspace, make: Callable[[], Algorithm]) -> None:
        self.work = work
        self._make = make
        promises = work.final and not work.convex
        self._start_cost = feasible_cost(work, work.given_start()) if promises else None

    def steps(self, z: Array) -> Steps:
        stage = Stage.METHOD
        while True:
            try:
                step = yield from self._run(stage, z)
                self._examine(step)
                return step
            except (Failure, LinearSolveError) as event:
                if (following := self._following(stage, event)) is None:
                    raise
                stage = following
                restarts = stage in (Stage.RESTART, Stage.CAUTIOUS)
                self.work.notes.append(
                    f"back to the given start: {event}" if restarts else str(event)
                )
                z = event.z if isinstance(event, Abandoned) else z

    def _following(self, stage: Stage, event: Exception) -> Stage | None:
        for row in TRANSITIONS:
            if (
                stage in row.stages
                and isinstance(event, row.events)
                and getattr(self, row.condition)
            ):
                return row.following
        return None

    @property
    def safeguarded(self) -> bool:
        return self._algorithm.safeguard

    @property
    def may_restart(self) -> bool:
        """A coarser mesh or an earlier solve can mislead."""
        return self.work.final and self.work.warm

    @property
    def may_keep_closer(self) -> bool:
        """So can a barrier, and a feasible start is the evidence."""
        room = self.work.mu_factor > EPS**0.5
        return self.safeguarded and room and self._start_cost is not None

    def _run(self, stage: Stage, z: Array) -> Steps:
        work = self.work
        if stage in (Stage.RESTART, Stage.CAUTIOUS):
            work.restart(CAUTION if stage is Stage.CAUTIOUS else 1.0)
            z = first_iterate(work, work.given_start())
        if stage is Stage.FINISH:
            return self._algorithm.finish(self._descent)
        if stage is Stage.RESUME:
            self._descent.resume()
            return self._descend()
        if stage is Stage.DESCENT:
            self._descent = self._algorithm.descent(z)
            return self._descend()
        self._algorithm = self._make()
        return self._algorithm.steps(z)

    def _descend(self) -> Steps:
        descent = self._descent
        while not descent.finished:
            yield descent.step()
            if self._algorithm.takes_over(descent):
                raise HandOver("the descent has come close enough")
        return descent.last

    def _examine(self, step: Step) -> None:
        """A result has no direction of negative curvature, and beats a feasible start."""
        work = self.work
        if not work.final or work.convex or not step.error <= work.rtol:
            return
        if not work.searches_curvature and work.finds_negative_curvature():
            work.searches_curvature = True
            raise SaddlePoint(step.z)
        if self._start_cost is not None and exceeds(work, step, self._start_cost):
            raise WorseThanStart(
                f"the minimum found costs more than the feasible start's {self._start_cost:.9g}"
            )


@dataclass(frozen=True, kw_only=True)
class Controlled(Solver):
    """A method that ships with ocp."""

    @abstractmethod
    def algorithm(self, work: Workspace) -> Algorithm:
        """A new run of the method."""

    def steps(self, work: Workspace, z: Array) -> Steps:
        return Controller(work, partial(self.algorithm, work)).steps(z)


@dataclass(frozen=True, kw_only=True)
class Safeguarded(Controlled):
    """With ``safeguard=False`` only the published algorithm runs, and its failure raises."""

    safeguard: bool = True


def controlled_steps(solver: Solver, work: Workspace, z: Array) -> Steps:
    """The steps of any method, under the controller."""
    if isinstance(solver, Controlled):
        return solver.steps(work, z)
    return Controller(work, partial(UsersAlgorithm, work, solver)).steps(z)
