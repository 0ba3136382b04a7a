"""Cost terms that UFL cannot express."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import firedrake as fd
import ufl

from ..errors import ProblemError
from .constraints import check_scalar
from .expressions import number


class _Sum:
    """Lets forms and ``L1`` terms be added and scaled like any cost."""

    __array_ufunc__ = None

    def __add__(self, other: ufl.Form | _Sum) -> Cost:
        if not isinstance(other, _Sum | ufl.Form) and other != 0:
            return NotImplemented
        left, right = as_cost(self), as_cost(other)
        return Cost(left.form + right.form, left.sparsity + right.sparsity)

    __radd__ = __add__

    def __mul__(self, factor: float | fd.Constant) -> Cost:
        if not isinstance(factor, Real | fd.Constant):
            return NotImplemented
        cost = as_cost(self)
        terms = tuple(L1(term.control, factor * term.weight) for term in cost.sparsity)
        return Cost(factor * cost.form, terms)

    __rmul__ = __mul__


@dataclass(frozen=True, eq=False)
class L1(_Sum):
    """The sparsity term ``weight · Σ mᵢ|uᵢ|``, with ``mᵢ`` the integral of basis function i.

    Add it to a cost: ``cost=(y - 1)**2 * dx + ocp.L1(u, 1e-3)``.

    Parameters
    ----------
    control
        A control of degree 0 or 1, or a ``.sub(i)`` of one.
    weight
        A number or a scalar Constant that is not negative. The larger it is, the larger the
        region where the optimal control vanishes.
    """

    control: fd.Function
    weight: float | ufl.classes.Expr

    def __post_init__(self) -> None:
        if not isinstance(self.control, fd.Function):
            raise ProblemError("L1: control must be a control Function, or a .sub(i) of one")
        if self.weight is None:
            raise ProblemError("L1: weight must be a number or a scalar Constant")
        check_scalar(self.weight, "L1: weight")
        self.value()

    def value(self) -> float:
        weight = number(self.weight)
        if not 0 <= weight < float("inf"):
            raise ProblemError(f"L1: weight must be finite and not negative, but is {weight}")
        return weight


@dataclass(frozen=True, eq=False)
class Cost(_Sum):
    """A smooth functional plus ``L1`` terms."""

    form: ufl.Form
    sparsity: tuple[L1, ...] = ()


def as_cost(cost: ufl.Form | _Sum | int) -> Cost:
    if isinstance(cost, Cost):
        return cost
    if isinstance(cost, L1):
        return Cost(ufl.Form([]), (cost,))
    return Cost(ufl.Form([]) if isinstance(cost, int) and cost == 0 else cost)
