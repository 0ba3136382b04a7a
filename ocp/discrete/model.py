"""The discrete problem: values and derivatives at an iterate ``z = (y, u, p)``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..declaration.boundary import value_of
from ..declaration.expressions import inputs, is_real
from ..declaration.statement import Statement
from ..errors import ProblemError
from ..linalg.algebra.blocks import Blocks
from ..linalg.algebra.curvature import Curvature
from ..linalg.algebra.matrices import Matrix
from ..linalg.algebra.vectors import Array, compact
from ..linalg.time.matrices import is_repeated
from . import nullspaces
from .assembly import Piece, Source
from .calculus import between
from .constraints import DiscreteConstraint, discretised
from .constraints.nodal import check_state_bounds
from .control_bounds import ControlBounds, moving_entries
from .dirichlet import Dirichlet
from .fields import read, spans, standalone, write
from .stacked import views
from .stacked.chain import Chain
from .stacked.equation import Equation
from .stacked.kernel import Kernel
from .stacked.marching import march
from .stacked.stacking import side_by_side
from .stacked.totals import Total
from .structures import structures
from .time.clock import restoring

Multipliers = Mapping[DiscreteConstraint, Array]


@dataclass(frozen=True)
class Point:
    """Values and derivatives at ``z``. All vectors are dual, and hold their Dirichlet entries."""

    z: Array
    cost: float  # without L1 terms
    gradient: Array  # of the cost
    residual: Array  # of the Lagrangian J + ⟨p, c⟩; its last part is c
    Ay: Array
    Bu: Array
    model: Model = field(repr=False)
    multipliers: Multipliers = field(default_factory=dict)  # of the curvature in ``blocks``
    _linearised: dict[DiscreteConstraint, DiscreteConstraint] = field(default_factory=dict)

    @property
    def blocks(self) -> Blocks:
        """They are assembled when asked for, and kept until those of another point are."""
        return self.model.blocks_at(self.z, self.multipliers)

    def with_multipliers(self, multipliers: Multipliers) -> Point:
        """The same point, whose Hessian holds the constraints' curvature for these multipliers."""
        curved = {c: np.array(own) for c, own in multipliers.items() if not c.affine}
        self.model.latest = self.z, curved
        return replace(self, multipliers=curved)

    def linearised(self, constraint: DiscreteConstraint) -> DiscreteConstraint:
        """``constraint`` with the derivatives of this point, whatever is evaluated later."""
        if constraint not in self._linearised:
            self._linearised[constraint] = constraint.at(self.z)
        return self._linearised[constraint]

    def values(self, constraint: DiscreteConstraint) -> Array:
        return self.linearised(constraint).values(self.z)


def _stretched(span: slice, count: int, start: int = 0) -> slice:
    return slice(start + span.start * count, start + span.stop * count)


