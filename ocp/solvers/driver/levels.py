"""What is kept of a problem on each mesh, between steps and between solves."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...declaration.advice import advise
from ...declaration.expressions import mesh_of
from ...declaration.problem import Problem
from ...declaration.statement import Statement
from ...declaration.time_validation import check_listed_data
from ...declaration.validation import check_boundary_values
from ...discrete import transfer
from ...discrete.coarsening import Coarsened, can_coarsen
from ...discrete.constraints import DiscreteConstraint, IntegralConstraint
from ...discrete.fields import read
from ...discrete.model import Model
from ...discrete.premises import data_checksums, premises
from ...discrete.stacked import views
from ...errors import ProblemError
from ...linalg.algebra.vectors import Array, Ranks
from ...linalg.system import NewtonSystem
from ...solution import Solution
from ..core.method import Solver
from ..core.step import Step

ALL_ACTIVE = 0.99  # the interpolated sign at a node whose parents are all active, but for rounding


@dataclass
class Start:
    z: Array  # an iterate if it is warm, and else the model's ``start``
    warm: bool = False  # z holds an adjoint
    path: dict[str, Any] = field(default_factory=dict)
    multipliers: dict[DiscreteConstraint, Array] = field(default_factory=dict)


class Level:
    def __init__(self, problem: Statement) -> None:
        self.model = Model(problem)
        self.number = 0
        mesh = problem.mesh
        while (mesh := transfer.coarser(mesh)) is not None:
            self.number += 1
        self.unknowns = int(self.model.ranks.sum(self.model.layout.size))
        self._system: tuple[Any, NewtonSystem] | None = None
        self._coarse: tuple[Coarsened, Level] | None = None
        self._last: tuple[Step, Solver] | None = None

    @classmethod
    def of(cls, problem: Problem) -> Level:
        """The problem's level from an earlier solve, unless its premises have changed."""
        check_boundary_values(problem)
        check_listed_data(problem)
        cache = problem._cache
        now = premises(problem)
        if not cache:
            advise(problem)
        if Ranks(problem.mesh.comm).any(cache.get("premises") != now):
            Level.discard(problem)  # the old level's memory goes first
            # It has no way back to the cache, so memory is freed at once.
            twin = Statement(**{own.name: getattr(problem, own.name) for own in fields(Statement)})
            cache.update(level=cls(twin), premises=now)
        return cache["level"]

    @staticmethod
    def discard(problem: Problem) -> None:
        """Let the next solve keep nothing of the earlier ones."""
        problem._cache.update(level=None, premises=None)

    def system(self, solver: Solver) -> NewtonSystem:
        prefix = "ocp_" if solver.options_prefix is None else solver.options_prefix
        database = {k: v for k, v in PETSc.Options().getAll().items() if k.startswith(prefix)}
        key = repr(solver.solver_parameters), prefix, database
        if self._system is None or self._system[0] != key:
            self._system = key, NewtonSystem(self.model.structure, solver.solver_parameters, prefix)
        self._system[1].reset()
        return self._system[1]

    def release(self, finer: Level) -> None:
        """Free a coarse level's matrices and factors, but for those that ``finer`` may use."""
        if self._system and not finer._system:
            finer.model.structure.inherited = self._system[1].operators
        self._system = None
        self.model.release()
        self.model.ranks.free_garbage()

    def remember(self, step: Step, solver: Solver) -> None:
        self._last = step, solver
        self._solved_data = data_checksums(self.model.problem)

    @staticmethod
    def solved(problem: Problem) -> tuple[Level, Step, Solver]:
        """The level, last step and method of a solve that the problem and its data still match."""
        level = problem._cache.get("level") if isinstance(problem, Problem) else None
        if level is None or level._last is None:
            raise ProblemError("the problem has not been solved; call ocp.solve(problem) first")
        step, solver = level._last
        check_listed_data(problem)
        changed = [
            problem._cache["premises"] != premises(problem),
            level._solved_data != data_checksums(problem),
            not level._still_holds(step.z),
        ]
        if level.model.ranks.any(changed):
            raise ProblemError(
                "the problem has changed since it was solved, in its data, state or controls; "
                "call ocp.solve(problem) again"
            )
        return level, step, solver

    def _still_holds(self, last: Array) -> bool:
        """Whether the user's Functions hold what the solve that ended at ``last`` wrote."""
        model = self.model
        pairs = zip(model.problem.unknowns, model.last_column(last), strict=False)
        return not model.ranks.any([(read(f) != values).any() for f, values in pairs])

    def warm_start(self, z: Array, solver: Solver) -> Start | None:
        """The last solution with its adjoint and path, if the user's Functions still hold it."""
        if self._last is None:
            return None
        step, earlier = self._last
        if not self._still_holds(step.z):
            return None
        return Start(
            step.z, True, step.path if type(earlier) is type(solver) else {}, step.multipliers
        )

    def saved_start(self, saved: Solution) -> Start:
        model = self.model
        problem = self.model.problem
        steps = self.model.chain.clock.steps
        stored = [saved.state, *saved.controls, saved.adjoint]
        if list(map(views.outline, stored)) != list(
            map(views.outline, model.fields(model.read()))
        ) or len(saved._multipliers) != len(problem.constraints):
            raise ProblemError(
                "the checkpoint has other spaces, time steps, cases or constraints; run without "
                "--resume"
            )
        for own, control in zip(saved.controls, problem.controls, strict=True):
            then, now = (read(mesh_of(f).coordinates) for f in (own, control))
            if model.ranks.any(not np.array_equal(then, now)):
                raise ProblemError(
                    f"the checkpoint's mesh for {control.name()} is numbered or divided in another "
                    "way; resume on as many ranks as wrote it, or run without --resume"
                )
        multipliers: dict[DiscreteConstraint, Array] = {}
        for constraint in model.constraints:
            net = saved.multiplier(problem.constraints.index(constraint.declaration))
            if isinstance(constraint, IntegralConstraint):
                multipliers[constraint] = np.ravel(net)[constraint.columns]
            elif constraint.space is not None:
                own = views.history_of(net, steps)
                multipliers[constraint] = np.tile(
                    own, model.stacking.columns // own.shape[1]
                ).ravel()
        z = np.concatenate([views.history_of(own, steps).ravel() for own in stored])
        return Start(z, True, saved._path, multipliers)

    @PETSc.Log.EventDecorator("ocp.transfer")
    def coarser(self) -> Level | None:
        """The next level down, holding this one's present data and unknowns."""
        if self._coarse is not None and not self._coarse[0].is_current():
            self._coarse = None
        if self._coarse is not None:
            self._coarse[0].update()
        elif can_coarsen(self.model.problem):
            coarsened = Coarsened(self.model.problem)
            self._coarse = coarsened, Level(coarsened.problem)
        return self._coarse[1] if self._coarse else None

    @PETSc.Log.EventDecorator("ocp.transfer")
    def prolonged(self, step: Step, own: Array) -> Start:
        """The start that a solution on the next level down gives. Idle controls keep ``own``."""
        assert self._coarse is not None
        coarsened, coarse = self._coarse
        box = self.model.box
        u = self.model.layout.u
        steps = coarse.model.chain.clock.steps
        counts = steps, *coarse.model.stacking.repeats, steps
        parts = zip(
            coarse.model.spans, coarse.model.functions, self.model.functions, counts, strict=True
        )
        z = np.concatenate(
            [
                coarsened.prolong_field(step.z[span], old.function_space(), new.function_space(), n)
                for span, old, new, n in parts
            ]
        )
        z[u] = np.where(box.used, box.clip(z[u]), self.model.iterate_of(own)[u])
        multipliers = {}
        for old, new in zip(coarse.model.constraints, self.model.constraints, strict=True):
            if (known := step.multipliers.get(old)) is None:
                continue
            if isinstance(old, IntegralConstraint):
                multipliers[new] = known
            elif old.space is not None and new.space is not None:
                # A new node is expected to be active only if all that it comes from are.
                inside = coarsened.prolong_field(np.sign(known), old.space, new.space, steps)
                guess = coarsened.prolong_field(known, old.space, new.space, steps) * (
                    np.abs(inside) > ALL_ACTIVE
                )
                multipliers[new] = guess * np.isfinite(np.where(guess > 0, new.upper, new.lower))
        return Start(z, True, step.path, multipliers)
