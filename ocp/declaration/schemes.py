"""A scheme as a rewrite of the user's forms into those of one step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TypeVar

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr, FixedIndex, Grad, Indexed

from ..errors import ProblemError
from .expressions import depends, is_affine, slope
from .rates import RATE, marks_in, placeholder, placeholders_in
from .time import Time

T = TypeVar("T", ufl.Form, Expr)


class Rewrite:
    """``controls`` are those that change in time, and ``data`` the holders that do."""

    def __init__(
        self,
        time: Time,
        state: fd.Function,
        controls: Sequence[fd.Function],
        data: Sequence[fd.Function | fd.Constant],
        pde: ufl.Form,
    ) -> None:
        self.time = time
        self.state = state
        self.controls = controls
        self.data = data
        self._midpoint: dict[Expr, Expr] = {}
        if time.scheme == "midpoint":
            self._midpoint[time.t] = (time.t + time.earlier[0]) / 2
            if (evolving := _under_dt(pde, state)).any():
                self._midpoint[state] = _averaged(state, evolving)

    def at_end(self, thing: T) -> T:
        """For what holds at the end of a step."""
        return self._replaced(thing, {})

    def over_step(self, thing: T) -> T:
        """For the equation and the running cost."""
        return self._replaced(thing, self._midpoint)

    def _replaced(self, thing: T, others: dict[Expr, Expr]) -> T:
        mapping = {old: new for old, new in others.items() if depends(thing, [old])}
        mapping |= {mark: self._difference(mark.expression()) for mark in marks_in(thing)}
        return ufl.replace(thing, mapping) if mapping else thing

    def _difference(self, stored: Expr) -> Expr:
        time = self.time
        state = self.state
        varying = [f for f in (state, *self.controls) if depends(stored, [f])]
        if not varying:
            raise ProblemError(
                "Dt holds neither the state nor a control that changes in time; write the "
                "derivative of data by hand"
            )
        if is_affine(stored, varying) and not depends(stored, [time.t, *self.data]):
            first, *others = (slope(stored, f, placeholder(f, RATE)) for f in varying)
            return sum(others, first)
        if depends(stored, [*self.controls, *self.data]):
            raise ProblemError(
                "Dt of an expression in data that change in time, or of one that is not linear in "
                "a control or holds both a control and t, is not supported; apply the product rule"
            )
        difference = time.factors[0] * stored
        for lag in range(1, time.lags + 1):
            earlier = {state: placeholder(state, lag), time.t: time.earlier[lag - 1]}
            difference += time.factors[lag] * ufl.replace(stored, earlier)
        return difference


def _components(node: Expr, function: fd.Function) -> Iterator[int | slice]:
    """The indices along the first axis of ``function`` that an expression reads."""
    seen = set()
    pending = [node]
    while pending:
        if (node := pending.pop()) in seen:
            continue
        seen.add(node)
        if node is function:
            yield slice(None)
        if isinstance(node, Indexed) and function.ufl_shape:
            whole, indices = node.ufl_operands
            while isinstance(whole, Grad):
                (whole,) = whole.ufl_operands
            if whole is function and isinstance(indices[0], FixedIndex):
                yield int(indices[0])
                continue
        pending += node.ufl_operands


def _under_dt(pde: ufl.Form, state: fd.Function) -> np.ndarray:
    """The mask, along the state's first axis, of the components whose rate the equation holds."""
    uses = [(mark.expression(), state) for mark in marks_in(pde)]
    uses += [(i.integrand(), rate) for rate in placeholders_in(pde) for i in pde.integrals()]
    mask = np.zeros(state.ufl_shape[:1] or 1, bool)
    for expression, function in uses:
        if function.ufl_shape == state.ufl_shape:
            for index in _components(expression, function):
                mask[index] = True
    return mask


def _averaged(state: fd.Function, evolving: np.ndarray) -> Expr:
    before = placeholder(state, 1)
    if evolving.all():
        return (state + before) / 2
    parts = [(state[i, ...], before[i, ...]) for i in range(evolving.size)]
    pairs = zip(parts, evolving, strict=True)
    return ufl.as_tensor([(new + old) / 2 if mean else new for (new, old), mean in pairs])
