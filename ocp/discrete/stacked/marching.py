"""A nonlinear equation solved one column after the other.

Newton's method on all steps would keep the factors of each. From afar it also linearises about
states that are wrong at all times, and an unstable equation magnifies the error from step to step.
"""

from __future__ import annotations

import firedrake as fd
import numpy as np

from ...linalg.algebra.blocks import Structure
from ...linalg.algebra.vectors import Array
from ...linalg.errors import LinearSolveError
from ...linalg.newton import Correction, damped_newton
from ...linalg.options import Options
from ...linalg.reduced.state import step_solver
from ..fields import write
from ..time.clock import restoring
from .chain import Chain
from .equation import Equation


class _Column:
    """The equation of one column, in which each placeholder is ``slope · y + past``."""

    def __init__(
        self,
        chain: Chain,
        equation: Equation,
        structure: Structure,
        number: int,
        placeholders: dict[fd.Function, tuple[float, Array]],
    ) -> None:
        self.ranks = chain.ranks
        self._step = chain.step
        self._equation = equation
        self._structure = structure
        self._keep = ~structure.held()
        self._number = number
        self._slope = chain.stacking.scheme.bands[0, number]
        self._values: dict[fd.Function, tuple[float, Array | float]]
        self._values = {chain.problem.state: (1.0, 0.0), **placeholders}

    def residual(self, x: Array) -> Array:
        for function, (slope, past) in self._values.items():
            write(function, slope * x + past)
        self._step.invalidate(self._values)
        self._residual = self._equation.step_residual()
        return self._residual

    def norm(self, residual: Array) -> float:
        return self.ranks.sum(np.abs(residual[self._keep]))

    def linearised(self, x: Array) -> Correction:
        if not self.norm(self._residual):
            return lambda y, _: 0 * y  # a solution, as at rest, needs no factorisation
        matrix = self._equation.step_block(self._number)
        if not np.isfinite(self.norm(matrix.diagonal())):
            raise LinearSolveError("the matrix of a time step is not finite")
        options = Options({}, "ocp_marching_")
        inverse = step_solver(self._structure, matrix, options, self._slope)
        return lambda _, residual: inverse(-residual)


def march(chain: Chain, equation: Equation, structure: Structure, z: Array) -> tuple[Array, bool]:
    """The states for the controls in ``z``, and whether all columns are solved.

    ``structure`` is that of one step. ``z`` has the boundary values, and its states stay from the
    first column on that fails.
    """
    problem = chain.problem
    clock = chain.clock
    keep = ~structure.held()
    guess, *controls, _ = chain.histories(z)
    y = guess.T.copy()
    initial = chain.initial_states(z)
    stencils = {v.functions[0]: v.stencil for v in equation.step_jacobians if v.stencil}
    changed = [*problem.variables, *clock.among(equation.step_residual.sources)]
    try:
        with restoring([*problem.variables, *clock.sources]):
            for column in range(len(y)):
                case, k = divmod(column, clock.steps)
                clock.set(column)
                for control, history in zip(problem.controls, controls, strict=True):
                    write(control, history[:, k % history.shape[1]].copy())
                chain.step.invalidate(changed)
                placeholders = {}
                for function, (bands, start) in stencils.items():
                    past = start[column] * initial[case]
                    for lag in range(1, min(len(bands), k + 1)):
                        past += bands[lag, column] * y[column - lag]
                    placeholders[function] = bands[0, column], past
                own = _Column(chain, equation, structure, column, placeholders)
                solved = damped_newton(own, np.where(keep, y[column - bool(k)], y[column]))
                if solved is None:
                    return y.T.ravel(), False
                y[column] = solved
    finally:
        chain.step.invalidate(changed)
    return y.T.ravel(), True
