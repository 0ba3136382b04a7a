"""Functionals of state and controls, with their first and second derivatives."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from ..declaration.expressions import depends, has_operator, inputs, is_affine, is_real, nodes
from ..errors import ProblemError
from ..linalg.algebra.matrices import Matrix, stack
from ..linalg.algebra.vectors import Array
from . import forms
from .assembly import Assembler, Piece
from .interpolation import linear_map
from .quadrature import with_fixed_quadrature


def split_observed(form: ufl.Form) -> tuple[ufl.Form, ufl.Form]:
    """The ordinary integrals, and those that hold ``interpolate(...)``."""
    plain = [i for i in form.integrals() if not has_operator(i.integrand())]
    observed = [i for i in form.integrals() if has_operator(i.integrand())]
    return ufl.Form(plain), ufl.Form(observed)


class Observed:
    """Integrals that see the state only through ``interpolate(...)``, as at points.

    Each interpolant becomes a Function ``w = E y + w₀``. UFL differentiates with respect to
    ``w``, and ``E`` completes the chain rule.
    """

    def __init__(
        self, assembler: Assembler, form: ufl.Form, unknowns: Sequence[fd.Function]
    ) -> None:
        state, *controls = unknowns
        operators = dict.fromkeys(
            n for n in nodes(form) if isinstance(n, ufl.classes.BaseFormOperator)
        )
        stand_ins = {op: fd.Function(op.ufl_function_space()) for op in operators}
        self.form = form = ufl.replace(form, stand_ins)
        if depends(form, unknowns) or not all(
            isinstance(op, ufl.Interpolate)
            and is_affine(op.ufl_operands[0], [state])
            and not depends(op, controls)
            for op in operators
        ):
            raise ProblemError(
                "cost: a term with interpolate(...) may hold the state only inside it, linearly, "
                "and no control; put the rest in a term of its own"
            )
        assembler.unknowns |= set(stand_ins.values())
        samples = {w: op.ufl_operands[0] for op, w in stand_ins.items()}
        maps = {
            w: linear_map(assembler, sample, state, w.function_space())
            for w, sample in samples.items()
            if depends(sample, [state])
        }

        def update() -> None:
            for w, sample in samples.items():
                w.interpolate(sample)
            assembler.invalidate(samples)

        self.update = assembler.piece(update, (x for s in samples.values() for x in inputs(s)))
        form = with_fixed_quadrature(form)
        first = {w: forms.gradient_forms(form, w) for w in maps}
        self._value = assembler.scalar(form)
        self._gradients = [(E, assembler.vector(first[w], w)) for w, E in maps.items()]
        self._hessians = [
            (maps[w], assembler.jacobian(first[w], w, v), maps[v]) for w in maps for v in maps
        ]
        self.affine = not any(assembler.varies(gradient) for _, gradient in self._gradients)
        self.sources = {x for parts in self._hessians for part in parts for x in part.sources}
        if self.sources & set(samples):
            self.sources |= self.update.sources

    def value(self) -> float:
        self.update()
        return self._value()

    def gradient(self) -> Array | float:
        self.update()
        return sum(E().mult_transpose(gradient()) for E, gradient in self._gradients)

    def added_to(self, hessian: Matrix) -> Matrix:
        self.update()
        return sum((E().T @ block() @ F() for E, block, F in self._hessians), hessian)


class Functional:
    """The value and gradient of a form at the values that the unknowns now hold."""

    def __init__(
        self, assembler: Assembler, form: ufl.Form, unknowns: Sequence[fd.Function]
    ) -> None:
        plain, observed = split_observed(form)
        self.form = with_fixed_quadrature(plain)
        self.observed = None if observed.empty() else Observed(assembler, observed, unknowns)
        self.sources = inputs(form)
        self._value = assembler.scalar(plain)
        self.derivatives = [forms.gradient_forms(self.form, f) for f in unknowns]
        self._gradients = list(map(assembler.vector, self.derivatives, unknowns))

    def value(self) -> float:
        return self._value() + (self.observed.value() if self.observed else 0.0)

    def gradient(self) -> Array:
        """The entries for the state, then for the controls, then zeros for the adjoint."""
        state, *controls = (gradient() for gradient in self._gradients)
        if self.observed:
            state = state + self.observed.gradient()
        return np.concatenate([state, *controls, np.zeros(state.size)])


def hessian_blocks(
    assembler: Assembler, first: Sequence[list[ufl.Form]], unknowns: Sequence[fd.Function]
) -> tuple[Piece[Matrix], Piece[Matrix], Piece[Matrix]]:
    """``L_yy``, ``L_yu`` and ``L_uu`` from the first derivatives of a Lagrangian."""
    order = sorted(range(len(unknowns)), key=lambda i: is_real(unknowns[i]))
    upper = {
        (i, j): assembler.jacobian(first[i], unknowns[i], unknowns[j])
        for position, i in enumerate(order)
        for j in order[position:]
    }

    def joined(rows: Sequence[int], columns: Sequence[int]) -> Piece[Matrix]:
        def block(i: int, j: int) -> Matrix:
            return upper[i, j]() if (i, j) in upper else upper[j, i]().T

        parts = [upper.get((i, j)) or upper[j, i] for i in rows for j in columns]
        return assembler.derived(
            lambda: stack([[block(i, j) for j in columns] for i in rows]).simplified(), parts
        )

    controls = range(1, len(unknowns))
    return joined([0], [0]), joined([0], controls), joined(controls, controls)
