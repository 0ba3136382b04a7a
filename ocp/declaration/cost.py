"""Cost terms that UFL cannot express."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from operator import mul

import firedrake as fd
import ufl
from ufl.classes import Expr

from ..errors import ProblemError
from .expressions import Composite, Symbolic, has_argument, is_number, number

Transform = Callable[[ufl.Form], ufl.Form]


def check_functional(form: ufl.Form, argument: str) -> None:
    if isinstance(form, ufl.BaseForm) and not isinstance(form, ufl.Form):
        raise ProblemError(
            f"{argument} must be a sum of integrals, and cannot hold a Cofunction or a matrix; "
            "write such a term with a Function, as in inner(weight, y) * dx"
        )
    if not isinstance(form, ufl.Form):
        raise ProblemError(
            f"{argument} must be a UFL form such as y**2 * dx, not {type(form).__name__}; "
            "is a measure missing?"
        )
    if has_argument(form):
        raise ProblemError(
            f"{argument} must be a functional (arity 0), but it holds a test or trial function; "
            "write it with the state and control Functions alone"
        )


def check_scalar(value: Expr | float | None, argument: str) -> None:
    if value is not None and not is_number(value):
        raise ProblemError(f"{argument} must be a number or a scalar Constant")


class Term(Composite):
    """Lets forms and other terms be added and scaled like any cost."""

    __array_ufunc__ = None

    def symbols(self) -> Iterator[ufl.Form | Expr]:
        for _, part in as_cost(self).parts():
            yield part.form
            for functional in part.functionals:
                yield functional.expression
                yield from functional.integrals
        for prior in as_cost(self).priors:
            yield from (prior.control, *prior.data())

    def __add__(self, other: ufl.Form | Term) -> Cost:
        if not isinstance(other, Term | ufl.Form) and other != 0:
            return NotImplemented
        left, right = as_cost(self), as_cost(other)
        return Cost(
            left.form + right.form,
            left.sparsity + right.sparsity,
            left.functionals + right.functionals,
            left.instants + right.instants,
            left.priors + right.priors,
        )

    __radd__ = __add__

    def __mul__(self, factor: float | Expr) -> Cost:
        if not is_number(factor):
            return NotImplemented
        cost = as_cost(self)
        return Cost(
            cost.form if cost.form.empty() else factor * cost.form,
            tuple(L1(term.control, factor * term.weight) for term in cost.sparsity),
            tuple(term.mapped(None, partial(mul, factor)) for term in cost.functionals),
            tuple((time, part * factor) for time, part in cost.instants),
            tuple(term.times(factor) for term in cost.priors),
        )

    __rmul__ = __mul__

    def __truediv__(self, divisor: float | Expr) -> Cost:
        return self * (1 / divisor)

    def __neg__(self) -> Cost:
        return self * -1

    def __sub__(self, other: ufl.Form | Term) -> Cost:
        return self + -other

    def __rsub__(self, other: ufl.Form) -> Cost:
        return -self + other


@dataclass(frozen=True, eq=False)
class L1(Term):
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
        if isinstance(self.weight, Real):  # a Constant's value counts when it is solved for
            self.value()

    def value(self) -> float:
        weight = number(self.weight)
        if not 0 <= weight < float("inf"):
            raise ProblemError(f"L1: weight must be finite and not negative, but is {weight}")
        return weight


class Prior(Term):
    """A quadratic term in one control that is no integral of it. See ``Matern``."""

    control: fd.Function

    @abstractmethod
    def data(self) -> tuple[Symbolic, ...]: ...

    @abstractmethod
    def times(self, factor: float | Expr) -> Prior: ...

    @abstractmethod
    def moved(self, move: Callable[[Symbolic], Symbolic]) -> Prior:
        """With ``move`` applied to the control and the data."""


class Functional(Term):
    """A function of integrals, for the cost or an ``IntegralBounds``.

    Parameters
    ----------
    function
        It gets a UFL scalar for each integral, and gives a UFL scalar, which may hold Constants.
    integrals
        Forms without a test function. In time they are those of each step, and with ``Cases``
        those of each case.

    Examples
    --------
    >>> ocp.Functional(lambda flux, area: (flux / area - 1) ** 2, y * ds(1), 1 * ds(1, domain=mesh))
    """

    def __init__(self, function: Callable[..., Expr], *integrals: ufl.Form) -> None:
        if not callable(function) or isinstance(function, ufl.Form | Expr) or not integrals:
            raise ProblemError(
                "Functional takes a function and then its integrals, as in "
                "Functional(lambda mean: mean**2, y * dx)"
            )
        for form in integrals:
            if isinstance(form, Term):
                raise ProblemError(
                    "Functional: each integral must be a plain form. Write at(time, ...) around "
                    "the Functional, and one function in place of a Functional within another"
                )
            check_functional(form, "Functional: each integral")
        self.integrals = integrals
        self._variables = [fd.Constant(1.0) for _ in integrals]
        try:
            self.expression = ufl.as_ufl(function(*self._variables))
        except (TypeError, ValueError) as error:
            raise ProblemError(
                f"Functional: the function must take {len(integrals)} UFL scalars, one for each "
                f"integral, and give one, written with UFL's functions: {error}"
            ) from error
        if not is_number(self.expression):
            raise ProblemError(
                "Functional: the function must give a scalar that does not vary in space; put "
                "Functions and coordinates into the integrals"
            )

    def of(self, *values: Expr) -> Expr:
        """The function of these scalars."""
        return ufl.replace(self.expression, dict(zip(self._variables, values, strict=True)))

    def mapped(self, forms: Transform | None, outer: Callable[[Expr], Expr] | None) -> Functional:
        integrals = self.integrals if forms is None else map(forms, self.integrals)
        return Functional(self.of if outer is None else lambda *a: outer(self.of(*a)), *integrals)


@dataclass(frozen=True, eq=False)
class Cost(Term):
    """A form, plus ``L1`` terms, functions of integrals, and terms that count at one time."""

    form: ufl.Form
    sparsity: tuple[L1, ...] = ()
    functionals: tuple[Functional, ...] = ()
    instants: tuple[tuple[float, Cost], ...] = ()
    priors: tuple[Prior, ...] = ()

    @property
    def running(self) -> Cost:
        """The smooth terms that are integrated over time."""
        return Cost(self.form, functionals=self.functionals)

    def parts(self) -> list[tuple[float | None, Cost]]:
        """The smooth terms, each with its time. The first is ``running``, with None."""
        return [(None, self.running), *self.instants]

    def mapped(self, forms: Transform, outer: Callable[[Expr], Expr] | None = None) -> Cost:
        """With each form transformed, and by ``outer`` each ``Functional``'s function."""
        return replace(
            self,
            form=self.form if self.form.empty() else forms(self.form),
            functionals=tuple(term.mapped(forms, outer) for term in self.functionals),
            instants=tuple((time, part.mapped(forms, outer)) for time, part in self.instants),
        )


