"""A form plus functions of integrals, in one step."""

from __future__ import annotations

from functools import partial

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from ..declaration.cost import Cost, Functional
from ..declaration.expressions import has_kink, inputs, number
from ..declaration.quadrature import with_fixed_quadrature
from ..linalg.algebra.vectors import Array
from .assembly import Piece
from .calculus import Calculus


class Composition:
    """``F(I₁, …, Iₘ)``, whose Hessian is ``Σ Fᵢ Iᵢ″ + Σ Fᵢⱼ Iᵢ′ Iⱼ′ᵀ``.

    ``form`` is ``Σ Fᵢ Iᵢ`` with Constants for the ``Fᵢ``, and so gives the gradient and the first
    sum. ``second`` is the matrix of the ``Fᵢⱼ``, for the ``integrals`` that hold an unknown.
    """

    def __init__(self, calculus: Calculus, functional: Functional) -> None:
        self._assembler = assembler = calculus.assembler
        self.integrals: list[ufl.Form] = []
        arguments = []
        varying = []
        for form in map(calculus.prepared, functional.integrals):
            integral = assembler.scalar(form)
            arguments.append(ufl.variable(self._constant(integral)))
            if assembler.varies(integral):
                self.integrals.append(with_fixed_quadrature(form))
                varying.append(arguments[-1])
        F = functional.of(*arguments)
        self.has_kink = has_kink(F, [source for a in varying for source in inputs(a)])
        self.value = self._number(F)
        slopes = [expand_derivatives(ufl.diff(F, a)) for a in varying]
        self.form = ufl.Form([])
        for slope, form in zip(slopes, self.integrals, strict=True):
            self.form += self._constant(self._number(slope)) * form
        entries = [
            self._number(expand_derivatives(ufl.diff(s, a))) for s in slopes for a in varying
        ]
        self.second: Piece[Array] = assembler.derived(
            lambda: np.reshape([entry() for entry in entries], (len(varying),) * 2), entries
        )

    def _number(self, expression: Expr) -> Piece[float]:
        return self._assembler.piece(partial(number, expression), inputs(expression))

    def _constant(self, value: Piece[float]) -> fd.Constant:
        constant = fd.Constant(0.0)
        self._assembler.define(constant, lambda: constant.assign(value()), value.sources)
        return constant


class Summand:
    """``form`` has the gradient of ``value``, and all of its Hessian that is not of low rank."""

    def __init__(self, calculus: Calculus, cost: Cost) -> None:
        plain = calculus.prepared(cost.form)
        self.compositions = [Composition(calculus, term) for term in cost.functionals]
        self.form = sum((own.form for own in self.compositions), with_fixed_quadrature(plain))
        self.has_kink = calculus.has_kink(self.form) or any(c.has_kink for c in self.compositions)
        values = [calculus.assembler.scalar(plain), *(own.value for own in self.compositions)]
        self.value: Piece[float] = calculus.assembler.derived(
            lambda: sum(value() for value in values), values
        )
