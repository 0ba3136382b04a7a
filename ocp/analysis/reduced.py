"""The cost as a function of the controls alone, for pyadjoint's tests and optimisers."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import TypeAlias

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, Control, ReducedFunctional, Tape

from ..declaration.problem import Problem
from ..discrete.fields import read, write
from ..discrete.time.trajectory import Trajectory
from ..errors import ProblemError
from ..linalg.algebra.blocks import Blocks
from ..linalg.algebra.matrices import Matrix
from ..linalg.algebra.vectors import Array
from ..linalg.reduced.hessian import ReducedHessian
from ..linalg.reduced.state import TIGHT
from ..solvers.active_set.methods import MoreauYosida
from ..solvers.core.state_equation import StateEquation
from ..solvers.core.workspace import Workspace
from ..solvers.driver.levels import Level
from .optimum import leaving_no_trace

Values: TypeAlias = "fd.Function | Sequence[fd.Function | Sequence[fd.Function]]"


class StateSolves:
    """A ``StateInverse`` by whichever route the state equation takes."""

    def __init__(self, equation: StateEquation, A: Matrix) -> None:
        self.equation = equation
        self.A = A

    def _solve(self, rhs: Array, transpose: bool, rtol: float) -> Array:
        if rhs.ndim == 2:
            return np.column_stack([self._solve(column, transpose, rtol) for column in rhs.T])
        self.equation.factor(self.A)
        return (self.equation.inverse_transpose if transpose else self.equation.inverse)(rhs, rtol)

    def forward(self, rhs: Array, rtol: float = TIGHT) -> Array:
        return self._solve(rhs, False, rtol)

    def backward(self, rhs: Array, rtol: float = TIGHT) -> Array:
        return self._solve(rhs, True, rtol)


def _flattened(values: Values) -> list[fd.Function]:
    if isinstance(values, list | tuple | Trajectory):
        return [function for part in values for function in _flattened(part)]
    return [values]


class Reduced(ReducedFunctional):
    """``cost`` with the state eliminated by ``pde``. It ignores the problem's constraints.

    Calling it with the controls' values gives the cost. ``derivative``, ``hessian`` and ``tlm``
    are at the values of the last call, or else at those that the problem had. A control that
    changes in time is a list of Functions, one for each step, and several controls are one flat
    list. No tape is recorded, and the problem's own Functions stay as they are.

    Parameters
    ----------
    problem
        It need not have been solved. Each call takes in the present values of its data.
    riesz_map
        The inner product of gradients, as for pyadjoint's ``Control``.
    """

    def __init__(self, problem: Problem, riesz_map: str | None = None) -> None:
        self.problem = problem
        self._work: Workspace
        with self._untaped():
            self._z = self._refreshed().model.read()
            fields = self._level.model.fields(self._z)[1:-1]
            controls = [Control(u, riesz_map=riesz_map) for u in _flattened(fields)]
        if problem.constraints:
            ignored = ", ".join(map(str, problem.constraints))
            warnings.warn(f"Reduced ignores the problem's constraints: {ignored}", stacklevel=2)
        single = isinstance(problem.control, fd.Function) and isinstance(fields[0], fd.Function)
        super().__init__(AdjFloat(0.0), controls[0] if single else controls, tape=Tape())
        self._is_solved = False  # whether _z has the state of its controls
        self._gradient: Array | None = None  # if so, _z has the adjoint too

    def _untaped(self) -> AbstractContextManager[None]:
        return leaving_no_trace(self.problem)

    def _refreshed(self) -> Workspace:
        self._level = Level.of(self.problem)
        model = self._level.model
        solver = MoreauYosida()
        model.refresh()
        model.check_regular()
        self._system = self._level.system(solver)
        self._work = Workspace(model, self._system, solver.rtol, solver.atol)
        return self._work

    def _entries(self, values: Values) -> Array:
        functions = _flattened(values)
        if len(functions) != len(self.controls) or not all(
            isinstance(function, fd.Function) and function.function_space() == own.function_space()
            for function, own in zip(functions, self.controls, strict=True)
        ):
            raise ProblemError(
                f"Reduced takes {len(self.controls)} Function(s) in the spaces of the controls, "
                "with one for each step of a control that changes in time"
            )
        columns = map(read, functions)
        repeats = self._work.model.stacking.repeats
        histories = [np.column_stack([next(columns) for _ in range(count)]) for count in repeats]
        return np.concatenate([history.ravel() for history in histories])

    def _dual(self, entries: Array, apply_riesz: bool) -> Values | fd.Cofunction:
        histories = self._work.model.stacking.control_histories(self.scale * entries)
        columns = (column for history in histories for column in history.T)
        found = []
        for control, column in zip(self.controls, columns, strict=True):
            dual = write(fd.Cofunction(control.function_space().dual()), column.copy())
            riesz_map = control.riesz_map or "L2"
            found.append(dual.riesz_representation(riesz_map) if apply_riesz else dual)
        return self.controls.delist(found)

    def __call__(self, values: Values) -> AdjFloat:
        with self._untaped():
            u = self._entries(values)
            for control, function in zip(self.controls, _flattened(values), strict=True):
                control.update(function)
            self._solve_state(u)
            return AdjFloat(self.scale * self._work.model.objective(self._z))

    def _solve_state(self, u: Array) -> None:
        work = self._refreshed()
        start = work.layout.join(self._z[work.layout.y], u)
        self._gradient = None
        self._is_solved = False
        if (solved := work.equation.solve(start)) is None:
            self._z = start
            raise ProblemError(
                "Reduced: the state equation could not be solved for these controls; give the "
                "optimiser bounds that keep it solvable"
            )
        self._z = solved
        self._is_solved = True

    def _hessian(self, blocks: Blocks) -> ReducedHessian:
        work = self._work
        return ReducedHessian(work.model.structure, blocks, StateSolves(work.equation, blocks.A))

    def _slope(self) -> Array:
        if not self._is_solved:
            self._solve_state(self._z[self._work.layout.u])
        if self._gradient is None:
            model, layout = self._work.model, self._work.layout
            model.move(self._z)
            gradient = model.linearise(self._z).gradient
            n, m = layout.states, layout.controls
            zeros = (Matrix(model.ranks, shape) for shape in ((n, n), (n, m), (m, m)))
            first_order = Blocks(model.pde.A(), model.pde.B(), *zeros)
            reduced, p = self._hessian(first_order).through_adjoint(gradient)
            self._z = self._z - layout.join(p=p)
            self._gradient = reduced + model.box.l1 * np.sign(self._z[layout.u])
        return self._gradient

    def derivative(
        self, adj_input: float = 1.0, apply_riesz: bool = False
    ) -> Values | fd.Cofunction:
        """A Cofunction for each control; or with ``apply_riesz`` the gradient, as Functions."""
        with self._untaped():
            return self._dual(adj_input * self._slope(), apply_riesz)

    def tlm(self, m_dot: Values) -> AdjFloat:
        """The derivative in the direction ``m_dot``."""
        with self._untaped():
            return AdjFloat(self.scale * self._work.ranks.dot(self._slope(), self._entries(m_dot)))

    def hessian(
        self,
        m_dot: Values,
        hessian_input: float | None = None,
        evaluate_tlm: bool = True,
        apply_riesz: bool = False,
    ) -> Values | fd.Cofunction:
        """The Hessian's product with ``m_dot``, plus ``hessian_input`` times the derivative."""
        with self._untaped():
            slope = self._slope()
            model = self._work.model
            blocks = model.blocks_at(self._z, {})
            model.write(self._z)  # the user's own solver is made from the Functions
            product = self._hessian(blocks) @ self._entries(m_dot)
            return self._dual(product + (hessian_input or 0.0) * slope, apply_riesz)
