"""Checks on where ``Dt`` stands, and on the arguments that go with ``time`` and ``cases``."""

from __future__ import annotations

import math
from collections.abc import Iterator
from numbers import Real

import ufl

from ..errors import ProblemError
from .boundary import value_of
from .constraints import IntegralBounds
from .cost import as_cost
from .data import Cases, Holder, is_one_value, shares_values
from .elements import is_nodal
from .expressions import Symbolic, depends, has_argument, has_operator, is_affine, mesh_of
from .loads import split_loads
from .rates import has_rate, placeholders_in
from .statement import Statement
from .time import Time
from .validation import check_terms


def _without_rates(problem: Statement) -> Iterator[tuple[str, Symbolic]]:
    yield "initial", problem.initial
    yield from (("bcs", value_of(bc)) for bc in problem.bcs)
    yield from (("a Cofunction's factor", load.weight) for load in split_loads(problem.pde)[1])
    for constraint in problem.constraints:
        for side in ("lower", "upper"):
            yield f"{constraint}: {side}", getattr(constraint, side, None)


def check_time(problem: Statement) -> None:
    time = problem.time
    for argument, thing in _without_rates(problem):
        if has_rate(thing):
            raise ProblemError(
                f"{argument}: Dt is supported only in the integrals of pde, in the cost, and in "
                "what a constraint bounds"
            )
    if not isinstance(time, Time | None):
        raise ProblemError(f"time must be ocp.Time(t, end=..., steps=...), not {time!r}")
    if not isinstance(problem.cases, Cases | None):
        raise ProblemError("cases must be ocp.Cases({load: [f_1, f_2, ...]})")
    check_listed_data(problem)
    if time is None:
        return _check_stationary(problem)
    for control in problem.steady:
        if not any(control is own for own in problem.controls):
            raise ProblemError(f"steady: {control.name()} is not a control; list it in both")
    final = as_cost(0 if problem.final_cost is None else problem.final_cost)
    if final.sparsity or final.instants or final.priors:
        raise ProblemError("final_cost cannot hold L1 or at, nor Matern; add those to cost")
    for instant in problem.instants:
        time.step_at(instant)
    _check_rates(problem)
    check_terms(problem.final_cost, "final_cost", problem)
    _check_initial(problem)
    for constraint in problem.constraints:
        if isinstance(constraint, IntegralBounds) and any(
            depends(side, [time.t, *(time.data or ())])
            for side in (constraint.lower, constraint.upper)
        ):
            raise ProblemError(
                "IntegralBounds: the form gives one number for all steps, so its bounds cannot "
                "depend on t"
            )


def _check_stationary(problem: Statement) -> None:
    bounded = [part for constraint in problem.constraints for part in vars(constraint).values()]
    given = {
        "Dt in pde": has_rate(problem.equation),
        "Dt in cost": has_rate(problem.cost),
        "Dt in a constraint": any(map(has_rate, bounded)),
        "at": bool(problem.instants),
        "initial": problem.initial is not None,
        "final_cost": problem.final_cost is not None,
        "steady": bool(problem.steady),
    }
    for what, present in given.items():
        if present:
            raise ProblemError(f"{what} needs time=ocp.Time(t, end=..., steps=...)")


def _check_rates(problem: Statement) -> None:
    state = problem.state
    for rate in placeholders_in(problem.equation):
        if rate.stands_for[0] is not state:
            raise ProblemError(
                f"pde: {rate.name()} is not supported: there Dt takes the state {state.name()}, or "
                "a part of it from split(). Write the derivative of data by hand; for that of a "
                "control, make the control a field of the state, and its rate the control"
            )
    for rate in problem.placeholders:
        function = rate.stands_for[0]
        if problem.is_steady(function) or not any(function is f for f in problem.unknowns):
            raise ProblemError(
                f"{rate.name()} is not supported: Dt takes the state, or a control that is not "
                "steady. For a part write split(f)[i] or f[i], and differentiate data by hand"
            )


def check_listed_data(problem: Statement) -> None:
    """The data of steps and cases may change between solves, so each solve repeats this."""
    time = problem.time
    cases = problem.cases
    holders = problem.holders
    values = [value for own in ((time and time.data) or {}).values() for value in _stored(own)]
    if time is not None:
        time.check_data()
    if cases is not None:
        cases.check_data()
        for holder, own in cases.data.items():
            values += _stored(own)
            for listed in (value for value in own if not is_one_value(holder, value)):
                if time is None:
                    raise ProblemError("Cases: a list or trajectory for one case needs time")
                time.check_length("Cases", listed)
                values += _stored(listed)
    for number, holder in enumerate(holders):
        if any(shares_values(holder, other) for other in holders[:number]):
            raise ProblemError("data: two keys, or a key and t, share their values; keep one")
        if any(shares_values(holder, unknown) for unknown in problem.unknowns):
            raise ProblemError("t and each key of data must be data, not the state or a control")
        if any(shares_values(holder, mesh_of(f).coordinates) for f in problem.unknowns):
            raise ProblemError(
                "data: a mesh that differs between steps or cases is not supported; write the "
                "forms on a fixed mesh, in terms of a displacement"
            )
    for value in values:
        if isinstance(value, Holder) and any(
            shares_values(value, changing) for changing in (*problem.unknowns, *holders)
        ):
            raise ProblemError(
                "data lists the state, a control, t or a key of data, which the solve overwrites; "
                "list copies, as made by copy(deepcopy=True)"
            )


def _stored(values: object) -> list[object]:
    """The items that exist apart from their list. A trajectory makes its items anew."""
    return list(values) if isinstance(values, list | tuple) else []


def _check_initial(problem: Statement) -> None:
    initial = problem.initial
    state = problem.state
    if initial is None:
        return
    if not has_rate(problem.equation):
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
    controlled = depends(initial, problem.controls)
    zero = isinstance(initial, Real) and not initial
    shape = getattr(initial, "ufl_shape", ())
    spread = not shape and (zero or (is_nodal(state.function_space()) and not controlled))
    if shape != state.ufl_shape and not spread:
        raise ProblemError(
            f"initial has shape {shape}, but the state has {state.ufl_shape}; for a mixed state "
            "list all components in as_vector([...])"
        )
    if has_argument(initial):
        raise ProblemError("initial cannot hold a test or trial function")
    if controlled and (has_operator(initial) or not is_affine(initial, problem.controls)):
        raise ProblemError(
            "initial must be data, or linear in the steady controls, without interpolate(...)"
        )
