"""Data that differ from step to step, or from case to case."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl

from .. import upstream
from ..errors import ProblemError
from .expressions import is_number

# It stands in the forms, and is given each value.
Holder: TypeAlias = fd.Function | fd.Cofunction | fd.Constant
Data: TypeAlias = Mapping[Holder, Sequence[Any]]


def is_listed(values: object) -> bool:
    if isinstance(values, np.ndarray):
        return values.ndim > 0
    return isinstance(values, Sequence) and not isinstance(values, str)


def is_one_value(holder: Holder, value: Any) -> bool:
    """Whether it is a value for ``holder``, and not a list of them."""
    depth = 0
    while is_listed(value) and len(value):
        value = value[0]
        depth = depth + 1
    symbolic = isinstance(value, ufl.classes.Expr) or isinstance(holder, fd.Cofunction)
    rank = 0 if symbolic else len(holder.ufl_shape)
    return depth <= rank


def shares_values(a: fd.Function | fd.Cofunction, b: fd.Function) -> bool:
    return not upstream.storage_of(a).isdisjoint(upstream.storage_of(b))


def check_value(owner: str, holder: Holder, value: Any) -> None:
    if isinstance(value, Holder) and shares_values(value, holder):
        raise ProblemError(
            f"{owner}: data holds its own key, which each value overwrites; list copies, as made "
            "by copy(deepcopy=True)"
        )
    if isinstance(holder, fd.Cofunction):
        if isinstance(value, fd.Cofunction) and value.function_space() == holder.function_space():
            return
        raise ProblemError(f"{owner}: data for a Cofunction must be Cofunctions in its space")
    if isinstance(value, fd.Function) and isinstance(holder, fd.Function):
        fits = value.function_space() == holder.function_space()
    elif isinstance(value, fd.Constant):
        fits = value.ufl_shape == holder.ufl_shape
    else:
        numbers = np.asarray(None if isinstance(value, ufl.classes.Expr) else value)
        fits = numbers.dtype.kind in "iuf" and numbers.shape == holder.ufl_shape
    if isinstance(holder, fd.Constant):
        if not fits and not (isinstance(value, fd.Function) and _is_uniform(value, holder)):
            raise ProblemError(
                f"{owner}: data for a Constant must be numbers or Constants of its shape "
                f"{holder.ufl_shape}"
            )
    elif not fits:
        raise ProblemError(
            f"{owner}: data for {holder.name()} must be Functions in its space, or Constants of "
            "its shape; interpolate them first"
        )


def _is_uniform(value: fd.Function, holder: fd.Constant) -> bool:
    components = (value[index] for index in np.ndindex(value.ufl_shape))
    return value.ufl_shape == holder.ufl_shape and all(map(is_number, components))


@dataclass(frozen=True, eq=False, repr=False)
class Cases:
    """Loads, experiments or samples, each with a state of its own, that share the controls.

    Parameters
    ----------
    data
        ``{load: [f_1, …, f_n]}`` lets the Function or Constant ``load`` hold ``f_k`` in case ``k``.
        With ``time``, ``f_k`` may also be a trajectory, or a list with a value for each step.
    weights
        Positive numbers ``w_k`` for the cost ``Σ w_k cost_k``. By default they are ``1/n``.
    """

    data: Data
    weights: Sequence[float] | None = None

    def __post_init__(self) -> None:
        self.check_data()

    @property
    def count(self) -> int:
        return len(next(iter(self.data.values())))

    @property
    def shares(self) -> np.ndarray:
        """The weights, also if none are given."""
        if self.weights is None:
            return np.full(self.count, 1 / self.count)
        return np.array([float(weight) for weight in self.weights])

    def check_data(self) -> None:
        """The lists may change between solves, so each solve repeats this."""
        if not isinstance(self.data, Mapping) or not self.data:
            raise ProblemError("Cases: data must be a dict such as {load: [f_1, f_2, ...]}")
        for holder, values in self.data.items():
            if not isinstance(holder, Holder):
                raise ProblemError(
                    "Cases: each key of data must be a Function, Cofunction or Constant"
                )
            if not is_listed(values) or not len(values) or len(values) != self.count:
                raise ProblemError("Cases: each key of data needs a list, all of the same length")
            for value in values:
                for item in [value] if is_one_value(holder, value) else value:
                    check_value("Cases", holder, item)
        if self.weights is not None and not (
            is_listed(self.weights)
            and len(self.weights) == self.count
            and all(map(is_number, self.weights))
            and np.all((self.shares > 0) & np.isfinite(self.shares))
        ):
            raise ProblemError(
                f"Cases: weights must be {self.count} positive numbers, one for each case"
            )

    def __repr__(self) -> str:
        return f"Cases({self.count})"
