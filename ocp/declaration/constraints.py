"""The three kinds of constraint."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..errors import ProblemError
from .measures import check_region


def _check_bound(owner: str, side: str, bound: Any, shape: tuple[int, ...] = ()) -> None:
    if bound is None:
        return
    if isinstance(bound, Real):
        if math.isnan(bound):
            raise ProblemError(f"{owner}: {side} is NaN; use None for no bound")
        if bound == (math.inf if side == "lower" else -math.inf):
            raise ProblemError(f"{owner}: {side} is {bound}, which nothing meets; use None")
    elif not isinstance(bound, ufl.classes.Expr):
        raise ProblemError(
            f"{owner}: {side} must be a number, Constant, Function or UFL expression, "
            f"not {type(bound).__name__}"
        )
    elif bound.ufl_shape not in ((), shape):
        raise ProblemError(f"{owner}: {side} has shape {bound.ufl_shape}, but {shape} is needed")


def _check_interval(owner: str, lower: Any, upper: Any, shape: tuple[int, ...] = ()) -> None:
    _check_bound(owner, "lower", lower, shape)
    _check_bound(owner, "upper", upper, shape)
    if isinstance(lower, Real) and isinstance(upper, Real) and lower > upper:
        raise ProblemError(f"{owner}: lower = {lower} exceeds upper = {upper}; are they swapped?")


def check_functional(form: Any, argument: str) -> None:
    if not isinstance(form, ufl.Form):
        raise ProblemError(
            f"{argument} must be a UFL form such as y**2 * dx, not {type(form).__name__}; "
            "is a measure missing?"
        )
    if form.empty():
        return
    if any(ufl.algorithms.extract_arguments(i.integrand()) for i in form.integrals()):
        raise ProblemError(
            f"{argument} must be a functional (arity 0), but it holds a test or trial function; "
            "write it with the state and control Functions alone"
        )


@dataclass(frozen=True, eq=False)
class Bounds:
    """``lower ≤ function ≤ upper`` at the nodes of the state, a control, or a ``.sub(i)``.

    ``where`` is a measure such as ``dx(3)`` or ``ds(1)``: the nodes of those cells or facets.
    Above degree 1 the bounds hold at the nodes, and not between them.
    """

    function: Any
    lower: Any = None
    upper: Any = None
    where: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.function, fd.Function):
            raise ProblemError(
                "Bounds: function must be the state, a control, or a .sub(i) of either, not "
                f"{type(self.function).__name__}; to bound an expression use NormBound"
            )
        for side in ("lower", "upper"):
            if isinstance(bound := getattr(self, side), tuple | list | np.ndarray):
                object.__setattr__(self, side, self._vector(side, bound))
        _check_interval(str(self), self.lower, self.upper, self.function.ufl_shape)
        check_region(self.where, str(self))

    def _vector(self, side: str, bound: Any) -> Any:
        try:
            return fd.Constant(np.array(bound, dtype=float))
        except (TypeError, ValueError):
            raise ProblemError(f"{self}: write {side} with as_vector([...])") from None

    def __str__(self) -> str:
        name = re.sub(r"^view(\[\d+\])\((.*)\)$", r"\2\1", self.function.name())  # y.sub(1): y[1]
        return f"Bounds({name})"


@dataclass(frozen=True, eq=False)
class NormBound:
    """``‖expression‖₂ ≤ upper`` at quadrature points, for an expression linear in the state."""

    expression: Any
    upper: Any
    where: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.expression, ufl.classes.Expr):
            raise ProblemError("NormBound: expression must be a UFL expression such as grad(y)")
        if isinstance(self.upper, Real) and self.upper < 0:
            raise ProblemError(f"NormBound: upper = {self.upper}, but a norm is never negative")
        _check_bound("NormBound", "upper", self.upper)
        check_region(self.where, "NormBound")

    def __str__(self) -> str:
        text = str(self.expression)
        return f"NormBound({text if len(text) < 30 else '…'})"


@dataclass(frozen=True, eq=False)
class IntegralBounds:
    """``lower ≤ form ≤ upper`` for one functional of state and control."""

    form: Any
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        check_functional(self.form, "IntegralBounds: form")
        _check_interval("IntegralBounds", self.lower, self.upper)
        for side in ("lower", "upper"):
            check_scalar(getattr(self, side), f"IntegralBounds: {side}")

    def __str__(self) -> str:
        return "IntegralBounds"


def check_scalar(value: Any, argument: str) -> None:
    try:
        if value is not None:
            float(value)
    except (TypeError, ValueError):
        raise ProblemError(f"{argument} must be a number or a scalar Constant") from None


Constraint = Bounds | NormBound | IntegralBounds
