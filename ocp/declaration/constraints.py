"""The three kinds of constraint."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl

from ..errors import ProblemError
from .cost import Term, check_scalar, checked_cost
from .expressions import inputs
from .measures import Measures, check_region

Bound: TypeAlias = float | ufl.classes.Expr | None  # Constants and Functions are expressions


def _check_bound(owner: str, side: str, bound: Bound, shape: tuple[int, ...] = ()) -> None:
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


def _check_interval(owner: str, lower: Bound, upper: Bound, shape: tuple[int, ...] = ()) -> None:
    _check_bound(owner, "lower", lower, shape)
    _check_bound(owner, "upper", upper, shape)
    if isinstance(lower, Real) and isinstance(upper, Real) and lower > upper:
        raise ProblemError(f"{owner}: lower = {lower} exceeds upper = {upper}; are they swapped?")


def _short(expression: ufl.classes.Expr) -> str:
    """The expression in the names of its Functions, if that is short."""
    if isinstance(expression, fd.Function):
        return re.sub(r"^view(\[\d+\])\((.*)\)$", r"\2\1", expression.name())  # y.sub(1): y[1]
    text = str(expression)
    for source in sorted(inputs(expression), key=lambda s: -len(str(s))):
        name = source.name() if isinstance(source, fd.Function) else "c"
        text = text.replace(str(source), name)
    return text if len(text) < 30 else "…"


@dataclass(frozen=True, eq=False)
class Bounds:
    """``lower ≤ function ≤ upper``, point by point.

    Parameters
    ----------
    function
        The state, a control, or a ``.sub(i)`` of either; the bounds then hold at its nodes. Or a
        scalar expression that is affine in them, such as ``y + 1e-3 * u`` or ``y.dx(0)``; the
        bounds hold at the nodes if it lies in one Lagrange space, and else at quadrature points.
    lower, upper
        A number, Constant, Function or expression, and for a vector also a list. ``None`` and
        ``±inf`` mean no bound, and ``lower == upper`` fixes the value.
    where
        A measure such as ``dx(3)`` or ``ds(1)``, or a sum of them: the bounds hold in those cells
        or facets. By default they hold everywhere or, with a control, wherever that acts.

    Between the nodes a Function can exceed its bounds, unless it has degree 0, or degree 1 with
    its nodes at the vertices.
    """

    function: fd.Function | ufl.classes.Expr
    lower: Bound | Sequence[float] = None
    upper: Bound | Sequence[float] = None
    where: Measures | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.function, ufl.classes.Expr):
            raise ProblemError(
                "Bounds: function must be the state, a control, a .sub(i) of either, or a scalar "
                f"expression in them, not {type(self.function).__name__}"
            )
        if self.function.ufl_shape and not isinstance(self.function, fd.Function):
            raise ProblemError(
                f"{self}: an expression must be scalar, but has shape {self.function.ufl_shape}; "
                "bound each component by itself, or use NormBound"
            )
        for side in ("lower", "upper"):
            if isinstance(bound := getattr(self, side), tuple | list | np.ndarray):
                object.__setattr__(self, side, self._vector(side, bound))
        _check_interval(str(self), self.lower, self.upper, self.function.ufl_shape)
        check_region(self.where, str(self))

    def _vector(self, side: str, bound: Sequence[float] | np.ndarray) -> fd.Constant:
        try:
            return fd.Constant(np.array(bound, dtype=float))
        except (TypeError, ValueError):
            raise ProblemError(f"{self}: write {side} with as_vector([...])") from None

    def __str__(self) -> str:
        return f"Bounds({_short(self.function)})"


@dataclass(frozen=True, eq=False)
class NormBound:
    """``‖expression‖₂ ≤ upper`` at quadrature points.

    Parameters
    ----------
    expression
        A vector, tensor or scalar that is affine in the state and the controls, such as
        ``grad(y)`` or a vector control ``u``.
    upper
        A number, Constant, Function or expression that is nowhere negative.
    where
        A measure on cells or on boundary facets, such as ``dx(3)`` or ``ds(1, degree=4)``, whose
        quadrature points are used. The default degree is twice the expression's.
    """

    expression: ufl.classes.Expr
    upper: Bound
    where: Measures | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.expression, ufl.classes.Expr):
            raise ProblemError("NormBound: expression must be a UFL expression such as grad(y)")
        if isinstance(self.upper, Real) and self.upper < 0:
            raise ProblemError(f"NormBound: upper = {self.upper}, but a norm is never negative")
        _check_bound("NormBound", "upper", self.upper)
        check_region(self.where, "NormBound")

    def __str__(self) -> str:
        return f"NormBound({_short(self.expression)})"


@dataclass(frozen=True, eq=False)
class IntegralBounds:
    """``lower ≤ form ≤ upper`` for one functional.

    Parameters
    ----------
    form
        A functional of the state and the controls, such as ``u * dx``. It may be nonlinear, a
        ``Functional``, or taken ``at`` one time.
    lower, upper
        A number or a scalar Constant. ``None`` means no bound, and ``lower == upper`` fixes it.
    """

    form: ufl.Form | Term
    lower: Bound = None
    upper: Bound = None

    def __post_init__(self) -> None:
        total = checked_cost(self.form, "IntegralBounds: form")
        if total.sparsity or total.priors:
            raise ProblemError("IntegralBounds: form cannot hold L1 or Matern; add it to the cost")
        _check_interval("IntegralBounds", self.lower, self.upper)
        for side in ("lower", "upper"):
            check_scalar(getattr(self, side), f"IntegralBounds: {side}")

    def __str__(self) -> str:
        return "IntegralBounds"


Constraint = Bounds | NormBound | IntegralBounds
