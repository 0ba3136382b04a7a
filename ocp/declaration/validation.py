"""Checks on a declaration that need no assembly."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_arguments
from ufl.classes import Expr
from ufl.domain import extract_domains

from .. import upstream
from ..errors import ProblemError
from .boundary import value_of
from .constraints import Bounds, Constraint, IntegralBounds
from .elements import degree_of, is_mixed
from .expressions import (
    Symbolic,
    depends,
    has_operator,
    inputs,
    is_affine,
    is_lagrange,
    is_number,
    is_real,
    locate,
    mesh_of,
    nodes,
)
from .loads import Load, split_loads
from .measures import resolve_form, resolve_region
from .statement import Basis, Statement
from .time import rates_in


def _shares_values(a: fd.Function | fd.Cofunction, b: fd.Function) -> bool:
    return not upstream.storage_of(a).isdisjoint(upstream.storage_of(b))


def check_unknowns(state: fd.Function, controls: Sequence[fd.Function]) -> None:
    if not controls:
        raise ProblemError("control: the list is empty; give at least one Function")
    for argument, function in [("state", state), *(("control", u) for u in controls)]:
        if not isinstance(function, fd.Function):
            hint = "; for a scalar parameter use Function(FunctionSpace(mesh, 'R', 0))"
            raise ProblemError(
                f"{argument} must be a Function, not {type(function).__name__}"
                + (hint if isinstance(function, fd.Constant) else "")
            )
        space = function.function_space()
        if space.component is not None:
            raise ProblemError(f"{argument} must be a whole Function, not a component of one")
        if any(map(is_real, function.subfunctions)) and (argument == "state" or is_mixed(space)):
            raise ProblemError(
                f"{argument}: a Real space can only be a control of its own; "
                "to fix a mean value of the state use nullspace"
            )
        if len(set(space.mesh())) > 1:
            raise ProblemError(
                f"{argument}: a space over several meshes, as with a Submesh, is not supported; "
                "use one mesh, and ds(i) or dx(i) to act on a part of it"
            )
        if _shares_values(function, mesh_of(state).coordinates):
            raise ProblemError(
                f"{argument}: the mesh's coordinates cannot be an unknown, since ocp takes no "
                "shape derivatives. Keep the mesh fixed, and write the forms on it in terms of "
                "a displacement"
            )
        if mesh_of(function) is not mesh_of(state):
            raise ProblemError(
                f"control: {function.name()} is on another mesh than the state; use one mesh, "
                "and ds(i) or dx(i) to act on a part of it"
            )
    if any(_shares_values(a, b) for a, b in combinations([state, *controls], 2)):
        raise ProblemError("control: each control must differ from the state and from the others")


def checked_equation(pde: ufl.BaseForm, state: fd.Function) -> tuple[ufl.Form, list[Load]]:
    """The integrals and the Cofunction terms of ``pde``."""
    if isinstance(pde, ufl.equation.Equation):
        raise ProblemError("pde must be the residual form F, not an equation: write a - L")
    form, loads = split_loads(pde)
    if not isinstance(form, ufl.Form) or form.empty():
        raise ProblemError(
            f"pde must be a UFL form with a test function, not {type(form).__name__}; "
            "is a measure missing?"
        )
    if has_operator(form):
        raise ProblemError("pde: interpolate(...) is not supported inside the equation")
    for integral in form.integrals():
        arguments = extract_arguments(integral.integrand())
        if [argument.number() for argument in arguments] != [0]:
            raise ProblemError(
                "pde must have arity 1: each term needs the test function once, and the state "
                "Function in place of a TrialFunction"
            )
        if arguments[0].function_space() != state.function_space():
            raise ProblemError("pde: the test function must come from the state's function space")
    if any(load.cofunction.function_space() != state.function_space().dual() for load in loads):
        raise ProblemError("pde: each Cofunction must be in the dual of the state's function space")
    if not depends(form, [state]) and not rates_in(form):
        raise ProblemError(
            f"state: {state.name()} does not appear in pde; for a mixed state use split(state)"
        )
    return form, loads


def check_terms(thing: Symbolic, argument: str, problem: Statement) -> None:
    """All of ``thing`` lives on the problem's mesh, and UFL can see the unknowns in it."""
    meshes = {
        d for n in nodes(thing) if isinstance(n, ufl.classes.Terminal) for d in extract_domains(n)
    }
    if isinstance(thing, ufl.Form):
        meshes |= {integral.ufl_domain() for integral in thing.integrals()}
    for mesh in (part for domain in meshes for part in domain.meshes):
        if problem.mesh not in (mesh, upstream.parent_of_points(mesh)):
            raise ProblemError(
                f"{argument} uses another mesh than the state's; build every Function, "
                "SpatialCoordinate and measure on that mesh, or interpolate data onto it first"
            )
    for function in inputs(thing) - set(problem.unknowns):
        for unknown in problem.unknowns:
            if isinstance(function, fd.Function) and _shares_values(function, unknown):
                name = unknown.name()
                raise ProblemError(
                    f"{argument} uses {name}.sub(i) or another Function that shares the values of "
                    f"{name}, which UFL cannot differentiate; write {name}, split({name})[i] "
                    f"or {name}[i]"
                )


def check_data(value: Symbolic, argument: str, problem: Statement) -> None:
    check_terms(value, argument, problem)
    if depends(value, problem.unknowns):
        raise ProblemError(f"{argument} must be data; it cannot hold the state or a control")


