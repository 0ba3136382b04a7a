"""Checks on where ``Dt`` stands, and on the arguments that go with ``time``."""

from __future__ import annotations

import math
from collections.abc import Iterator
from numbers import Real

import firedrake as fd
import ufl

from ..errors import ProblemError
from .boundary import value_of
from .constraints import IntegralBounds
from .elements import is_nodal
from .expressions import Symbolic, depends, has_operator, inputs, is_affine
from .statement import Statement
from .time import Time, rates_in
from .validation import check_data, check_terms


def with_one_rate(equation: ufl.Form, state: fd.Function) -> ufl.Form:
    """``equation`` with the same placeholder for each ``Dt``."""
    rates = rates_in(equation)
    for rate in rates:
        if rate.rate_of is not state:
            raise ProblemError(
                f"pde: {rate.name()} is not supported: Dt takes the state {state.name()}, or a "
                "part of it from split(). Write the derivative of data by hand; for that of a "
                "control, make the control a field of the state, and its rate the control"
            )
    return ufl.replace(equation, dict.fromkeys(rates[1:], rates[0])) if rates[1:] else equation


def _outside_the_equation(problem: Statement) -> Iterator[tuple[str, Symbolic]]:
    yield from (("cost", problem.smooth_cost), ("final_cost", problem.final_cost))
    yield "initial", problem.initial
    yield from (("bcs", value_of(bc)) for bc in problem.bcs)
    yield from (("a Cofunction's factor", load.weight) for load in problem.loads)
    for constraint in problem.constraints:
        yield from (("constraints", part) for part in vars(constraint).values())


def check_time(problem: Statement) -> None:
    time = problem.time
    for argument, thing in _outside_the_equation(problem):
        if rates_in(thing):
            raise ProblemError(f"{argument}: Dt is supported only in the integrals of pde")
    if time is None:
        given = {
            "Dt in pde": problem.rate is not None,
            "initial": problem.initial is not None,
            "final_cost": problem.final_cost is not None,
            "steady": bool(problem.steady),
        }
        if any(given.values()):
            raise ProblemError(
                f"{next(k for k in given if given[k])} needs time=ocp.Time(t, end=..., steps=...)"
            )
        return
    if not isinstance(time, Time):
        raise ProblemError(f"time must be ocp.Time(t, end=..., steps=...), not {time!r}")
    for control in problem.steady:
        if not any(control is own for own in problem.controls):
            raise ProblemError(f"steady: {control.name()} is not a control; list it in both")
    for holder in time.data or ():
        if isinstance(holder, fd.Function) and holder.function_space().mesh() is problem.mesh:
            check_data(holder, "Time: a key of data", problem)
    check_terms(problem.final_cost, "final_cost", problem)
    _check_initial(problem)
    for constraint in problem.constraints:
        if isinstance(constraint, IntegralBounds) and (
            inputs(constraint.lower) | inputs(constraint.upper)
        ) & {time.t, *(time.data or ())}:
            raise ProblemError(
                "IntegralBounds: the form is integrated over time, so its bounds cannot depend on t"
            )


def _check_initial(problem: Statement) -> None:
    initial, state = problem.initial, problem.state
    if initial is None:
        return
    if problem.rate is None:
        raise ProblemError("initial has no effect, since pde holds no Dt; add ocp.Dt(y) * v * dx")
    if not isinstance(initial, Real | ufl.classes.Expr):
        raise ProblemError(
            f"initial must be a number, Function or UFL expression, not {type(initial).__name__}"
        )
    if isinstance(initial, Real) and not math.isfinite(initial):
        raise ProblemError(f"initial is {initial}; give a finite number")
    check_terms(initial, "initial", problem)
    if depends(initial, [state]):
        raise ProblemError(
            "initial cannot hold the state, which the solve overwrites; for its present values "
            "give state.copy(deepcopy=True)"
        )
    for control in problem.controls:
        if depends(initial, [control]) and not problem.is_steady(control):
            raise ProblemError(f"initial holds the control {control.name()}; list it in steady")
    controlled, zero = depends(initial, problem.controls), isinstance(initial, Real) and not initial
    shape = getattr(initial, "ufl_shape", ())
    spread = not shape and (zero or (is_nodal(state.function_space()) and not controlled))
    if shape != state.ufl_shape and not spread:
        raise ProblemError(
            f"initial has shape {shape}, but the state has {state.ufl_shape}; for a mixed state "
            "list all components in as_vector([...])"
        )
    if not isinstance(initial, Real) and ufl.algorithms.extract_arguments(initial):
        raise ProblemError("initial cannot hold a test or trial function")
    if controlled and (has_operator(initial) or not is_affine(initial, problem.controls)):
        raise ProblemError("initial must be data, or linear in the steady controls")
