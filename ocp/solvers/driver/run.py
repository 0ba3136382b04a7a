"""``solve``: the loop, its budget, history, failure and nesting that all methods share."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc
from pyadjoint import stop_annotating

from ...declaration.problem import Problem
from ...discrete.fields import read, spans, write
from ...errors import ConvergenceError, ProblemError
from ...linalg.algebra.vectors import Array
from ...linalg.errors import LinearSolveError
from ...linalg.multigrid.grids import COARSEST
from ...result import Result
from ..active_set.methods import MoreauYosida, SemismoothNewton
from ..core.failures import Abandoned, Failure, Infeasible, Unbounded, WorseThanStart
from ..core.method import Solver
from ..core.step import KKT_RESIDUALS, Step
from ..core.workspace import Workspace
from ..globalisation.start import first_iterate
from ..safeguard.controller import controlled_steps
from .last_check import confirm
from .levels import Level, Start
from .outcome import fields_of
from .shapes import as_declared, weigh_quality

Monitor = Callable[[dict[str, Any]], Any]
COARSE_RTOL = 1e-3  # a coarse mesh only supplies a start


def default_solver(problem: Problem) -> Solver:
    simple = set(problem.features) <= set(SemismoothNewton.handles)
    return SemismoothNewton() if simple else MoreauYosida()


def solve(
    problem: Problem, solver: Solver | None = None, *, monitor: Monitor | None = None
) -> Result:
    """Solve ``problem`` from the values in its state and controls, and write the optimum to them.

    ``monitor`` is called, on every rank, with each row of the history. If the method does not
    converge, ``ConvergenceError`` is raised and the Functions are back at their starting values.
    """
    return Run(problem, solver, monitor).result()


class Run:
    """One call of ``solve``. ``saved`` is an iterate, on the problem's mesh, to go on from."""

    def __init__(
        self,
        problem: Problem,
        solver: Solver | None,
        monitor: Monitor | None,
        saved: Result | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise ProblemError(f"problem must be an ocp.Problem, not {type(problem).__name__}")
        if solver is not None and not isinstance(solver, Solver):
            raise ProblemError(
                f"solver must be an instance such as ocp.MoreauYosida(), not {solver!r}"
            )
        if monitor is not None and not callable(monitor):
            raise ProblemError("monitor must be a function of one history row, such as print")
        self.problem = problem
        self.monitor = monitor
        self._saved = saved
        self.solver = solver or default_solver(problem)
        self.solver.check(problem)
        self.history: list[dict[str, Any]] = list(saved.history) if saved else []
        self.finest = False  # whether the steps are now on the problem's own mesh
        self._notes: list[str] = []  # for the next row
        self._began = time.perf_counter()

    @PETSc.Log.EventDecorator("ocp.solve")
    def result(self) -> Result:
        functions = self.problem.unknowns
        own = np.concatenate([*map(read, functions)])
        if not np.isfinite(self.problem.mesh.comm.allreduce(own.sum())):
            raise ProblemError(
                "state or control starts with NaN or infinite values; assign numbers"
            )
        try:
            with stop_annotating():
                return self._solve()
        except BaseException:
            for function, span in zip(
                functions, spans([f.function_space() for f in functions]), strict=True
            ):
                write(function, own[span])
            raise

    def _solve(self) -> Result:
        level = Level.of(self.problem)
        own = level.model.start()
        level.model.refresh()
        level.model.check_regular()
        weigh_quality(level, self.solver, own)
        start = (
            self._resumed(level) or level.warm_start(own, self.solver) or self._nested(level, own)
        )
        self.finest = True
        try:
            step = self._iterate(level, start, own, self.solver.rtol)
        except (Failure, LinearSolveError) as failure:
            name = type(self.solver).__name__
            done = self._count(level)
            message = f"{name} stopped after {done} Newton steps: {failure}"
            if isinstance(failure, Abandoned | WorseThanStart):
                message += ". Start elsewhere, or use a method with its safeguard, or ocp.Descent"
            if not isinstance(failure, Infeasible | Unbounded):
                message += self._singularity(level)
            raise ConvergenceError(message, self.snapshot()) from None
        self._step = step
        result = self.snapshot(converged=True)
        level.model.check_regular(here=True)
        try:
            confirm(self._work, step, result, self.solver)
        except Failure as failure:
            Level.discard(self.problem)
            result.converged = False
            raise ConvergenceError(f"{result.solver}: {failure}", result) from None
        level.remember(step, self.solver)
        return result

    def _resumed(self, level: Level) -> Start | None:
        if self._saved is None:
            return None
        level.number = self.history[-1]["level"] if self.history else level.number
        return level.saved_start(self._saved)

    def _singularity(self, level: Level) -> str:
        try:
            level.model.check_regular(here=True)
        except ProblemError as error:
            return f". At the last iterate, {error}"
        return ""

    def _nested(self, level: Level, own: Array) -> Start:
        """The start that coarser meshes give. If they fail, the level's ``own`` start stands."""
        large = level.model.ranks.sum(level.model.layout.states) > COARSEST
        if not self.solver.nested or not (large or level is Level.of(self.problem)):
            return Start(own)
        try:
            level.model.write(level.model.iterate_of(own))
            coarse = level.coarser()
            if coarse is None:
                return Start(own)
            z = coarse.model.start()
            coarse.model.refresh()
            start = self._nested(coarse, z)
            step = self._iterate(coarse, start, z, max(self.solver.rtol, COARSE_RTOL))
            coarse.release(level)
        except (Failure, LinearSolveError, ProblemError) as failure:
            self._notes[:] = [f"from the given start, since the coarser mesh failed: {failure}"]
            return Start(own)
        self._notes[:] = ["from the solution on the coarser mesh"]
        return level.prolonged(step, own)

    def _elapsed(self) -> float:
        """Rank 0's clock, so that all ranks hold the same history."""
        return float(self.problem.mesh.comm.bcast(time.perf_counter() - self._began))

    def _count(self, level: Level) -> int:
        return sum(row["level"] == level.number for row in self.history)

    def _iterate(self, level: Level, start: Start, own: Array, rtol: float) -> Step:
        """The method's steps on one mesh. ``own`` is the user's start there."""
        solver, model = self.solver, level.model
        self._level = level
        self._work = work = Workspace(model, level.system(solver), solver.rtol, solver.atol)
        work.rtol = max(work.rtol, rtol)
        work.final = self.finest
        work.warm = start.warm
        work.path = start.path
        work.multipliers = start.multipliers
        work.given_start = partial(model.iterate_of, own)
        work.notes = self._notes
        budget = self._count(level) + solver.max_iterations
        z = start.z if start.warm else work.given_start()
        self._step = Step(z, np.nan, dict.fromkeys(KKT_RESIDUALS, np.inf))
        self._step.z = z = first_iterate(work, z)
        if start.warm:
            start.z = z  # one copy is enough
        steps = controlled_steps(solver, work, z)
        self._krylov = work.krylov_steps
        while True:
            spent = self._count(level) >= budget
            try:
                if spent and not solver.max_iterations:
                    raise Failure("max_iterations is 0")
                with np.errstate(all="ignore"):  # a trial point may overflow, and is then refused
                    step = next(steps)
            except StopIteration as stop:
                if work.final and not stop.value.error <= work.rtol:
                    raise Failure(f"its residual {stop.value.error:.1e} is above rtol") from None
                return stop.value
            if spent:
                residuals = ", ".join(f"{k} {v:.1e}" for k, v in self._step.residuals.items())
                raise Failure(
                    f"max_iterations is reached with residuals {residuals}. Raise max_iterations "
                    "or rtol, start closer, or check the problem with `ocp check`"
                )
            self._record(level, step)

    def _record(self, level: Level, step: Step) -> None:
        model, work = level.model, self._work
        self._step = step
        sparsity = model.ranks.dot(model.box.l1, np.abs(step.z[model.layout.u]))
        row = {
            "level": level.number,
            "unknowns": level.unknowns,
            "iteration": self._count(level) + 1,
            "objective": step.cost + sparsity,
            **{f"{name}_residual": step.residuals[name] for name in KKT_RESIDUALS},
            **step.columns,
            "krylov": work.krylov_steps - self._krylov,
            "linear_solver": work.linear_solver,
            "method": step.method or type(self.solver).__name__,
            "note": self._note(level),
            "time": self._elapsed(),
        }
        self._krylov = work.krylov_steps
        self.history.append(
            {k: v.item() if isinstance(v, np.generic) else v for k, v in row.items()}
        )
        if self.monitor:
            model.write(step.z)
            self.monitor(dict(self.history[-1]))

    def _note(self, level: Level) -> str:
        """Why the method, the route or the level has changed since the last row."""
        work = self._work
        last = self.history[-1] if self.history else {}
        if last.get("level") == level.number:
            changed = last["linear_solver"] != work.linear_solver
        else:
            changed = work.system.has_fallen_back
        if changed:
            self._notes.append(work.system.note or f"the Newton matrix suits {work.linear_solver}")
        note = "; ".join(self._notes)
        self._notes.clear()
        return note

    def snapshot(self, converged: bool = False) -> Result:
        """The latest iterate on the problem's own mesh."""
        own = [row for row in self.history if row["level"] == self._level.number]
        step, solver = self._step, self.solver
        result = Result(
            **fields_of(self._work, step),
            converged=converged,
            iterations=len(own),
            linear_iterations=sum(row["krylov"] for row in own),
            residuals={name: float(value) for name, value in step.residuals.items()},
            history=list(self.history),
            solver=type(solver).__name__,
            options={option.name: getattr(solver, option.name) for option in fields(solver)},
            time=self._elapsed(),
            _path=step.path,
        )
        as_declared(self._work, step.z, result)
        return result
