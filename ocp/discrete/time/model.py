"""The discrete problem of all steps at once, with the interface of a stationary one."""

from __future__ import annotations

from dataclasses import replace

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from ...declaration.boundary import value_of
from ...declaration.expressions import inputs, is_real
from ...declaration.statement import Statement
from ...errors import ProblemError
from ...linalg.algebra.matrices import Matrix
from ...linalg.algebra.vectors import Array, Ranks
from ...linalg.time.cylinder import Cylinder
from ...linalg.time.matrices import Evolution, is_repeated, stepwise
from ...linalg.time.scheme import differences
from .. import nullspaces
from ..assembly import Assembler
from ..constraints import DiscreteConstraint, IntegralConstraint, NodalConstraint
from ..control_bounds import moving_entries
from ..dirichlet import Dirichlet
from ..fields import read, spans, standalone, write
from ..intervals import CROSSING
from ..loads import Loads
from ..model import Model, Point
from .bounds import TimeBounds
from .clock import Clock, initial_state, restoring, time_of
from .constraints import stacked
from .derivatives import Derivatives
from .kernel import Kernel
from .marching import Marching
from .stacking import Stacking, check_room, side_by_side
from .sweeps import Sweeps


def _stretched(span: slice, count: int, start: int = 0) -> slice:
    return slice(start + span.start * count, start + span.stop * count)


