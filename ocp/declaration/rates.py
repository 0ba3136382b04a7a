"""``Dt``, and the Functions that stand for rates and earlier values in the forms of one step."""

from __future__ import annotations

import firedrake as fd
from ufl.classes import Expr, Label, Variable

from ..errors import ProblemError
from .expressions import Symbolic, has_argument, has_operator, inputs, is_affine, nodes, slope

RATE = 0  # in place of a lag


class _UnderDt(Label):
    """Marks an expression whose difference is written out once the scheme is known."""


def placeholder(function: fd.Function, lag: int) -> fd.Function:
    """The Function that stands for ``function`` ``lag`` steps earlier, or for its ``RATE``."""
    # Not weakly: ranks collect garbage at different times, and making a Function is collective.
    known = vars(function).setdefault("ocp_placeholders", {})
    if (found := known.get(lag)) is None:
        name = f"Dt({function.name()})" if lag == RATE else f"{function.name()}[k-{lag}]"
        found = known[lag] = fd.Function(function.function_space(), name=name)
        found.stands_for = function, lag
    return found


def placeholders_in(thing: Symbolic) -> list[fd.Function]:
    """Oldest first. Each has the attribute ``stands_for``: a Function and a lag."""
    return sorted((f for f in inputs(thing) if hasattr(f, "stands_for")), key=lambda f: f.count())


def marks_in(thing: Symbolic) -> list[Variable]:
    """What ``Dt`` has returned for expressions other than the parts of one Function."""
    variables = (node for node in nodes(thing) if isinstance(node, Variable))
    return list(dict.fromkeys(v for v in variables if isinstance(v.label(), _UnderDt)))


def has_rate(thing: Symbolic) -> bool:
    return bool(placeholders_in(thing) or marks_in(thing))


def Dt(expression: Expr) -> Expr:
    """The time derivative of the state, a control, or an expression in them.

    ``Dt(g(y))`` is the scheme's difference of ``g``, which conserves ``g``. ``Dt(u)`` is for the
    cost and the constraints, and is zero in the first step.
    """
    if not isinstance(expression, Expr) or has_operator(expression) or has_argument(expression):
        raise ProblemError(
            "Dt takes the state, a control or an expression in them, as in Dt(y + y**3) * v * dx; "
            "test functions, measures and interpolate(...) stand outside it"
        )
    if has_rate(expression):
        raise ProblemError(
            "Dt(Dt(y)) is not supported; write a first-order system, with a mixed state (y, Dt(y))"
        )
    function, *others = inputs(expression) or [None]
    if others or not isinstance(function, fd.Function) or not is_affine(expression, [function]):
        return Variable(expression, _UnderDt())
    rate = placeholder(function, RATE)
    return rate if expression is function else slope(expression, function, rate)
