"""The discrete problem: values and derivatives at an iterate ``z = (y, u, p)``."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from .. import upstream
from ..declaration.constraints import Bounds, Constraint, IntegralBounds
from ..declaration.elements import is_mixed
from ..declaration.expressions import has_kink, is_lagrange, is_real
from ..declaration.statement import Statement
from ..errors import ProblemError
from ..linalg.algebra.blocks import Blocks, Structure
from ..linalg.algebra.matrices import Matrix, stack
from ..linalg.algebra.vectors import Array, Layout, Ranks, compact
from . import forms, nullspaces, transfer
from .assembly import Assembler
from .constraints import (
    DiscreteConstraint,
    ExpressionConstraint,
    IntegralConstraint,
    NodalConstraint,
    NormConstraint,
)
from .constraints.points import points_of
from .control_bounds import ControlBounds, moving_entries
from .dirichlet import Dirichlet
from .fields import read, size, spans, standalone, write
from .functionals import Functional, hessian_blocks
from .intervals import check_order
from .loads import Loads
from .quadrature import with_fixed_quadrature


@dataclass(frozen=True)
class Point:
    """First-order information at ``z``. All vectors are dual, and hold their Dirichlet entries."""

    z: Array
    cost: float  # without L1 terms
    gradient: Array  # of the cost
    residual: Array  # of the Lagrangian J + ⟨p, c⟩; its last part is c
    Ay: Array
    Bu: Array


class Model:
    """One problem on one mesh. It is kept between solves, and assembles only what changed.

    It follows the values of all data. What ``premises`` lists must stay as it was.
    """

    @PETSc.Log.EventDecorator("ocp.discretise")
    def __init__(self, problem: Statement) -> None:
        self.problem, self.ranks = problem, Ranks(problem.mesh.comm)
        self.space = space = standalone(problem.state.function_space())
        self.adjoint = fd.Function(problem.state.function_space(), name="adjoint")
        self.functions = (*problem.unknowns, self.adjoint)
        self.spans = spans([function.function_space() for function in self.functions])
        self.layout = Layout(size(space), self.spans[-1].start - size(space))
        self._fields = spans([part for f in problem.unknowns for part in f.function_space()])
        self.peaks = np.zeros(len(self._fields))  # each field's largest own entry in this solve
        self._group_fields()
        self._assembler = assembler = Assembler(self.ranks, self.functions)

        self._dirichlet, self._loads = Dirichlet(assembler, problem), Loads(assembler, problem)
        self.box = ControlBounds(problem, self._dirichlet.lift())
        self.constraints = [
            self._constraint(c) for c in problem.constraints if c not in self.box.constraints
        ]
        self._integrals = [c for c in self.constraints if isinstance(c, IntegralConstraint)]
        assembler.unknowns |= {constraint.multiplier for constraint in self._integrals}
        self._differentiate()
        self.structure = self._structure()
        self._checked: Matrix | None = None

    def _group_fields(self) -> None:
        """The slices of the state and of the controls that norms and scales treat as one."""
        spaces = [control.function_space() for control in self.problem.controls]
        self.nodes = self.ranks.sum(self.layout.states)  # the state's entries in space
        self.state_fields = spans(self.space)
        self.control_fields = spans([part for space in spaces for part in space])
        self.groups: list[slice] = []  # of controls that share a unit
        for space, span in zip(spaces, spans(spaces), strict=True):
            starts = range(span.start, span.start + space.value_size) if is_real(space) else ()
            self.groups += [slice(i, min(i + 1, span.stop)) for i in starts] or [span]

    def _constraint(self, constraint: Constraint) -> DiscreteConstraint:
        problem, assembler, layout = self.problem, self._assembler, self.layout
        if isinstance(constraint, IntegralBounds):
            return IntegralConstraint(assembler, problem, constraint, layout)
        if isinstance(constraint, Bounds) and problem.bounded(constraint):
            return NodalConstraint(problem, constraint, layout)
        points = points_of(problem, constraint, self.box.regions)
        kind = ExpressionConstraint if isinstance(constraint, Bounds) else NormConstraint
        return kind(assembler, problem, constraint, points, layout)

    def _structure(self) -> Structure:
        space, controls = self.space, [u.function_space() for u in self.problem.controls]
        single = not is_mixed(space)
        right, left = nullspaces.bases(self.problem)
        return Structure(
            ranks=self.ranks,
            layout=self.layout,
            dirichlet=self._dirichlet.mask,
            lift=self._dirichlet.lift(),
            parameters=np.concatenate([np.full(size(own), is_real(own)) for own in controls]),
            nullspace=right,
            transpose_nullspace=left,
            dimension=self.problem.mesh.topological_dimension,
            block_size=space.block_size if single else 1,
            elliptic=single and is_lagrange(space) and not upstream.is_discontinuous(space),
            prolongations=partial(transfer.prolongations, space) if single else tuple,
            control_prolongations=partial(transfer.joint_prolongations, controls),
            rigid_modes=partial(nullspaces.rigid_modes, space) if single else list,
        )

    def _differentiate(self) -> None:
        problem, assembler, loads = self.problem, self._assembler, self._loads
        state, controls, unknowns = problem.state, problem.controls, problem.unknowns
        self._cost = cost = Functional(assembler, problem.smooth_cost, unknowns)
        equation = forms.unrestricted(problem.equation)
        self._equation = loads.added_to_vector(assembler.vector([equation], state))
        equation = with_fixed_quadrature(equation)
        self._A = assembler.jacobian([equation], state, state)
        columns = [
            loads.added_to_jacobian(assembler.jacobian([equation], state, u), u) for u in controls
        ]
        self._B = assembler.derived(lambda: stack([[column() for column in columns]]), columns)
        self.constant_operator = not assembler.varies(self._A)
        self.control_in_operator = not (self._A.sources | self._B.sources).isdisjoint(controls)
        self._state_operator = (
            self._A if self.constant_operator else assembler.jacobian([equation], state, state)
        )
        self.affine = self.constant_operator and not (
            assembler.varies(self._B) or has_kink(equation, unknowns)
        )

        lagrangian = cost.form
        if not self.affine and not equation.empty():
            lagrangian += ufl.replace(equation, {equation.arguments()[0]: self.adjoint})
            lagrangian += loads.lagrangian
        for constraint in self._integrals:
            lagrangian += constraint.multiplier * constraint.functional.form
        first = cost.derivatives
        if lagrangian is not cost.form:
            first = [forms.gradient_forms(lagrangian, f) for f in unknowns]
        Lyy, self._Lyu, self._Luu = hessian_blocks(assembler, first, unknowns)
        self._Lyy = Lyy
        if observed := cost.observed:
            sources = Lyy.sources | observed.sources
            self._Lyy = assembler.piece(lambda: observed.added_to(Lyy()), sources)
        hessian = self._Lyy, self._Lyu, self._Luu
        self.quadratic = (
            self.affine
            and not any(map(assembler.varies, hessian))
            and not has_kink(lagrangian, unknowns)
            and not (observed and has_kink(observed.form, list(assembler.unknowns)))
        )
        self.nonlinear_in_control = self.control_in_operator or any(
            not piece.sources.isdisjoint(controls) for piece in hessian
        )
        data = (cost.sources | self._equation.sources) - assembler.unknowns
        self._origin = assembler.piece(self._at_origin, data)

    def refresh(self) -> None:
        """Take in the present values of all data, and check them."""
        self._assembler.poll()
        self.structure.lift = lift = self._dirichlet.lift()
        if self.ranks.any(moving_entries(lift) != self.box.lifted):
            self.box = ControlBounds(self.problem, lift)
        start = self.read()
        self.peaks[:] = 0
        try:
            self.move(np.zeros(self.layout.size))
            self._refresh_bounds(self._dirichlet.values(start[self.layout.y]))
        finally:
            self.move(start)
        self._assembler.invalidate(constraint.multiplier for constraint in self._integrals)

    def _refresh_bounds(self, boundary_values: Array) -> None:
        self._boundary_values = compact(boundary_values)
        if not np.isfinite(self.ranks.sum(boundary_values)):
            raise ProblemError("bcs: a boundary value is NaN or infinite")
        self.box.refresh()
        for constraint in self.constraints:
            constraint.refresh()
        self._check_state_bounds(self.given_nodes())

    def release(self) -> None:
        self._assembler.forget()

    def given_nodes(self) -> Array:
        """The mask of the Dirichlet entries that no control moves."""
        lift = self.structure.lift
        return self.structure.dirichlet & (abs(lift) @ np.ones(lift.shape[1]) == 0)

    def _check_state_bounds(self, given: Array) -> None:
        lower, upper = np.full(given.size, -np.inf), np.full(given.size, np.inf)
        nodal = [c for c in self.constraints if isinstance(c, NodalConstraint)]
        for constraint in nodal:
            constraint.check_dirichlet(given, self._boundary_values)
            if len(nodal) > 1:
                own = constraint.entries
                lower[own], upper[own] = (
                    np.maximum(lower[own], constraint.lower),
                    np.minimum(upper[own], constraint.upper),
                )
                name = f"{constraint.declaration} with the bounds before it"
                name += " (so the problem is infeasible)"
                check_order(lower[own], upper[own], constraint.space, name)

    def check_regular(self, here: bool = False) -> None:
        """Raise if the linearised state equation is singular.

        One that depends on the unknowns is checked only if ``here``, where the model now is.
        """
        if (here or self.constant_operator) and (A := self._A()) is not self._checked:
            if not np.isfinite(self.ranks.sum(A @ np.ones(A.shape[1]))):
                raise ProblemError("pde is NaN or infinite; check its coefficients")
            nullspaces.check_regular(A, self.structure, self.space)
            self._checked = A

    def read(self) -> Array:
        """What the state, controls and adjoint now hold."""
        return np.concatenate([read(function) for function in self.functions])

    def start(self) -> Array:
        """The user's start, in no more entries than the Functions have. See ``iterate_of``."""
        problem = self.problem
        return np.concatenate([*map(read, problem.unknowns), 0 * read(problem.state)])

    def iterate_of(self, start: Array) -> Array:
        return start

    def write(self, z: Array) -> None:
        for function, span in zip(self.functions, self.spans, strict=True):
            write(function, z[span])

    def move(self, z: Array) -> None:
        """``write``, and forget all that was assembled at the last point."""
        self.write(z)
        self._loads.pair_with(z[self.layout.p])
        self._assembler.invalidate(self.functions)

    def with_control(self, z: Array, u: Array) -> Array:
        """A copy of ``z`` with the control ``u``, and with the boundary values that go with it."""
        layout, structure = self.layout, self.structure
        y = np.where(structure.dirichlet, self._boundary_values + structure.lift @ u, z[layout.y])
        p = np.where(structure.dirichlet, 0.0, z[layout.p])
        return layout.join(structure.orthogonal(y), u, structure.orthogonal(p, transpose=True))

    def state_guess(self, z: Array) -> tuple[Array, bool]:
        """``z`` with a better start for Newton's method, and whether that solves the equation."""
        return z, False

    def _at_origin(self) -> tuple[float, Array, Array, Array]:
        """The cost, its derivatives by state and controls, and the equation."""
        layout = self.layout
        self.move(np.zeros(layout.size))
        cost, slope, c = self._cost.value(), self._cost.gradient(), self._equation()
        y, u, c = (compact(part.copy()) for part in (slope[layout.y], slope[layout.u], c))
        return cost, y, u, c

    def evaluate(self, z: Array) -> tuple[float, Array]:
        """The assembled cost, without L1 terms, and equation."""
        self.move(z)
        return self._cost.value(), self._equation()

    def equation(self, z: Array) -> Array:
        """``evaluate`` without the cost."""
        self.move(z)
        return self._equation()

    def state_operator(self) -> Matrix:
        """``A`` where the model now is, in storage that ``blocks`` does not share."""
        return self._state_operator()

    def objective(self, z: Array) -> float:
        """The user's whole cost."""
        self.move(z)
        return self._cost.value() + self.ranks.dot(self.box.l1, np.abs(z[self.layout.u]))

    @PETSc.Log.EventDecorator("ocp.residual")
    def linearise(self, z: Array) -> Point:
        """Move the model to ``z``. A linear-quadratic problem needs only matrix products."""
        layout = self.layout
        sizes = [max(z[f].max(initial=0), -z[f].min(initial=0)) for f in self._fields]
        np.fmax(self.peaks, sizes, out=self.peaks)
        if self.quadratic:
            cost, by_state, by_control, c = self._origin()
            gradient = layout.join(by_state, by_control)
            at_origin = self.ranks.dot(gradient, z)
            self.blocks().hessian(layout, z, gradient)
            cost += 0.5 * (at_origin + self.ranks.dot(gradient, z))
            if self._integrals:
                self.move(z)
        else:
            cost, c = self.evaluate(z)
            gradient = self._cost.gradient()
        A, B, p = self._A(), self._B(), z[layout.p]
        Ay, Bu = A @ z[layout.y], B @ z[layout.u]
        residual = layout.join(gradient[layout.y], gradient[layout.u], c)
        A.add_product(p, residual[layout.y], transpose=True)
        B.add_product(p, residual[layout.u], transpose=True)
        if self.quadratic:
            residual[layout.p] += Ay
            residual[layout.p] += Bu
        return Point(z, cost, gradient, residual, Ay, Bu)

    def set_multiplier(self, constraint: DiscreteConstraint, multiplier: Array) -> None:
        """Let the Hessian include the curvature of an integral constraint."""
        if isinstance(constraint, IntegralConstraint):
            constraint.multiplier.assign(float(multiplier[0]))
            self._assembler.invalidate([constraint.multiplier])

    def blocks(self) -> Blocks:
        """Derivatives at the last point of ``linearise``; the next call of that spoils them."""
        return Blocks(self._A(), self._B(), self._Lyy(), self._Lyu(), self._Luu())
