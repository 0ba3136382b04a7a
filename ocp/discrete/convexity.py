"""A proof from the forms that a functional is convex, by the rules of convex programming.

Sums of squares of affine expressions, with weights that are not negative, are the usual case. What
the rules do not cover is merely unproven, and is left to the inertia of the Newton matrix.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.renumbering import renumber_indices
from ufl.classes import Expr

from ..declaration.cost import Cost
from ..declaration.elements import is_bounded_by_nodes, is_nodal
from ..declaration.expressions import inputs, is_number, number
from ..linalg.algebra.vectors import Ranks
from .assembly import Source
from .constraints import IntegralConstraint
from .fields import read
from .model import Model

# Operators that are linear in each operand, and those that are linear in one at a time.
LINEAR = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Conj,
    classes.Restricted,
    classes.CompoundDerivative,
    classes.Transposed,
    classes.Sym,
    classes.Skew,
    classes.Trace,
    classes.Deviatoric,
    ufl.Interpolate,
)
BILINEAR = (classes.Product, classes.Inner, classes.Dot, classes.Outer, classes.Cross)
NEVER_NEGATIVE = (classes.Abs, classes.Exp, classes.Sqrt)


def _factors(term: Expr) -> Iterator[Expr]:
    if isinstance(term, classes.Product):
        for operand in term.ufl_operands:
            yield from _factors(operand)
    else:
        yield term


def _are_equal(a: Expr, b: Expr) -> bool:
    """Up to the names of the indices that they sum over."""
    closed = not (a.ufl_free_indices or b.ufl_free_indices)
    return bool(a == b) or (closed and bool(renumber_indices(a) == renumber_indices(b)))


def _is_square(term: Expr) -> bool:
    """Whether it is an even power, or an inner product, of its first operand."""
    if isinstance(term, classes.Power):
        exponent = term.ufl_operands[1]
        value = exponent.value() if isinstance(exponent, classes.ScalarValue) else 0
        return bool(value > 0 and value % 2 == 0)
    paired = isinstance(term, classes.Inner | classes.Dot) and not term.ufl_shape
    return paired and _are_equal(*term.ufl_operands)


class Convexity:
    """Signs are those of the data's present values, so ``changing`` data have none."""

    def __init__(
        self, ranks: Ranks, unknowns: Iterable[Source], changing: Iterable[Source]
    ) -> None:
        self.ranks = ranks
        self.unknowns = set(unknowns)
        self.changing = set(changing)

    def is_convex(self, form: ufl.Form, sign: int = 1) -> bool:
        """Whether ``sign`` times the functional is proven convex in the unknowns."""
        return all(self._is_convex(integral.integrand(), sign) for integral in form.integrals())

    def _is_data(self, term: Expr) -> bool:
        return inputs(term).isdisjoint(self.unknowns)

    def _is_affine(self, term: Expr) -> bool:
        varying = [operand for operand in term.ufl_operands if not self._is_data(operand)]
        if isinstance(term, classes.Division):
            linear = self._is_data(term.ufl_operands[1])
        else:
            linear = isinstance(term, LINEAR) or (isinstance(term, BILINEAR) and len(varying) == 1)
        return not varying or (linear and all(map(self._is_affine, varying)))

    def _is_convex(self, term: Expr, sign: int) -> bool:
        if self._is_affine(term):
            return True
        if not sign:
            return False
        first = term.ufl_operands[0]
        if isinstance(term, classes.Sum | classes.Conj | classes.Restricted):
            return all(self._is_convex(operand, sign) for operand in term.ufl_operands)
        if isinstance(term, classes.Division) and self._is_data(term.ufl_operands[1]):
            return self._is_convex(first, sign * self._sign(term.ufl_operands[1]))
        if isinstance(term, classes.Product):
            return self._is_convex_product(list(_factors(term)), sign)
        if isinstance(term, classes.Exp):
            return sign > 0 and self._is_convex(first, 1)
        return sign > 0 and _is_square(term) and self._is_affine(first)

    def _is_convex_product(self, factors: list[Expr], sign: int) -> bool:
        varying = [factor for factor in factors if not self._is_data(factor)]
        for weight in filter(self._is_data, factors):
            sign *= self._sign(weight)
        if len(varying) == 1:
            return self._is_convex(varying[0], sign)
        square = len(varying) == 2 and _are_equal(*varying)
        return sign > 0 and square and self._is_affine(varying[0])

    def _sign(self, weight: Expr) -> int:
        """1 if it is nowhere negative, −1 if it is nowhere positive, and 0 if that is unknown."""
        if inputs(weight).isdisjoint(self.changing):
            if is_number(weight):
                return int(number(weight) >= 0) - int(number(weight) < 0)
            if isinstance(weight, fd.Function):
                nodal = is_nodal(weight.function_space())
                bounded = nodal and is_bounded_by_nodes(weight.ufl_element())
                return int(bounded and self.ranks.min(read(weight)) >= 0)
        if isinstance(weight, NEVER_NEGATIVE) or _is_square(weight):
            return 1
        if isinstance(weight, classes.Product | classes.Division):
            return self._sign(weight.ufl_operands[0]) * self._sign(weight.ufl_operands[1])
        if isinstance(weight, classes.Sum | classes.Conditional):
            first, second = map(self._sign, weight.ufl_operands[-2:])
            return first if first == second else 0
        return 0


def _is_proven(model: Model, total: Cost, sign: int) -> bool:
    problem = model.problem
    changing = model.chain.clock.among([*problem.data(), *problem.holders])
    convexity = Convexity(model.ranks, problem.variables, changing)
    return all(
        not part.functionals and convexity.is_convex(part.form, sign) for _, part in total.parts()
    )


def has_convex_cost(model: Model) -> bool:
    return _is_proven(model, model.problem.objective, 1)


def is_convex(model: Model) -> bool:
    """Whether the equation is affine, and the cost and each bounded integral are convex."""
    if not (model.affine and has_convex_cost(model)):
        return False
    for constraint in model.constraints:
        if constraint.affine:
            continue
        if not isinstance(constraint, IntegralConstraint):
            return False
        total = model.problem.integral(constraint.declaration)
        for bound, sign in ((constraint.upper, 1), (constraint.lower, -1)):
            if np.isfinite(bound) and not _is_proven(model, total, sign):
                return False
    return True
