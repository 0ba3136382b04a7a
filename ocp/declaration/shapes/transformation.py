"""A problem with a ``Shape`` as an ordinary problem on the fixed mesh."""

from __future__ import annotations

from dataclasses import fields, replace
from functools import partial, reduce
from operator import add
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.classes import Expr

from ... import upstream
from ...errors import ProblemError
from ..boundary import picks_own_nodes, value_of
from ..constraints import Bound, Bounds, Constraint, IntegralBounds, NormBound
from ..cost import mapped
from ..elements import is_nodal, lagrange_element_of
from ..expressions import depends, is_affine, is_number, is_real, mesh_of, number
from ..loads import split_loads, with_loads
from ..measures import resolve_form
from ..statement import Shaped, Statement
from .moving import MovingBounds, MovingNormBound
from .pullback import Pullback
from .shape import Shape


def pulled_back(problem: Statement) -> dict[str, Any]:
    """The parts of ``problem`` that change, and ``shaped``. Without a Shape there are none."""
    shapes = [control for control in problem.controls if isinstance(control, Shape)]
    if not shapes:
        return {}
    shape = shapes[0]
    if shapes[1:] or any(mesh_of(control) is not problem.mesh for control in problem.controls):
        raise ProblemError(
            "control: there can be one Shape, and it and all other controls are on the state's mesh"
        )
    if problem.sparsity:
        raise ProblemError("cost: L1 is not supported with a Shape, since its weights would move")
    pull = Pullback(shape)
    weight = fd.Function(fd.FunctionSpace(problem.mesh, "DG", 0), name="quality").assign(1)
    size = fd.Constant(1.0)
    quality = pull.distortion(weight, size)
    parts = {f.name: getattr(problem, f.name) for f in fields(Statement)}
    if problem.time is not None and not problem.is_steady(shape):
        parts["steady"] = (*problem.steady, shape)
    declared = Statement(**parts)
    constraints = [_constraint(pull, problem, constraint) for constraint in problem.constraints]
    equation, loads = split_loads(problem.pde)
    changes = {
        "shaped": Shaped(shape, declared, weight, size, quality),
        "pde": with_loads(pull.form(equation), loads),
        "cost": mapped(problem.cost, pull.form) + quality,
        "bcs": tuple(_condition(pull, bc) for bc in problem.bcs),
        "steady": declared.steady,
        "constraints": (*constraints, *shape.held),
    }
    if problem.final_cost is not None:
        changes["final_cost"] = mapped(problem.final_cost, pull.form)
    if isinstance(problem.initial, Expr):
        changes["initial"] = _interpolated(pull, problem.initial, problem.state, "initial")
        if depends(changes["initial"], [shape]) and not is_affine(changes["initial"], [shape]):
            raise ProblemError(
                "initial must be linear in the coordinates if they move with a Shape; or "
                "interpolate it into a Function, which then moves with the mesh"
            )
    return changes


def _interpolated(pull: Pullback, value: Expr, target: Any, argument: str) -> Expr:
    """A value that is interpolated into the space of ``target``, on the moved mesh."""
    space = target.function_space()
    if all(is_nodal(part) or not part.value_shape for part in space):
        return pull.expression(value)
    components = [value[i] for i in np.ndindex(value.ufl_shape)]
    if isinstance(value, fd.Function) and value.function_space() == space:
        return value
    if all(is_number(c) and not depends(c, [pull.d]) and number(c) == 0 for c in components):
        return value
    raise ProblemError(
        f"{argument}: with a Shape, a value in {space.ufl_element()} must be zero, or a Function "
        "in that space, which then moves with the mesh"
    )


def _condition(pull: Pullback, bc: fd.DirichletBC) -> fd.DirichletBC:
    """The user's own object if its value does not move, so that ``set_value`` reaches it."""
    value = value_of(bc)
    pulled = _interpolated(pull, value, bc, "bcs")
    if pulled is value:
        return bc
    if picks_own_nodes(bc):
        raise ProblemError(
            "bcs: with a Shape, the value of a subclass of DirichletBC cannot hold coordinates; "
            "interpolate it into a Function, which then moves with the mesh"
        )
    return fd.DirichletBC(bc.function_space(), pulled, bc.sub_domain)


def _constraint(pull: Pullback, problem: Statement, constraint: Constraint) -> Constraint:
    if isinstance(constraint, IntegralBounds):
        resolved = mapped(constraint.form, partial(resolve_form, argument=str(constraint)))
        return replace(constraint, form=mapped(resolved, pull.form))
    if isinstance(constraint, NormBound):
        return _norm_bound(pull, problem, constraint)
    return _bounds(pull, problem, constraint)


def _side(pull: Pullback, bound: Bound) -> Bound:
    return pull.expression(bound) if isinstance(bound, Expr) else bound


def _norm_bound(pull: Pullback, problem: Statement, bound: NormBound) -> NormBound:
    expression = pull.expression(bound.expression)
    upper = _side(pull, bound.upper)
    if upper is not bound.upper:
        expression = expression / upper
        upper = 1.0
    if expression is bound.expression:
        return bound
    where = _where(problem, bound, bound.expression)
    return MovingNormBound(expression, upper, where, str(bound))


def _bounds(pull: Pullback, problem: Statement, bounds: Bounds) -> Bounds:
    """A side that moves goes into the bounded expression."""
    function = bounds.function
    if found := problem.bounded(bounds):
        function = _as_expression(*found)
    pulled = pull.expression(function)
    sides = {name: getattr(bounds, name) for name in ("lower", "upper")}
    moving = [side for side in sides.values() if _side(pull, side) is not side]
    if moving:
        if function.ufl_shape or any(s is not None and s is not moving[0] for s in sides.values()):
            raise ProblemError(
                f"{bounds}: a bound that holds coordinates moves with the Shape; give it a Bounds "
                "of its own, with one side and on one component"
            )
        pulled = pulled - _side(pull, moving[0])
        sides = {name: None if side is None else 0.0 for name, side in sides.items()}
    if pulled is function:
        return bounds
    element = lagrange_element_of(function)
    where = _where(problem, bounds, function)
    return MovingBounds(pulled, sides["lower"], sides["upper"], where, str(bounds), element)


def _as_expression(root: fd.Function, path: tuple[int, ...]) -> Expr:
    """``root.sub(i).sub(j)`` in a form that UFL can differentiate."""
    expression = root
    for depth, index in enumerate(path):
        if len(root.subfunctions) > 1 and not depth:
            expression = ufl.split(root)[index]
        else:
            expression = expression[tuple(map(int, np.unravel_index(index, expression.ufl_shape)))]
    return expression


def _where(problem: Statement, constraint: Bounds | NormBound, expression: Expr) -> Any:
    """The constraint's measures, with the quadrature that it has on a mesh that does not move."""
    others = [u for u in problem.controls if not isinstance(u, Shape) and not is_real(u)]
    if constraint.where is None and depends(expression, others):
        raise ProblemError(f"{constraint} holds a control and moves with the Shape; give where=")
    degree = 2 * int(np.max(estimate_total_polynomial_degree(expand_derivatives(expression))))
    measures = upstream.measures_in(ufl.dx if constraint.where is None else constraint.where)
    nodal = isinstance(constraint, Bounds) and lagrange_element_of(expression)
    if not nodal and any(m.metadata().get("quadrature_rule") == "KMV" for m in measures):
        raise ProblemError(
            f"{constraint}: lumped(...) takes means over the cells at a vertex, which a Shape "
            "would change; use a plain measure"
        )
    return reduce(
        add, (m if "quadrature_degree" in m.metadata() else m(degree=degree) for m in measures)
    )
