"""The derivatives of one step's forms.

Each ``interpolate(...)`` in them becomes a Function ``w = Σ E f + w₀`` of the variables ``f``. UFL
differentiates with respect to ``w``, and the kept matrices ``E`` complete the chain rule.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache

import firedrake as fd
import numpy as np
import ufl

from ..declaration.expressions import depends, has_kink, has_operator, inputs, is_real, nodes
from ..linalg.algebra.matrices import Matrix
from ..linalg.algebra.vectors import Array
from . import forms
from .assembly import Assembler, Piece
from .fields import read, size, write
from .interpolation import interpolation_matrix

Functions = Sequence[fd.Function]
Map = Callable[[], Matrix] | None  # None is the identity


def between(left: Map, matrix: Matrix, right: Map) -> Matrix:
    """``leftᵀ · matrix · right``."""
    matrix = matrix if right is None else matrix @ right()
    return matrix if left is None else left().T @ matrix


def _size(functions: Functions) -> int:
    return sum(size(function.function_space()) for function in functions)


class Calculus:
    def __init__(self, assembler: Assembler, variables: Functions) -> None:
        self.assembler = assembler
        self._stand_ins: dict[ufl.Interpolate, fd.Function] = {}
        # For each variable, the Functions through which a form can depend on it.
        self._images: dict[fd.Function, dict[fd.Function, Piece[Matrix] | None]]
        self._images = {f: {f: None} for f in variables}
        self._first = cache(forms.gradient_forms)
        self._second = cache(self._second_derivative)

    def prepared(self, form: ufl.Form) -> ufl.Form:
        """``form`` without ``interpolate(...)``. The other methods take only such forms."""
        if not has_operator(form):
            return form
        operators = [node for node in nodes(form) if isinstance(node, ufl.Interpolate)]
        for operator in operators:
            if operator not in self._stand_ins:
                self._stand_ins[operator] = self._stand_in(operator)
        return ufl.replace(form, {operator: self._stand_ins[operator] for operator in operators})

    def _stand_in(self, operator: ufl.Interpolate) -> fd.Function:
        assembler = self.assembler
        (operand,) = operator.ufl_operands
        w = fd.Function(operator.ufl_function_space())
        variables = [f for f in self._images if depends(operand, [f])]
        maps = {f: interpolation_matrix(assembler, operator, f) for f in variables}
        for f, E in maps.items():
            self._images[f][w] = E

        def at_zero() -> Array:
            zeros = {f: fd.Function(f.function_space()) for f in variables}
            return read(fd.assemble(operator._ufl_expr_reconstruct_(ufl.replace(operand, zeros))))

        def update() -> None:
            write(w, sum((E() @ read(f) for f, E in maps.items()), offset()))

        offset = assembler.piece(at_zero, inputs(operand) - set(variables))
        assembler.define(w, update, inputs(operand))
        return w

    def _through(self, form: ufl.Form, f: fd.Function) -> dict[fd.Function, Piece[Matrix] | None]:
        present = inputs(form)
        return {w: E for w, E in self._images[f].items() if w in present}

    def holds(self, form: ufl.Form, functions: Functions) -> bool:
        return any(self._through(form, f) for f in functions)

    def interpolated_entries(self, f: fd.Function) -> Array:
        """The mask of the entries of ``f`` that some ``interpolate(...)`` reads."""
        maps = [E() for E in self._images[f].values() if E is not None]
        sums = (abs(E).mult_transpose(np.ones(E.shape[0])) for E in maps)
        return sum(sums, np.zeros(_size([f]))) > 0

    def has_kink(self, form: ufl.Form) -> bool:
        return has_kink(form, [w for images in self._images.values() for w in images])

    def gradient(self, form: ufl.Form, f: fd.Function) -> Piece[Array]:
        terms = [
            (E, self.assembler.vector(self._first(form, w), w))
            for w, E in self._through(form, f).items()
        ]

        def compute() -> Array:
            parts = [own() if E is None else E().mult_transpose(own()) for E, own in terms]
            return sum(parts[1:], parts[0]) if parts else np.zeros(_size([f]))

        return self.assembler.derived(compute, (piece for term in terms for piece in term if piece))

    def jacobian(self, rows: Sequence[ufl.Form], row: fd.Function, by: Functions) -> Piece[Matrix]:
        """The derivative of ``Assembler.vector(rows, row)``."""

        def block(f: fd.Function) -> Piece[Matrix]:
            images = self._images[f].items()
            terms = [(None, self.assembler.jacobian(rows, row, w), E) for w, E in images]
            return self._summed(terms, row, f)

        return self.assembler.stacked([[block(f) for f in by]])

    def hessian(self, form: ufl.Form, rows: Functions, columns: Functions) -> Piece[Matrix]:
        def block(f: fd.Function, g: fd.Function) -> Piece[Matrix]:
            terms = [
                (E, self._second(form, w, v), F)
                for w, E in self._through(form, f).items()
                for v, F in self._through(form, g).items()
            ]
            return self._summed(terms, f, g)

        return self.assembler.stacked([[block(f, g) for g in columns] for f in rows])

    def _second_derivative(self, form: ufl.Form, w: fd.Function, v: fd.Function) -> Piece[Matrix]:
        """Of two transposed blocks one is assembled. A parameter's is a few vectors."""
        order = [image for images in self._images.values() for image in images]
        rank = {image: (is_real(image), number) for number, image in enumerate(order)}
        if rank[w] <= rank[v]:
            return self.assembler.jacobian(self._first(form, w), w, v)
        other = self._second(form, v, w)
        return self.assembler.derived(lambda: other().T, [other])

    def _summed(
        self,
        terms: Sequence[tuple[Piece[Matrix] | None, Piece[Matrix], Piece[Matrix] | None]],
        row: fd.Function,
        column: fd.Function,
    ) -> Piece[Matrix]:
        zero = Matrix(self.assembler.ranks, (_size([row]), _size([column])))
        return self.assembler.derived(
            lambda: sum((between(E, own(), F) for E, own, F in terms), zero),
            (piece for term in terms for piece in term if piece),
        )
