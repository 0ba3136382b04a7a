"""``solve``: the loop, limits, history, failure and nesting that all methods share."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
from petsc4py import PETSc
from pyadjoint import stop_annotating

from ...declaration.problem import Problem
from ...discrete.fields import read, write
from ...errors import ConvergenceError, ProblemError
from ...linalg.direct.inverses import LinearSolveError
from ...linalg.multigrid.grids import COARSEST
from ...result import Result
from ..core.method import Failure, Solver, Step, features
from ..core.workspace import Workspace
from ..moreau_yosida.method import MoreauYosida
from ..semismooth_newton.method import SemismoothNewton
from .last_check import confirm
from .levels import Level, Start
from .outcome import fields_of

Monitor = Callable[[dict[str, Any]], Any]
LOST_AFTER = 50  # steps that leave a nonlinear equation far from solved
COARSE_RTOL = 1e-3  # a coarse mesh only supplies a start


def default_solver(problem: Problem) -> Solver:
    simple = set(features(problem)) <= set(SemismoothNewton.handles)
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
        self.problem, self.monitor, self._saved = problem, monitor, saved
        self.solver = solver or default_solver(problem)
        self.solver.check(problem)
        self.history: list[dict[str, Any]] = list(saved.history) if saved else []
        self.finest = False  # whether the steps are now on the problem's own mesh
        self._began = time.perf_counter()

    @PETSc.Log.EventDecorator("ocp.solve")
    def result(self) -> Result:
        values = [read(function) for function in self.problem.unknowns]
        if not np.isfinite(self.problem.mesh.comm.allreduce(sum(v.sum() for v in values))):
            raise ProblemError(
                "state or control starts with NaN or infinite values; assign numbers"
            )
        try:
            with stop_annotating():
                return self._solve(values)
        except BaseException:
            for function, start in zip(self.problem.unknowns, values, strict=True):
                write(function, start)
            raise

    def _solve(self, values: list[Any]) -> Result:
        level = Level.of(self.problem)
        cold = Start(np.concatenate([*values, np.zeros(values[0].size)]))
        level.model.refresh()
        level.model.check_regular()
        start = (
            self._resumed(level)
            or level.warm_start(cold.z, self.solver)
            or self._nested(level, cold, True)
        )
        del cold  # memory peaks on this mesh
        self.finest = True
        try:
            step = self._persist(level, start, self.solver.rtol)
        except (Failure, LinearSolveError) as failure:
            name, done = type(self.solver).__name__, self._count(level)
            message = f"{name} stopped after {done} Newton steps: {failure}"
            raise ConvergenceError(
                message + ("" if "looks" in message else self._diagnosis(level)), self.snapshot()
            ) from None
        self._step = step
        result = self.snapshot(converged=True)
        level.model.check_regular(here=True)
        level.model.write(step.z)
        try:
            confirm(self.problem, result, self.solver)
        except Failure as failure:
            result.converged = False
            raise ConvergenceError(f"{result.solver}: {failure}", result) from None
        level.remember(step, self.solver)
        return result

    def _resumed(self, level: Level) -> Start | None:
        if self._saved is None:
            return None
        level.number = self.history[-1]["level"] if self.history else level.number
        return level.saved_start(self._saved)

    def _diagnosis(self, level: Level) -> str:
        costs = [row["objective"] for row in self.history if row["level"] == level.number]
        if costs and min(costs) < 0 and min(costs[len(costs) // 2 :]) < 2 * min(costs[0], 0):
            return f". The cost had fallen to {min(costs):.3g}, so it may be unbounded below"
        try:
            level.model.check_regular(here=True)
        except ProblemError as error:
            return f". At the last iterate, {error}"
        return ""

    def _nested(self, level: Level, cold: Start, top: bool) -> Start:
        """The start that coarser meshes give. If they fail, the problem's own mesh decides."""
        large = level.model.ranks.sum(level.model.layout.states) > COARSEST
        if not self.solver.nested or not (top or large):
            return cold
        try:
            level.model.write(cold.z)
            coarse = level.coarser()
            if coarse is None:
                return cold
            z = coarse.model.read()
            z[coarse.model.layout.p] = 0
            coarse.model.refresh()
            start = self._nested(coarse, Start(z), False)
            step = self._persist(coarse, start, max(self.solver.rtol, COARSE_RTOL))
            coarse.release(level)
        except (Failure, LinearSolveError, ProblemError):
            return cold
        return level.prolonged(step, cold.z)

    def _elapsed(self) -> float:
        """Rank 0's clock, so that all ranks hold the same history."""
        return float(self.problem.mesh.comm.bcast(time.perf_counter() - self._began))

    def _count(self, level: Level) -> int:
        return sum(row["level"] == level.number for row in self.history)

    def _persist(self, level: Level, start: Start, rtol: float) -> Step:
        """The state's start is only a guess. If a nonlinear solve is lost from it, try zero."""
        model, layout = level.model, level.model.layout
        budget = self._count(level) + self.solver.max_iterations
        if not model.affine and model.ranks.any(start.z[layout.y]):
            try:
                return self._iterate(level, start, rtol, budget, LOST_AFTER)
            except (Failure, LinearSolveError) as failure:
                if self._count(level) >= budget or "looks" in str(failure):
                    raise
                start = Start(layout.join(u=start.z[layout.u]))
        return self._iterate(level, start, rtol, budget)

    def _iterate(
        self, level: Level, start: Start, rtol: float, budget: int, patience: float = np.inf
    ) -> Step:
        solver, model = self.solver, level.model
        self._level, self._work = (
            level,
            Workspace(model, level.system(solver), solver.rtol, solver.atol),
        )
        work = self._work
        work.path, work.multipliers, work.warm = start.path, start.multipliers, start.warm
        work.final, work.goal, work.rtol = self.finest, work.rtol, max(work.rtol, rtol)
        u = start.z[model.layout.u]
        z = model.with_control(start.z, model.box.clip(u) if model.nonlinear_in_control else u)
        start.z = z  # one copy is enough
        self._step = Step(z, np.nan, dict.fromkeys(("state", "adjoint", "control"), np.inf))
        self._krylov = work.system.iterations
        steps = solver.steps(work, z)
        while True:
            spent = self._count(level) >= budget
            try:
                if spent and not solver.max_iterations:
                    raise Failure("max_iterations is 0")
                step = next(steps)
            except StopIteration as stop:
                if not stop.value.error <= work.rtol:
                    raise Failure(f"its residual {stop.value.error:.1e} is above rtol") from None
                return stop.value
            if spent:
                residuals = ", ".join(f"{k} {v:.1e}" for k, v in self._step.residuals.items())
                raise Failure(
                    f"max_iterations is reached with residuals {residuals}. Raise max_iterations "
                    "or rtol, start closer, or check the problem with `ocp check`"
                )
            self._record(level, step)
            patience = patience - 1 if step.residuals["state"] > 1e-3 else patience
            if patience <= 0:
                raise Failure("the state equation stays unsolved")

    def _record(self, level: Level, step: Step) -> None:
        model, system = level.model, self._work.system
        self._step = step
        sparsity = model.ranks.dot(model.box.l1, np.abs(step.z[model.layout.u]))
        row = {
            "level": level.number,
            "unknowns": level.unknowns,
            "iteration": self._count(level) + 1,
            "objective": step.cost + sparsity,
            **{
                f"{name}_residual": step.residuals[name] for name in ("state", "adjoint", "control")
            },
            **step.columns,
            "krylov": system.iterations - self._krylov,
            "linear_solver": system.name,
            "time": self._elapsed(),
        }
        self._krylov = system.iterations
        self.history.append(
            {k: v.item() if isinstance(v, np.generic) else v for k, v in row.items()}
        )
        if self.monitor:
            model.write(step.z)
            self.monitor(dict(self.history[-1]))

    def snapshot(self, converged: bool = False) -> Result:
        """The latest iterate on the problem's own mesh."""
        own = [row for row in self.history if row["level"] == self._level.number]
        step, solver = self._step, self.solver
        return Result(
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
