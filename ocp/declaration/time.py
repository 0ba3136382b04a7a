"""The time derivative, and the steps of a time-dependent problem."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .. import upstream
from ..errors import ProblemError
from .expressions import Symbolic, has_operator, inputs, is_affine, slope


def as_rate(placeholder: fd.Function, function: fd.Function) -> fd.Function:
    """Let ``placeholder`` stand for the time derivative of ``function``."""
    placeholder.rate_of = function
    return placeholder


def rates_in(thing: Symbolic) -> list[fd.Function]:
    """The placeholders that ``Dt`` has left in ``thing``, oldest first."""
    return sorted((f for f in inputs(thing) if hasattr(f, "rate_of")), key=lambda f: f.count())


def Dt(state: ufl.classes.Expr) -> ufl.classes.Expr:
    """The time derivative of the state, or of a part such as ``split(state)[0]``, for ``pde``.

    Factors stand outside it, as in ``capacity * Dt(y) * v * dx``, and may depend on anything.
    """
    found = inputs(state)
    function = found.pop() if len(found) == 1 else None
    if (
        not isinstance(function, fd.Function)
        or has_operator(state)
        or ufl.algorithms.extract_arguments(state)
        or not is_affine(state, [function])
    ):
        raise ProblemError(
            "Dt takes the state, or a part of it such as split(state)[0]. Write factors outside "
            "it, as in c * Dt(y), and apply the chain rule yourself, as in 2 * y * Dt(y)"
        )
    if hasattr(function, "rate_of"):
        raise ProblemError(
            "Dt(Dt(y)) is not supported; write a first-order system, with a mixed state (y, Dt(y))"
        )
    rate = as_rate(fd.Function(function.function_space(), name=f"Dt({function.name()})"), function)
    return rate if state is function else slope(state, function, rate)


@dataclass(frozen=True, eq=False, repr=False)
class Time:
    """Equal steps from 0 to ``end``.

    Parameters
    ----------
    t
        The ``Constant`` that stands for the time in forms, boundary values and bounds.
    end, steps
        The last time, and the number of steps to it.
    order
        1 for implicit Euler, and 2 for BDF2.
    data
        Values that differ from step to step, such as measurements: ``{y_d: [f_1, …, f_steps]}``
        lets the Function or Constant ``y_d`` hold ``f_k`` in step ``k``. If there is one value
        more than there are steps, the first belongs to ``t = 0``, and only ``initial`` sees it.
    """

    t: fd.Constant
    end: float
    steps: int
    order: int = 1
    data: Mapping[fd.Function | fd.Constant, Sequence[Any]] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.t, fd.Constant) or self.t.ufl_shape:
            raise ProblemError("Time: t must be a scalar Constant, as in t = Constant(0.0)")
        if not isinstance(self.end, Real) or not 0 < float(self.end) < math.inf:
            raise ProblemError(f"Time: end must be a positive number, not {self.end!r}")
        if not isinstance(self.steps, Integral) or self.steps is True or self.steps < 1:
            raise ProblemError(f"Time: steps must be a positive integer, not {self.steps!r}")
        if self.order not in (1, 2):
            raise ProblemError(
                f"Time: order must be 1 (implicit Euler) or 2 (BDF2), not {self.order!r}"
            )
        if not isinstance(self.data, Mapping | None):
            raise ProblemError("Time: data must be a dict such as {y_d: [f_1, f_2, ...]}")
        for name, kind in (("end", float), ("steps", int), ("order", int)):
            object.__setattr__(self, name, kind(getattr(self, name)))
        self.check_data()

    @property
    def times(self) -> np.ndarray:
        """Zero, and the time of each step."""
        return np.linspace(0.0, self.end, self.steps + 1)

    def check_data(self) -> None:
        """The lists may change between solves, so each solve repeats this."""
        for holder, values in (self.data or {}).items():
            if holder is self.t or not isinstance(holder, fd.Function | fd.Constant):
                raise ProblemError("Time: each key of data must be a Function or Constant, not t")
            listed = isinstance(values, Sequence) or np.ndim(values) > 0
            if not listed or len(values) not in (self.steps, self.steps + 1):
                raise ProblemError(
                    f"Time: data needs a list with one value for each of the {self.steps} steps"
                )
            for value in values:
                _check_value(holder, value)

    def __repr__(self) -> str:
        return f"Time(end={self.end:g}, steps={self.steps}, order={self.order})"


def _check_value(holder: fd.Function | fd.Constant, value: object) -> None:
    if isinstance(holder, fd.Constant):
        numbers = np.asarray(None if isinstance(value, ufl.classes.Expr) else value)
        if numbers.dtype.kind not in "iuf" or numbers.shape != holder.ufl_shape:
            raise ProblemError(
                f"Time: data for a Constant must be numbers of its shape {holder.ufl_shape}"
            )
    elif not isinstance(value, fd.Function) or value.function_space() != holder.function_space():
        raise ProblemError(
            f"Time: data for {holder.name()} must be Functions in its space; interpolate them first"
        )
    elif not upstream.storage_of(value).isdisjoint(upstream.storage_of(holder)):
        raise ProblemError(
            f"Time: data for {holder.name()} holds that Function itself, which each step "
            "overwrites; list copies, made by copy(deepcopy=True)"
        )