class TimeModel(Model):
    """The equation of each step is weighted as its cost is, so ``p`` is the adjoint at that time.

    The model's position is kept here, not in the user's Functions, which hold only one step.
    """

    structure: Cylinder

    @PETSc.Log.EventDecorator("ocp.discretise")
    def __init__(self, problem: Statement) -> None:
        check_room(problem)
        self.problem, self.ranks = problem, Ranks(problem.mesh.comm)
        self.space = standalone(problem.state.function_space())
        self.adjoint = fd.Function(problem.state.function_space(), name="adjoint")
        self.functions = (*problem.unknowns, self.adjoint)
        self._rate = fd.Function(self.space) if problem.rate is None else problem.rate
        self.stacking = stacking = Stacking(problem)
        self._assembler = step = Assembler(self.ranks, [*self.functions, self._rate])
        self._dirichlet, self._loads = Dirichlet(step, problem), Loads(step, problem)
        clock = Clock(time_of(problem))
        self.sweeps = sweeps = Sweeps(step, stacking, clock, self._loads, self.adjoint)
        self._lifts = sweeps.blocks(self._dirichlet.lift)
        self.box = TimeBounds(problem, sweeps, self._any_lift())

        self.layout = stacking.step_layout  # for what is made as in a stationary problem
        own = [self._constraint(c) for c in problem.constraints if c not in self.box.constraints]
        structure = sweeps.last(self._structure, clock.sources)
        self._lay_out()
        self.kernel = Kernel(structure, stacking.steps)
        self.structure = Cylinder(
            self.ranks,
            self.layout,
            dirichlet=structure.held().repeat(stacking.steps),
            lift=self._lift(),
            parameters=self._of_each_control(
                [is_real(u) and problem.is_steady(u) for u in problem.controls]
            ),
            dimension=structure.dimension,
            step=structure,
            scheme=stacking.scheme,
            spread=any(is_real(u) != problem.is_steady(u) for u in problem.controls),
        )
        self._integrals = [c for c in own if isinstance(c, IntegralConstraint)]
        step.unknowns |= {constraint.multiplier for constraint in self._integrals}
        self.constraints = [stacked(sweeps, constraint) for constraint in own]
        self._differentiate()
        self._checked = None

    def _of_each_control(self, flags: list[bool]) -> Array:
        return np.repeat(flags, [span.stop - span.start for span in self.stacking.spans])

    def _lay_out(self) -> None:
        stacking, self.layout = self.stacking, self.stacking.layout
        states, steps = self.layout.states, stacking.steps
        self.spans = [self.layout.y, *(_stretched(s, 1, states) for s in stacking.spans)]
        self.spans += [self.layout.p]
        self.state_fields = [_stretched(span, steps) for span in spans(self.space)]
        self.nodes = self.ranks.sum(stacking.step_layout.states)
        self.control_fields, self.groups = [], []
        for u, span, count in zip(
            self.problem.controls, stacking.spans, stacking.repeats, strict=True
        ):
            space = u.function_space()
            self.control_fields += [_stretched(part, count, span.start) for part in spans(space)]
            components = range(space.value_size) if is_real(u) else ()
            own = [_stretched(slice(i, i + 1), count, span.start) for i in components]
            self.groups += [slice(s.start, min(s.stop, span.stop)) for s in own] or [span]
        self._fields = self.state_fields + [_stretched(s, 1, states) for s in self.control_fields]
        self.peaks = np.zeros(len(self._fields))

    def _any_lift(self) -> Matrix:
        first, *others = lifts = self._lifts()
        return first if is_repeated(lifts) else sum(map(abs, others), abs(first))

    def _lift(self) -> Matrix:
        return self.stacking.by_controls(stepwise(self._lifts(), np.ones(self.stacking.steps)))

    def _differentiate(self) -> None:
        self.derivatives = found = Derivatives(
            self.problem, self.sweeps, self._loads, self._rate, self.adjoint, self._integrals
        )
        self._cost, self._A, self._B = found.cost, found.A, found.B
        self._Lyy, self._Lyu, self._Luu = found.Lyy, found.Lyu, found.Luu
        self._state_operator = found.A  # each step's matrix is a copy already
        self.constant_operator, self.affine = found.constant_operator, found.affine
        self.control_in_operator, self.quadratic = found.control_in_operator, found.quadratic
        self.nonlinear_in_control = found.nonlinear_in_control
        self._equation = self.sweeps.whole.derived(
            lambda: self.kernel.without(self.kernel.left, found.equation()), [found.equation]
        )
        self._origin = self.sweeps.whole.piece(self._at_origin, ())

    def _at_origin(self) -> tuple[float, Array, Array, Array]:
        found = super()._at_origin()
        self.sweeps.whole.invalidate(self.functions)  # which frees the vectors that these copy
        return found

    def refresh(self) -> None:
        problem, sweeps = self.problem, self.sweeps
        self._assembler.poll()
        sweeps.whole.forget()
        self.structure.lift, self.peaks[:] = self._lift(), 0
        self.move(np.zeros(self.layout.size))
        if self.ranks.any(moving_entries(lift := self._any_lift()) != self.box.lifted):
            self.box = TimeBounds(problem, sweeps, lift)
        state, sources = (
            read(problem.state),
            (x for bc in problem.bcs for x in inputs(value_of(bc))),
        )
        values = sweeps.over(lambda: self._dirichlet.values(state), sources)
        self._refresh_bounds(side_by_side(values).ravel())
        self._assembler.invalidate(constraint.multiplier for constraint in self._integrals)
        if self.kernel.right:
            self._check_kernel()

    def _check_state_bounds(self, given: Array) -> None:
        lower, upper = np.full(given.size, -np.inf), np.full(given.size, np.inf)
        for constraint in self.constraints:
            if isinstance(constraint, NodalConstraint):
                constraint.check_dirichlet(given, self._boundary_values)
                own = constraint.entries
                a, b = (
                    np.maximum(lower[own], constraint.lower),
                    np.minimum(upper[own], constraint.upper),
                )
                lower[own], upper[own] = a, b
                if self.ranks.any(crossed := a - b > CROSSING * np.abs(a)):
                    raise ProblemError(
                        f"{constraint.declaration} and the bounds before it are crossed "
                        f"{constraint.place(crossed)}, so the problem is infeasible"
                    )

    def _check_kernel(self) -> None:
        kernel, layout, lift = self.kernel, self.layout, self.structure.lift
        self.move(
            z := self.with_control(
                self.ranks.random(layout.size), self.box.clip(self.read()[layout.u])
            )
        )
        null, slope = kernel.probe(kernel.right), self._cost.gradient()[layout.y]
        kernel.require_unseen(lambda x: self.ranks.dot(slope, x), null, "the cost depends on it")
        for constraint in self.constraints:
            constraint.values(z)

            def image(x: Array, constraint: DiscreteConstraint = constraint) -> Array:
                bounded = np.isfinite(constraint.upper)
                bounded = bounded | np.isfinite(getattr(constraint, "lower", np.inf))
                return constraint.derivative(layout.join(x)) * bounded

            kernel.require_unseen(image, null, f"{constraint.declaration} depends on it")
        A, B = self._A(), self._B()
        kernel.require_unseen(
            lambda x: B.mult_transpose(x) + lift.mult_transpose(A.mult_transpose(x)),
            kernel.probe(kernel.left),
            "a control can make the equation unsolvable, as a net inflow does",
        )

    def release(self) -> None:
        super().release()
        self.sweeps.move({})
        self.sweeps.whole.forget()

    def check_regular(self, here: bool = False) -> None:
        if (here or self.constant_operator) and (A := self._A()) is not self._checked:
            assert isinstance(A, Evolution)
            if not np.isfinite(self.ranks.sum(A @ np.ones(A.shape[1]))):
                raise ProblemError("pde is NaN or infinite; check its coefficients")
            nullspaces.check_regular(
                A.block(self.stacking.steps - 1), self.structure.step, self.space
            )
            self._checked = A

    def start(self) -> Array:
        """A state of zero gives way to the initial one."""
        start, y = super().start(), self.stacking.step_layout.y
        if not self.ranks.any(start[y]):
            start[y] = initial_state(self.problem)
        return start

    def iterate_of(self, start: Array) -> Array:
        stacking, step = self.stacking, self.stacking.step_layout
        controls = stacking.constant_controls(start[step.u])
        return self.layout.join(start[step.y].repeat(stacking.steps), controls)

    def read(self) -> Array:
        """The start, at every step."""
        return self.iterate_of(self.start())

    def histories(self, z: Array) -> list[Array]:
        """For each of ``functions``, a column for each step; just one for a steady control."""
        y, p = (z[part].reshape(-1, self.stacking.steps) for part in (self.layout.y, self.layout.p))
        return [y, *self.stacking.control_histories(z[self.layout.u]), p]

    def orthogonal(self, z: Array) -> Array:
        """``z`` as the user sees it: without parts in the null spaces."""
        kernel, layout = self.kernel, self.layout
        if not kernel.right:
            return z
        y, p = kernel.without(kernel.right, z[layout.y]), kernel.without(kernel.left, z[layout.p])
        return layout.join(y, z[layout.u], p)

    def write(self, z: Array) -> None:
        """The Functions get the last step."""
        for function, history in zip(
            self.functions, self.histories(self.orthogonal(z)), strict=True
        ):
            write(function, history[:, -1].copy())

    def initial_state(self, z: Array) -> Array:
        controls = self.problem.controls
        with restoring(controls):
            for control, history in zip(controls, self.histories(z)[1:], strict=False):
                write(control, history[:, 0].copy())
            return initial_state(self.problem)

    def state_guess(self, z: Array) -> tuple[Array, bool]:
        if self.affine:
            return z, False
        layout, marching = (
            self.layout,
            Marching(self.sweeps, self.derivatives, self.structure.step, self._rate),
        )
        guess, *controls, _ = self.histories(self.with_control(z, z[layout.u]))
        y, solved = marching.states(guess, controls, self.initial_state(z))
        # Marching leaves out a row for each null vector, where the model projects them off.
        return layout.join(y.ravel(), z[layout.u], z[layout.p]), solved and not self.kernel.left

    def move(self, z: Array) -> None:
        scheme, histories = self.stacking.scheme, self.histories(z)
        rate = differences(self.ranks, scheme.bands, z[self.layout.y]).reshape(-1, scheme.steps)
        rate[:, : scheme.order] += np.outer(self.initial_state(z), scheme.start[: scheme.order])
        self.sweeps.move(dict(zip((*self.functions, self._rate), (*histories, rate), strict=True)))

    def linearise(self, z: Array) -> Point:
        point = super().linearise(z)
        if not self.kernel.left:
            return point
        residual, p = point.residual.copy(), self.layout.p
        residual[p] = self.kernel.without(self.kernel.left, residual[p])
        return replace(point, residual=residual)

    def set_multiplier(self, constraint: DiscreteConstraint, multiplier: Array) -> None:
        super().set_multiplier(constraint, multiplier)
        if isinstance(constraint, IntegralConstraint):
            self.sweeps.whole.invalidate([constraint.multiplier])