def at(time: float, form: ufl.Form | Term) -> Cost:
    """A form or ``Functional`` at the step that ends at ``time``, counted once.

    Add it to ``cost``, as for a measurement, or make it the form of an ``IntegralBounds``.
    """
    if not isinstance(time, Real) or not math.isfinite(time):
        raise ProblemError(f"at: the time must be a number, as in at(0.5, y * dx), not {time!r}")
    cost = checked_cost(form, "at: form")
    if cost.sparsity or cost.priors or cost.instants:
        raise ProblemError(
            "at: form must be a form or a Functional, without L1 or another at, or Matern"
        )
    return Cost(ufl.Form([]), instants=((float(time), cost),))


def as_cost(cost: ufl.Form | Term | int) -> Cost:
    if isinstance(cost, Cost):
        return cost
    if isinstance(cost, L1):
        return Cost(ufl.Form([]), (cost,))
    if isinstance(cost, Prior):
        return Cost(ufl.Form([]), priors=(cost,))
    if isinstance(cost, Functional):
        return Cost(ufl.Form([]), functionals=(cost,))
    return Cost(ufl.Form([]) if isinstance(cost, int) and cost == 0 else cost)


def checked_cost(cost: ufl.Form | Term | int, argument: str) -> Cost:
    total = as_cost(cost)
    check_functional(total.form, argument)
    return total


def mapped(
    cost: ufl.Form | Term, forms: Transform, outer: Callable[[Expr], Expr] | None = None
) -> ufl.Form | Cost:
    """``Cost.mapped`` for any functional. What is only a form stays one."""
    total = as_cost(cost).mapped(forms, outer)
    terms = total.sparsity, total.functionals, total.instants, total.priors
    return total if any(terms) else total.form
