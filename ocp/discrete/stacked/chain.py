"""The derivatives of the whole problem, by the chain rule from those of one step.

A step's forms see ``Dt(y)``, ``Dt(u)`` and earlier states as Functions of their own. Over all
columns each is affine in the unknowns, as in ``Dt(y) = D y + E u + r₀``: ``D`` takes differences
in time, and ``E`` comes from an initial state that holds controls.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement, product

import firedrake as fd
import numpy as np
import ufl

from ...declaration.expressions import depends
from ...declaration.rates import RATE
from ...declaration.statement import Statement
from ...linalg.algebra.matrices import Matrix, stack
from ...linalg.algebra.vectors import Array, Ranks
from ...linalg.time.matrices import difference_matrix, stepwise
from ...linalg.time.scheme import Stencil, differences
from ..assembly import Assembler, Piece
from ..calculus import Calculus, Map, between
from ..fields import by_fields, size, standalone, write
from ..interpolation import linear_map
from ..time.clock import Clock, restoring
from .stacking import Stacking, check_room
from .sweeps import InPlace, Sweeps


@dataclass(frozen=True, eq=False)
class Variable:
    """Functions of one step, and the derivatives of their values in all columns by "y" and "u"."""

    functions: tuple[fd.Function, ...]
    maps: dict[str, Map]
    stencil: Stencil | None = None  # if it is made of the states of several steps


Block = tuple[Variable, Variable, Piece[Matrix], Array]  # of a Hessian, and the columns' weights


class Chain:
    def __init__(self, problem: Statement) -> None:
        check_room(problem)
        self.problem = problem
        self.ranks = Ranks(problem.mesh.comm)
        self.adjoint = fd.Function(problem.state.function_space(), name="adjoint")
        self.clock = Clock(problem)
        self.stacking = stacking = Stacking(problem, self.clock.scheme)
        self.layout = stacking.layout
        self.step = Assembler(self.ranks, [*problem.variables, self.adjoint])
        self.calculus = Calculus(self.step, problem.variables)
        for integral in problem.integrals():  # so that ``interpolated_entries`` knows of all
            self.calculus.prepared(ufl.Form([integral]))
        self.sweeps = (InPlace if stacking.stationary else Sweeps)(self.step, stacking, self.clock)
        self.whole = self.sweeps.whole
        self._initial = self.whole.piece(self.clock.initial_states, ())
        self._by_initial = self._initial_derivative()
        copies = stacking.copies()
        self.state = Variable((problem.state,), {"y": None})
        self.controls = Variable(
            problem.controls, {"u": None if copies is None else lambda: copies}
        )
        self.placeholders = [self._variable(function) for function in problem.placeholders]
        self.variables = [self.state, self.controls, *self.placeholders]

    def _variable(self, placeholder: fd.Function) -> Variable:
        stacking = self.stacking
        scheme = self.stacking.scheme
        whole = self.whole
        function, lag = placeholder.stands_for
        if function is not self.problem.state:
            number = [control is function for control in self.problem.controls].index(True)
            R = whole.piece(partial(stacking.control_rate, number), ())
            return Variable((placeholder,), {"u": R})
        stencil = Stencil(scheme.bands, scheme.start) if lag == RATE else scheme.lagged(lag)
        D = partial(difference_matrix, self.ranks, stacking.step_layout.states, stencil.bands)
        maps: dict[str, Map] = {"y": whole.piece(D, ())}
        if (blocks := self._by_initial) is not None:
            maps["u"] = whole.piece(lambda: self.by_controls(stepwise(blocks(), stencil.start)), ())
        return Variable((placeholder,), maps, stencil)

    def _initial_derivative(self) -> Piece[list[Matrix]] | None:
        """For each column, the derivative of its case's initial state by the controls."""
        problem = self.problem
        step = self.step
        clock = self.clock
        if not depends(problem.initial, problem.controls):
            return None
        fields = by_fields(problem.initial, standalone(problem.state.function_space()))
        pieces = [
            [linear_map(step, value, u, own) for u in problem.controls] for value, own in fields
        ]
        rows = [step.stacked([row]) for row in pieces]
        data = clock.among(source for row in rows for source in row.sources)

        def in_case(case: int) -> list[Matrix]:
            with clock.at_start(case):
                step.invalidate(data)
                return [stack([[row()] for row in rows])] * clock.steps

        def compute() -> list[Matrix]:
            if not clock.differs_by_case(data):
                return in_case(0) * clock.scheme.cases
            return [block for case in range(clock.scheme.cases) for block in in_case(case)]

        return self.whole.piece(compute, ())

    def by_controls(self, matrix: Matrix) -> Matrix:
        """A matrix that takes the controls of each column, as one that takes the problem's."""
        return between(None, matrix, self.controls.maps["u"])

    # Values

    def histories(self, z: Array) -> list[Array]:
        """The state, each control and the adjoint, with the columns that each has."""
        layout = self.layout
        columns = self.stacking.columns
        controls = self.stacking.control_histories(z[layout.u])
        return [z[layout.y].reshape(-1, columns), *controls, z[layout.p].reshape(-1, columns)]

    def initial_states(self, z: Array) -> Array:
        """A row for each case."""
        if self._by_initial is None:
            return self._initial()
        controls = self.problem.controls
        with restoring(controls):
            for control, history in zip(controls, self.histories(z)[1:], strict=False):
                write(control, history[:, 0].copy())
            return self.clock.initial_states()

    def move(self, z: Array) -> None:
        """Let the pieces be those at ``z``."""
        layout = self.layout
        columns = self.stacking.columns
        histories = dict(
            zip((*self.problem.unknowns, self.adjoint), self.histories(z), strict=True)
        )
        initial = self.initial_states(z) if any(v.stencil for v in self.placeholders) else None
        for variable in self.placeholders:
            if variable.stencil is None or initial is None:
                values = self._applied(variable.maps["u"], z[layout.u]).reshape(-1, columns)
            else:
                bands, start = variable.stencil
                values = differences(self.ranks, bands, z[layout.y]).reshape(-1, columns)
                for column in np.flatnonzero(start):
                    values[:, column] += start[column] * initial[column // self.clock.steps]
            histories[variable.functions[0]] = values
        self.sweeps.move(histories)

    @staticmethod
    def _applied(matrix: Map, values: Array, transpose: bool = False) -> Array:
        if matrix is None:
            return values
        return matrix().mult_transpose(values) if transpose else matrix() @ values

    # Derivatives

    def held_by(self, form: ufl.Form) -> list[Variable]:
        return [own for own in self.variables if self.calculus.holds(form, own.functions)]

    def step_gradient(self, form: ufl.Form, variables: Sequence[Variable]) -> Piece[Array]:
        """The derivatives by ``variables`` in one column, one after the other."""
        pieces = [self.calculus.gradient(form, f) for own in variables for f in own.functions]
        return self.step.derived(
            lambda: np.concatenate([np.zeros(0), *(piece() for piece in pieces)]), pieces
        )

    def pull_back(self, columns: Array, variables: Sequence[Variable], gradient: Array) -> Array:
        """Add to ``gradient`` what a ``step_gradient`` in each column gives for the unknowns."""
        start = 0
        for variable in variables:
            stop = start + sum(size(f.function_space()) for f in variable.functions)
            for part, matrix in variable.maps.items():
                own = self._applied(matrix, columns[start:stop].ravel(), transpose=True)
                gradient[getattr(self.layout, part)] += own
            start = stop
        return gradient

    def jacobian(
        self, blocks: dict[Variable, Piece[Matrix]], weights: Array, part: str, rows: int
    ) -> Piece[Matrix]:
        """The derivative by "y" or "u" of a vector with these ``blocks`` and ``rows`` in a step."""
        terms = [
            self._pulled(None, piece, variable.maps[part], weights)
            for variable, piece in blocks.items()
            if part in variable.maps
        ]
        return self._summed(terms, (rows * self.stacking.columns, self._size(part)))

    def second_derivatives(self, form: ufl.Form, weights: Array) -> list[Block]:
        return [
            (a, b, self.calculus.hessian(form, a.functions, b.functions), weights)
            for a, b in combinations_with_replacement(self.held_by(form), 2)
        ]

    def hessian(self, blocks: Iterable[Block]) -> list[Piece[Matrix]]:
        """``L_yy``, ``L_yu`` and ``L_uu``, from one of each pair of transposed blocks."""
        terms: dict[str, list[Piece[Matrix]]] = defaultdict(list)
        for a, b, piece, weights in blocks:
            sides = [(a, piece, b)]
            if a is not b:
                sides.append((b, self._transposed(piece), a))
            for left, own, right in sides:
                for row, column in product(left.maps, right.maps):
                    if row + column != "uy":
                        pulled = self._pulled(left.maps[row], own, right.maps[column], weights)
                        terms[row + column].append(pulled)
        shapes = {name: (self._size(name[0]), self._size(name[1])) for name in ("yy", "yu", "uu")}
        return [self._summed(terms[name], shape, simplify=True) for name, shape in shapes.items()]

    def _size(self, part: str) -> int:
        return self.layout.states if part == "y" else self.layout.controls

    def _transposed(self, piece: Piece[Matrix]) -> Piece[Matrix]:
        return self.step.derived(lambda: piece().transposed(), [piece])

    def _pulled(self, left: Map, piece: Piece[Matrix], right: Map, weights: Array) -> Piece[Matrix]:
        def compute() -> Matrix:
            matrix = self.sweeps.matrix(piece, weights)
            return matrix if matrix.is_zero else between(left, matrix, right)

        return self.whole.derived(compute, [piece])

    def _summed(
        self, terms: list[Piece[Matrix]], shape: tuple[int, int], simplify: bool = False
    ) -> Piece[Matrix]:
        def compute() -> Matrix:
            matrices = (term() for term in terms)
            total = sum((m for m in matrices if not m.is_zero), Matrix(self.ranks, shape))
            return total.simplified() if simplify else total

        return self.whole.derived(compute, terms)