def _check_affine(expression: Expr, name: str, problem: Statement) -> None:
    check_terms(expression, name, problem)
    if not depends(expression, problem.unknowns):
        raise ProblemError(f"{name} is not the state, a control or an expression in them")
    if has_operator(expression) or extract_arguments(expression) or expression.ufl_free_indices:
        raise ProblemError(f"{name} cannot hold interpolate(...), a test function or a free index")
    if not is_affine(expression, problem.unknowns):
        raise ProblemError(
            f"{name} must be linear in the state and the controls, apart from data that is added"
        )


def _check_constraint(constraint: Constraint, problem: Statement) -> None:
    name = f"constraints: {constraint}"
    for side in ("lower", "upper"):
        check_data(getattr(constraint, side, None), f"{name}: {side}", problem)
    if isinstance(constraint, IntegralBounds):
        check_terms(resolve_form(constraint.form, name), name, problem)
        if not depends(constraint.form, problem.unknowns):
            raise ProblemError(f"{name}: form holds neither the state nor a control")
        return
    resolve_region(problem.mesh, constraint.where, f"{name}: where")
    if not isinstance(constraint, Bounds):
        _check_affine(constraint.expression, f"{name}: expression", problem)
    elif not problem.bounded(constraint):
        if constraint.function.ufl_shape and locate(constraint.function, problem.unknowns):
            raise ProblemError(
                f"{name}: the unknowns are not nodal values; use a CG or DG space, or bound one "
                "component at a time, as in Bounds(u[0], ...)"
            )
        _check_affine(constraint.function, f"{name}: function", problem)
    elif is_real((problem.bounded(constraint) or [None])[0]):
        sides = [side for side in (constraint.lower, constraint.upper) if isinstance(side, Expr)]
        if not all(is_number(side[i]) for side in sides for i in np.ndindex(side.ufl_shape)):
            raise ProblemError(
                f"{name}: a parameter's bounds cannot vary in space; use numbers, Constants or "
                "Real Functions"
            )


def check_boundary_values(problem: Statement) -> None:
    """They may change between solves, so each solve repeats this."""
    for bc in problem.bcs:
        value = value_of(bc)
        check_terms(value, "bcs", problem)
        if depends(value, problem.controls) and has_operator(value):
            raise ProblemError(
                "bcs: a control cannot be inside interpolate(...); give the expression itself"
            )
        if depends(value, [problem.state]) or not is_affine(value, problem.controls):
            raise ProblemError("bcs: a boundary value must be data, or linear in the controls")
        projected = upstream.is_projected(bc) and value is upstream.boundary_value(bc)
        if projected and depends(value, problem.controls):
            raise ProblemError(
                f"bcs: Firedrake cannot interpolate into {bc.function_space().ufl_element()}, so "
                "this value cannot hold a control; impose the condition weakly, in pde"
            )


def _check_loads(problem: Statement) -> None:
    for weight, cofunction in problem.loads:
        check_terms(weight, "pde", problem)
        if any(_shares_values(cofunction, unknown) for unknown in problem.unknowns):
            raise ProblemError(
                "pde: a Cofunction shares its values with the state or a control, which UFL "
                "cannot differentiate; write the term as an integral"
            )


def _check_cost(problem: Statement) -> None:
    check_terms(problem.smooth_cost, "cost", problem)
    costs = problem.smooth_cost, problem.final_cost
    if not problem.sparsity and not any(depends(cost, problem.unknowns) for cost in costs):
        raise ProblemError("cost holds neither the state nor a control: nothing to minimise")
    for term in problem.sparsity:
        check_data(term.weight, "cost: the weight of L1", problem)
        if locate(term.control, problem.controls) is None:
            raise ProblemError(f"cost: L1 is for controls, and {term.control.name()} is not one")
        space = term.control.function_space()
        if not is_lagrange(space) or degree_of(space.ufl_element()) > 1:
            raise ProblemError("cost: L1 needs a control of degree 0 or 1, whose weights are > 0")


def _check_basis(basis: Basis | None, argument: str, problem: Statement) -> None:
    if basis is None:
        return
    if not isinstance(basis, Basis):
        raise ProblemError(f"{argument} must be a VectorSpaceBasis or a MixedVectorSpaceBasis")
    space = problem.state.function_space()
    spaces = list(space) if isinstance(basis, fd.MixedVectorSpaceBasis) else [space]
    if len(spaces) != len(list(basis)) or any(
        vector.function_space() not in (own, own.dual())
        for part, own in zip(basis, spaces, strict=True)
        if isinstance(part, fd.VectorSpaceBasis)
        for vector in upstream.basis_vectors(part)[0]
    ):
        raise ProblemError(f"{argument}: the vectors must be in the state's function space")


def check_problem(problem: Statement) -> None:
    check_terms(problem.equation, "pde", problem)
    _check_loads(problem)
    _check_cost(problem)
    check_boundary_values(problem)
    terms = [problem.equation, problem.smooth_cost, *map(value_of, problem.bcs)]
    terms += [problem.initial, problem.final_cost, *(load.weight for load in problem.loads)]
    for control in problem.controls:
        if not any(depends(term, [control]) for term in terms):
            raise ProblemError(
                f"control: {control.name()} appears nowhere in pde, bcs or cost; "
                "pass the Function that the forms use"
            )
    for constraint in problem.constraints:
        _check_constraint(constraint, problem)
    for argument in ("nullspace", "transpose_nullspace"):
        _check_basis(getattr(problem, argument), argument, problem)
