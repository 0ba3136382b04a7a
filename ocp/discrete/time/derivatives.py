"""The derivatives of the stacked problem, by the chain rule from those of one step.

A step's forms see the rate ``r = Dt(y)`` as a Function of its own. Over all steps it is
``r = D y + E u + r₀``: ``D`` takes differences in time, and ``E`` comes from an initial state that
holds controls.
"""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import ufl

from ...declaration.expressions import depends, has_kink
from ...declaration.statement import Statement
from ...linalg.algebra.matrices import Matrix, stack
from ...linalg.algebra.vectors import Array
from ...linalg.time.matrices import Evolution, difference_matrix, stepwise
from ...upstream import Space
from .. import forms
from ..assembly import Piece
from ..constraints import IntegralConstraint
from ..fields import by_fields, size, standalone
from ..functionals import Functional, hessian_blocks
from ..interpolation import linear_map
from ..loads import Loads
from ..quadrature import with_fixed_quadrature
from .clock import at_start, time_of
from .functionals import TimeIntegral
from .stacking import side_by_side
from .sweeps import Sweeps


class Derivatives:
    """The pieces and the flags that a ``Model`` has."""

    def __init__(
        self,
        problem: Statement,
        sweeps: Sweeps,
        loads: Loads,
        rate: fd.Function,
        adjoint: fd.Function,
        integrals: Sequence[IntegralConstraint],
    ) -> None:
        self.problem, self._sweeps, self._rate = problem, sweeps, rate
        self._stacking, step, unknowns = sweeps.stacking, sweeps.step, problem.unknowns
        running, final = (
            Functional(step, form, unknowns) for form in (problem.smooth_cost, problem.final_form)
        )
        self.cost = TimeIntegral(sweeps, running, None if problem.final_form.empty() else final)
        self._E = self._through_initial_state()
        equation = self._linearise(loads)

        lagrangian = running.form
        if not self.affine and not equation.empty():
            lagrangian += ufl.replace(equation, {equation.arguments()[0]: adjoint})
            lagrangian += loads.lagrangian
        for constraint in integrals:
            lagrangian += constraint.multiplier * constraint.functional.form
        self._differentiate_twice(lagrangian, running, final)
        hessian, curved = (self.Lyy, self.Lyu, self.Luu), [lagrangian, final.form]
        curved += [cost.observed.form for cost in (running, final) if cost.observed]
        self.quadratic = (
            self.affine
            and not any(map(step.varies, hessian))
            and not any(has_kink(form, list(step.unknowns)) for form in curved)
        )
        self.nonlinear_in_control = self.control_in_operator or any(
            not piece.sources.isdisjoint(problem.controls) for piece in hessian
        )

    def _joined(self, columns: list[Piece[Matrix]]) -> Piece[Matrix]:
        return self._sweeps.step.derived(lambda: stack([[c() for c in columns]]), columns)

    def _through_initial_state(self) -> Piece[Matrix]:
        problem, stacking, step = self.problem, self._stacking, self._sweeps.step
        space = standalone(problem.state.function_space())

        def slope(value: ufl.classes.Expr, part: Space, control: fd.Function) -> Piece[Matrix]:
            if depends(value, [control]):
                return linear_map(step, value, control, part)
            zero = Matrix(step.ranks, (size(part), size(control.function_space())))
            return step.piece(lambda: zero, ())

        controlled = depends(problem.initial, problem.controls)
        fields = by_fields(problem.initial, space) if controlled else [(None, space)]
        rows = [
            self._joined([slope(value, part, u) for u in problem.controls])
            for value, part in fields
        ]

        def compute() -> Matrix:
            with at_start(time_of(problem)):
                step.invalidate(self._sweeps.clock.affected)
                blocks = [stack([[row()] for row in rows])] * stacking.steps
            return stacking.by_controls(stepwise(blocks, stacking.scheme.start))

        return self._sweeps.whole.piece(compute, ())

    def _linearise(self, loads: Loads) -> ufl.Form:
        """Make the equation's pieces. The result is the form that they are derivatives of."""
        problem, sweeps, stacking = self.problem, self._sweeps, self._stacking
        step, whole, weights = sweeps.step, sweeps.whole, stacking.weights
        state, controls = problem.state, problem.controls
        equation = forms.unrestricted(problem.equation)
        residual = loads.added_to_vector(step.vector([equation], state))

        def residuals() -> Array:
            return side_by_side(sweeps.over(residual, residual.sources), weights).ravel()

        self.equation = whole.derived(residuals, [residual])
        equation = with_fixed_quadrature(equation)
        by_state, by_rate = (step.jacobian([equation], state, f) for f in (state, self._rate))
        self.of_one_step = residual, by_state, by_rate
        K, M = sweeps.blocks(by_state), sweeps.blocks(by_rate)
        self.A: Piece[Matrix] = whole.derived(
            lambda: Evolution(K(), M(), weights, stacking.scheme.bands), [K, M]
        )
        own = self._joined(
            [loads.added_to_jacobian(step.jacobian([equation], state, u), u) for u in controls]
        )
        direct, started = sweeps.matrix(own, weights), depends(problem.initial, controls)

        def B() -> Matrix:
            found = stacking.by_controls(direct.compute())
            return found + stepwise(M(), weights) @ self._E() if started else found

        self.B = whole.derived(B, [own, *[M] * started])
        self.constant_operator = not step.varies(self.A)
        self.control_in_operator = not (self.A.sources | own.sources).isdisjoint(controls)
        self.affine = self.constant_operator and not (
            step.varies(own) or has_kink(equation, [*problem.unknowns, self._rate])
        )
        return equation

    def _hessian(self, form: ufl.Form, cost: Functional, final: bool) -> list[Piece[Matrix]]:
        """The blocks in state and controls, with columns for each step's controls."""
        sweeps, unknowns = self._sweeps, self.problem.unknowns
        first = cost.derivatives
        if form is not cost.form:
            first = [forms.gradient_forms(form, f) for f in unknowns]
        own, *others = hessian_blocks(sweeps.step, first, unknowns)
        Lyy = own
        if observed := cost.observed:
            sources = own.sources | observed.sources
            Lyy = sweeps.step.piece(lambda: observed.added_to(own()), sources)
        weights = self._stacking.final if final else self._stacking.weights
        return [sweeps.matrix(piece, weights, final) for piece in (Lyy, *others)]

    def _differentiate_twice(
        self, lagrangian: ufl.Form, running: Functional, final: Functional
    ) -> None:
        sweeps, stacking, rate, E = self._sweeps, self._stacking, self._rate, self._E
        step, whole, by_controls = sweeps.step, sweeps.whole, stacking.by_controls
        yy, yu, uu = zip(
            self._hessian(lagrangian, running, False),
            self._hessian(final.form, final, True),
            strict=True,
        )
        first = forms.gradient_forms(lagrangian, rate)
        by_state, *others, by_rate = (
            step.jacobian(first, rate, f) for f in (*self.problem.unknowns, rate)
        )
        ry, ru, rr = curved = [
            sweeps.matrix(piece, stacking.weights)
            for piece in (by_state, self._joined(others), by_rate)
        ]
        D = whole.piece(
            lambda: difference_matrix(
                step.ranks, stacking.step_layout.states, stacking.scheme.bands
            ),
            (),
        )

        def total(pair: Sequence[Piece[Matrix]]) -> Matrix:
            return pair[0].compute() + pair[1].compute()

        def is_linear_in_rate() -> bool:
            return all(piece().is_zero for piece in curved)

        def Lyy() -> Matrix:
            if is_linear_in_rate():
                return total(yy)
            cross = D().T @ ry()
            return total(yy) + cross + cross.T + rr().projected(D())

        def Lyu() -> Matrix:
            own = by_controls(total(yu))
            if is_linear_in_rate():
                return own
            return own + D().T @ (by_controls(ru()) + rr() @ E()) + ry().T @ E()

        def Luu() -> Matrix:
            own = stacking.of_controls(by_controls(total(uu)))
            if not is_linear_in_rate():
                cross = E().T @ by_controls(ru())
                own = own + cross + cross.T + rr().projected(E())
            return own.simplified()

        self.Lyy = whole.derived(Lyy, [*yy, *curved])
        self.Lyu = whole.derived(Lyu, [*yu, *curved])
        self.Luu = whole.derived(Luu, [*uu, *curved])