class Model:
    """One problem on one mesh. It is kept between solves, and assembles only what changed.

    It follows the values of all data. What ``premises`` lists must stay as it was.
    """

    latest: tuple[Array, Multipliers]  # the point of ``blocks``

    @PETSc.Log.EventDecorator("ocp.discretise")
    def __init__(self, problem: Statement) -> None:
        self.problem = problem
        self.chain = chain = Chain(problem)
        self.ranks = chain.ranks
        self.layout = chain.layout
        self.stacking = chain.stacking
        self.space = standalone(problem.state.function_space())
        self.functions = (*problem.unknowns, chain.adjoint)
        self._group_fields()
        self.peaks = np.zeros(len(self._fields))  # each field's largest own entry in this solve

        self._dirichlet = Dirichlet(chain.step, problem)
        self.box = ControlBounds(chain, self._any_lift())
        self.constraints = discretised(chain, self.box)
        self.pde = Equation(chain, self._dirichlet)
        self._step_structure, self.structure = structures(
            chain, self._dirichlet, self.pde.form, self._lift()
        )
        self.kernel = Kernel(self._step_structure, chain.stacking)
        self._differentiate()
        self._checked: Matrix | None = None
        self._kept: tuple[Array, Blocks] | None = None  # without the constraints' curvature
        self._curved: tuple[Multipliers, Blocks] | None = None

    def _group_fields(self) -> None:
        """The slices of the state and of the controls that norms and scales treat as one."""
        layout = self.layout
        stacking = self.stacking
        self.spans = [
            layout.y,
            *(_stretched(s, 1, layout.states) for s in stacking.spans),
            layout.p,
        ]
        self.nodes = self.ranks.sum(stacking.step_layout.states)  # the state's entries in space
        self.state_fields = [_stretched(span, stacking.columns) for span in spans(self.space)]
        self.control_fields: list[slice] = []
        self.groups: list[slice] = []  # of controls that share a unit
        for u, span, count in zip(
            self.problem.controls, stacking.spans, stacking.repeats, strict=True
        ):
            space = u.function_space()
            self.control_fields += [_stretched(part, count, span.start) for part in spans(space)]
            components = range(space.value_size) if is_real(u) else ()
            own = [_stretched(slice(i, i + 1), count, span.start) for i in components]
            self.groups += [slice(s.start, min(s.stop, span.stop)) for s in own] or [span]
        controls = [_stretched(span, 1, layout.states) for span in self.control_fields]
        self._fields = self.state_fields + controls

    def _any_lift(self) -> Matrix:
        """A matrix with an entry wherever the lift of some column has one."""
        first, *others = lifts = self.chain.sweeps.blocks(self._dirichlet.lift)
        return first if is_repeated(lifts) else sum(map(abs, others), abs(first))

    def _lift(self) -> Matrix:
        ones = np.ones(self.stacking.columns)
        return self.chain.by_controls(self.chain.sweeps.matrix(self._dirichlet.lift, ones))

    def _differentiate(self) -> None:
        problem = self.problem
        chain = self.chain
        pde = self.pde
        shares = problem.cases.shares if problem.cases else np.ones(1)
        self._cost = cost = Total(chain, problem.objective, shares)
        second = cost.second_derivatives(pde.lagrangian()) + pde.second_derivatives()
        self._hessian = chain.hessian(second)
        pieces: list[Piece[Any]] = [*self._hessian, cost.low_rank]
        self.constant_operator = pde.constant_operator
        self.control_in_operator = pde.control_in_operator
        self.affine = pde.affine
        self.quadratic = (
            self.affine
            and not cost.has_kink
            and not any(map(chain.step.varies, pieces))
            and all(constraint.affine for constraint in self.constraints)
        )
        sources = {source for piece in pieces for source in piece.sources}
        sources.update(*(constraint.curvature_sources for constraint in self.constraints))
        rates = [v.functions[0] for v in chain.placeholders if v.stencil is None]
        self.nonlinear_in_control = self.control_in_operator or not sources.isdisjoint(
            [*problem.controls, *rates]
        )
        data = (cost.value.sources | pde.residual.sources) - chain.step.unknowns
        self._origin = chain.whole.piece(self._at_origin, data)

    def refresh(self) -> None:
        """Take in the present values of all data, and check them."""
        problem = self.problem
        sweeps = self.chain.sweeps
        self._kept = self._curved = None
        self.peaks[:] = 0
        sweeps.poll()
        self.structure.lift = self._lift()
        state = read(problem.state)
        with restoring(self.functions):
            self.move(np.zeros(self.layout.size))
            if self.ranks.any(moving_entries(lift := self._any_lift()) != self.box.lifted):
                self.box = ControlBounds(self.chain, lift)
            data = (source for bc in problem.bcs for source in inputs(value_of(bc)))
            values = side_by_side(sweeps.over(lambda: self._dirichlet.values(state), data)).ravel()
            if not np.isfinite(self.ranks.sum(values)):
                raise ProblemError("bcs: a boundary value is NaN or infinite")
            self._boundary_values = compact(values)
            self.box.refresh()
            for constraint in self.constraints:
                constraint.refresh()
            check_state_bounds(self.constraints, self.given_nodes(), self._boundary_values)
        if self.kernel.right:
            self._check_kernel()
        elif self.stacking.stationary:
            self.move(np.concatenate([read(function) for function in self.functions]))

    def _check_kernel(self) -> None:
        kernel = self.kernel
        layout = self.layout
        z = self.with_control(self.ranks.random(layout.size), self.box.clip(self.read()[layout.u]))
        self.move(z)
        null = kernel.probe(kernel.right)
        slope = self._cost.gradient()[layout.y]
        kernel.require_unseen(lambda x: self.ranks.dot(slope, x), null, "the cost depends on it")
        for constraint in self.constraints:
            constraint.values(z)

            def image(x: Array, constraint: DiscreteConstraint = constraint) -> Array:
                bounded = np.isfinite(constraint.upper)
                bounded = bounded | np.isfinite(getattr(constraint, "lower", np.inf))
                return constraint.derivative(layout.join(x)) * bounded

            kernel.require_unseen(image, null, f"{constraint.declaration} depends on it")
        kernel.require_solvable(self.pde.A(), self.pde.B(), self.structure.lift)

    def release(self) -> None:
        self._kept = self._curved = None
        vars(self).pop("latest", None)
        self.chain.sweeps.release()

    def data(self) -> list[Source]:
        """The Functions and Constants whose values ``refresh`` takes in."""
        return self.problem.data()

    def given_nodes(self) -> Array:
        """The mask of the Dirichlet entries that no control moves."""
        lift = self.structure.lift
        return self.structure.dirichlet & (abs(lift) @ np.ones(lift.shape[1]) == 0)

    def check_regular(self, here: bool = False) -> None:
        """Raise if the linearised state equation is singular.

        One that depends on the unknowns is checked only if ``here``, where the model now is.
        """
        if (here or self.constant_operator) and (A := self.pde.A()) is not self._checked:
            if not np.isfinite(self.ranks.sum(A @ np.ones(A.shape[1]))):
                raise ProblemError("pde is NaN or infinite; check its coefficients")
            structure, block = self.structure.in_space(A)
            nullspaces.check_regular(block, structure, self.space)
            self._checked = A

    # Between iterates and the user's Functions

    def start(self) -> Array:
        """The user's start, in no more entries than the Functions have. See ``iterate_of``.

        In time a state of zero gives way to the initial one.
        """
        state, *controls = map(read, self.problem.unknowns)
        if self.problem.time and not self.ranks.any(state):
            state = self.chain.clock.initial_states()[0]
        return np.concatenate([state, *controls, np.zeros(state.size)])

    def iterate_of(self, start: Array) -> Array:
        """``start`` in every column."""
        stacking = self.stacking
        step = self.stacking.step_layout
        if stacking.stationary:
            return start
        controls = stacking.constant_controls(start[step.u])
        return self.layout.join(start[step.y].repeat(stacking.columns), controls)

    def read(self) -> Array:
        """What the state and the controls now hold, as an iterate."""
        return self.iterate_of(self.start())

    def orthogonal(self, z: Array) -> Array:
        """``z`` as the user sees it: without parts in the null spaces."""
        kernel = self.kernel
        layout = self.layout
        if not kernel.right:
            return z
        y = kernel.without(kernel.right, z[layout.y])
        p = kernel.without(kernel.left, z[layout.p])
        return layout.join(y, z[layout.u], p)

    def fields(self, z: Array) -> list[views.Field]:
        """The state, the controls and the adjoint, as a result has them."""
        y = self.layout.y
        p = self.layout.p
        z = self.orthogonal(z)
        if self._dirichlet.nonlinear:  # there the adjoint is zero, as at any Dirichlet node
            rest = ~self.pde.rows.mask.repeat(self.stacking.columns)
            z = self.layout.join(z[y], z[self.layout.u], z[p] * rest)
        return views.fields(self.chain, z)

    def last_column(self, z: Array) -> list[Array]:
        """What ``write`` gives to each of ``functions``."""
        return [history[:, -1] for history in self.chain.histories(self.orthogonal(z))]

    def write(self, z: Array) -> None:
        if self.stacking.stationary:
            return self.move(z)
        for function, values in zip(self.functions, self.last_column(z), strict=True):
            write(function, values.copy())

    def move(self, z: Array) -> None:
        """Let what is assembled next be at ``z``. A stationary problem's Functions then hold it."""
        self.chain.move(z)

    def with_control(self, z: Array, u: Array) -> Array:
        """A copy of ``z`` with the control ``u``, and with the boundary values that go with it."""
        layout = self.layout
        structure = self.structure
        y = np.where(structure.dirichlet, self._boundary_values + structure.lift @ u, z[layout.y])
        p = np.where(structure.dirichlet, 0.0, z[layout.p])
        return layout.join(structure.orthogonal(y), u, structure.orthogonal(p, transpose=True))

    def state_guess(self, z: Array) -> tuple[Array, bool]:
        """``z`` with a better start for Newton's method, and whether that solves the equation."""
        if self.affine or self.stacking.stationary:
            return z, False
        layout = self.layout
        guess = self.with_control(z, z[self.layout.u])
        y, solved = march(self.chain, self.pde, self._step_structure, guess)
        # Marching leaves out a row for each null vector, where the model projects them off.
        return layout.join(y, z[layout.u], z[layout.p]), solved and not self.kernel.left

    def over_steps(self, matrix: Matrix) -> Matrix:
        """A bilinear form of one step's controls, summed as the cost is."""
        copies = self.chain.controls.maps["u"]
        whole = self.chain.sweeps.matrix(Piece(lambda: matrix, set()), self.stacking.weights)
        return between(copies, whole, copies)

    # Values and derivatives

    def _at_origin(self) -> tuple[float, Array, Array, Array]:
        """The cost, its derivatives by state and controls, and the equation."""
        layout = self.layout
        cost, c = self.evaluate(np.zeros(layout.size))
        slope = self._cost.gradient()
        y, u, c = (compact(part.copy()) for part in (slope[layout.y], slope[layout.u], c))
        self.chain.whole.invalidate(self.chain.step.unknowns)  # which frees what these copy
        return cost, y, u, c

    def evaluate(self, z: Array) -> tuple[float, Array]:
        """The assembled cost, without L1 terms, and equation."""
        c = self.equation(z)
        return self._cost.value(), c

    def equation(self, z: Array) -> Array:
        """``evaluate`` without the cost."""
        self.move(z)
        return self.kernel.without(self.kernel.left, self.pde.residual())

    def state_operator(self) -> Matrix:
        """``A`` where the model now is."""
        return self.pde.A()

    def state_operator_at(self, z: Array) -> Matrix:
        """``A`` of the point at ``z``, without assembling its Hessian."""
        if self._kept is not None and self._kept[0] is z:
            return self._kept[1].A
        if not self.quadratic:
            self.move(z)
        return self.state_operator()

    def objective(self, z: Array) -> float:
        """The user's whole cost."""
        self.move(z)
        return self._cost.value() + self.ranks.dot(self.box.l1, np.abs(z[self.layout.u]))

    @PETSc.Log.EventDecorator("ocp.residual")
    def linearise(self, z: Array) -> Point:
        """The point at ``z``. A linear-quadratic problem needs only matrix products."""
        layout = self.layout
        sizes = [max(z[f].max(initial=0), -z[f].min(initial=0)) for f in self._fields]
        np.fmax(self.peaks, sizes, out=self.peaks)
        self.latest = z, {}
        if self.quadratic:
            cost, by_state, by_control, c = self._origin()
            gradient = layout.join(by_state, by_control)
            at_origin = self.ranks.dot(gradient, z)
            self.blocks().hessian(layout, z, gradient)
            cost += 0.5 * (at_origin + self.ranks.dot(gradient, z))
        else:
            self._kept = self._curved = None  # the new matrices need their memory
            cost, c = self.evaluate(z)
            gradient = self._cost.gradient()
        A = self.pde.A()
        B = self.pde.B()
        p = z[layout.p]
        Ay, Bu = np.zeros(layout.states), np.zeros(layout.states)
        residual = layout.join(gradient[layout.y], gradient[layout.u], c)
        A.add_products(z[layout.y], Ay, p, residual[layout.y])
        B.add_products(z[layout.u], Bu, p, residual[layout.u])
        if self.quadratic:
            residual[layout.p] += Ay
            residual[layout.p] += Bu
            if self.kernel.left:
                residual[layout.p] = self.kernel.without(self.kernel.left, residual[layout.p])
        return Point(z, cost, gradient, residual, Ay, Bu, self)

    def blocks(self) -> Blocks:
        """The derivatives at the latest point; before the first, at the user's start."""
        return self.blocks_at(*self.latest) if hasattr(self, "latest") else self._assembled()

    def _assembled(self) -> Blocks:
        Lyy, Lyu, Luu = (piece() for piece in self._hessian)
        return Blocks(self.pde.A(), self.pde.B(), Lyy, Lyu, Luu, terms=tuple(self._cost.low_rank()))

    def blocks_at(self, z: Array, multipliers: Multipliers) -> Blocks:
        """See ``Point.blocks``."""
        if self.quadratic:
            return self._assembled()
        if self._kept is None or self._kept[0] is not z:
            self._kept = self._curved = None
            self.move(z)
            self._kept = z, self._assembled()
        blocks = self._kept[1]
        if not multipliers:
            return blocks
        if self._curved is None or self._curved[0] is not multipliers:
            self.move(z)
            parts = (c.second_derivatives(own) for c, own in multipliers.items())
            added = sum(parts, Curvature())
            terms = (*blocks.terms, *added.terms)
            self._curved = multipliers, replace(added.added_to(blocks), terms=terms)
        return self._curved[1]
