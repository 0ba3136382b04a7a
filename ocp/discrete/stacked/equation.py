"""The state equation of all steps and cases, with its derivatives.

Each column's rows are weighted as its cost is, so ``p`` is the adjoint of that time and case.
"""

from __future__ import annotations

import ufl

from ...declaration.quadrature import with_fixed_quadrature
from ...declaration.rates import RATE
from ...linalg.algebra.matrices import Matrix
from ...linalg.algebra.vectors import Array
from ...linalg.time.matrices import Evolution
from .. import forms
from ..boundary_rows import BoundaryRows
from ..dirichlet import Dirichlet
from ..loads import Loads
from .chain import Block, Chain


class Equation:
    """``step_residual`` and ``step_jacobians`` are the pieces of one column."""

    def __init__(self, chain: Chain, dirichlet: Dirichlet) -> None:
        self._chain = chain
        problem = chain.problem
        step = chain.step
        calculus = chain.calculus
        weights = chain.stacking.weights
        states = chain.stacking.step_layout.states
        self.rows = BoundaryRows(step, dirichlet, chain.adjoint)
        self._loads = Loads(step, problem, self.rows.adjoint)
        form = forms.unrestricted(calculus.prepared(problem.equation))
        self.form = with_fixed_quadrature(form)
        fixed = forms.rows_of(self.form, chain.adjoint)
        residual = step.vector([form] if fixed[0] is self.form else fixed, problem.state)
        jacobians = {
            variable: calculus.jacobian(fixed, problem.state, variable.functions)
            for variable in chain.variables
            if variable in (chain.state, chain.controls) or variable in chain.held_by(form)
        }
        jacobians[chain.controls] = self._loads.added_to_jacobian(jacobians[chain.controls])
        self.step_jacobians = jacobians
        self.rows.scale_like(self.step_block)
        self.step_jacobians = {
            variable: self.rows.in_jacobian(piece, variable.functions)
            for variable, piece in jacobians.items()
        }
        self.step_residual = own = self.rows.in_residual(self._loads.added_to_vector(residual))

        def residuals() -> Array:
            return chain.sweeps.vectors(own, own.sources, weights).ravel()

        self.residual = chain.whole.derived(residuals, [own])
        by_state = [piece for v, piece in self.step_jacobians.items() if "y" in v.maps]
        self.A = chain.whole.derived(self._state_operator, by_state)
        self.B = chain.jacobian(self.step_jacobians, weights, "u", states)
        self.constant_operator = not step.varies(self.A)
        self.control_in_operator = not (self.A.sources | self.B.sources).isdisjoint(
            problem.controls
        )
        self.affine = self.constant_operator and not (
            step.varies(self.B) or calculus.has_kink(form)
        )

    def step_block(self, column: int = 0) -> Matrix:
        """The derivative of a column's rows by its own state, for what the Functions now hold."""
        block = self.step_jacobians[self._chain.state]()
        for variable, piece in self.step_jacobians.items():
            if variable.stencil and (slope := variable.stencil.bands[0, column]):
                block += piece().scaled(slope)
        return block

    def _state_operator(self) -> Matrix:
        chain = self._chain
        stacking = self._chain.stacking
        if stacking.stationary:
            return self.step_jacobians[chain.state]()
        K = chain.sweeps.blocks(self.step_jacobians[chain.state])
        M = [Matrix(chain.ranks, K[0].shape)] * len(K)
        further = []
        for variable, piece in self.step_jacobians.items():
            if variable.stencil and variable.functions[0].stands_for[1] == RATE:
                M = chain.sweeps.blocks(piece)
            elif variable.stencil:
                further.append((chain.sweeps.blocks(piece), variable.stencil.bands))
        return Evolution(K, M, stacking.weights, stacking.scheme.bands, further)

    def lagrangian(self) -> ufl.Form | None:
        """``⟨p, c⟩`` of one column, if that has second derivatives."""
        if self.affine or self.form.empty():
            return None
        (test,) = self.form.arguments()
        return ufl.replace(self.form, {test: self.rows.adjoint}) + self._loads.lagrangian

    def second_derivatives(self) -> list[Block]:
        """Those that ``lagrangian`` lacks."""
        controls = self._chain.controls
        weights = self._chain.stacking.weights
        return [(controls, controls, piece, weights) for piece in self.rows.second_derivatives()]
