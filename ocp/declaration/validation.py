"""Checks on a declaration that need no assembly."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import firedrake as fd
import ufl
from ufl.algorithms import extract_arguments

from ..errors import ProblemError
from .constraints import Bounds, IntegralBounds, NormBound
from .expressions import depends, inputs, is_affine, is_lagrange, is_real, locate, mesh_of, nodes
from .measures import resolve_form, resolve_region

if TYPE_CHECKING:
    from .problem import Problem


def check_unknowns(state: Any, controls: Sequence[Any]) -> None:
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
        if any(map(is_real, function.subfunctions)) and (argument == "state" or len(space) > 1):
            raise ProblemError(
                f"{argument}: a Real space can only be a control of its own; "
                "to fix a mean value of the state use nullspace"
            )
        if mesh_of(function) is not mesh_of(state):
            raise ProblemError(
                f"control: {function.name()} is on another mesh than the state; use one mesh, "
                "and ds(i) or dx(i) to act on a part of it"
            )
    if len({state, *controls}) <= len(controls):
        raise ProblemError("control: each control must differ from the state and from the others")


def split_loads(pde: Any) -> tuple[Any, list[Any]]:
    """The integrals of an equation, and its Cofunction terms."""
    if not isinstance(pde, ufl.FormSum):
        return pde, []
    terms = list(zip(pde.weights(), pde.components(), strict=True))
    form = sum((w * term for w, term in terms if not isinstance(term, fd.Cofunction)), 0)
    return form, [ufl.FormSum((term, w)) for w, term in terms if isinstance(term, fd.Cofunction)]


def check_equation(pde: Any, state: Any) -> None:
    if isinstance(pde, ufl.equation.Equation):
        raise ProblemError("pde must be the residual form F, not an equation: write a - L")
    form, _ = split_loads(pde)
    if not isinstance(form, ufl.Form) or form.empty():
        raise ProblemError(
            f"pde must be a UFL form with a test function, not {type(form).__name__}; "
            "is a measure missing?"
        )
    if any(isinstance(node, ufl.classes.BaseFormOperator) for node in nodes(form)):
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
    if not depends(form, [state]):
        raise ProblemError(
            f"state: {state.name()} does not appear in pde; for a mixed state use split(state)"
        )


def _check_terms(thing: Any, argument: str, problem: Problem) -> None:
    """All of ``thing`` lives on the problem's mesh, and UFL can see the unknowns in it."""
    meshes = {d for node in nodes(thing) if node._ufl_is_terminal_ for d in node.ufl_domains()}
    if isinstance(thing, ufl.Form):
        meshes |= {integral.ufl_domain() for integral in thing.integrals()}
    for mesh in (part for domain in meshes for part in domain.meshes):
        points = isinstance(mesh.topology, fd.mesh.VertexOnlyMeshTopology)
        if mesh is not problem.mesh and not (points and mesh._parent_mesh is problem.mesh):
            raise ProblemError(
                f"{argument} uses another mesh than the state's; build every Function, "
                "SpatialCoordinate and measure on that mesh, or interpolate data onto it first"
            )
    for function in inputs(thing):
        if (found := locate(function, problem.unknowns)) and found[1]:
            name = found[0].name()
            raise ProblemError(
                f"{argument} uses {name}.sub(i), which UFL cannot differentiate; "
                f"write split({name})[i] or {name}[i]"
            )


def _check_data(bound: Any, argument: str, problem: Problem) -> None:
    _check_terms(bound, argument, problem)
    if depends(bound, problem.unknowns):
        raise ProblemError(f"{argument} must be data; it cannot hold the state or a control")


def _check_constraint(constraint: Any, problem: Problem) -> None:
    name = f"constraints: {constraint}"
    for side in ("lower", "upper"):
        _check_data(getattr(constraint, side, None), f"{name}: {side}", problem)
    if isinstance(constraint, IntegralBounds):
        _check_terms(resolve_form(constraint.form, name), name, problem)
        if not depends(constraint.form, problem.unknowns):
            raise ProblemError(f"{name}: form holds neither the state nor a control")
        return
    resolve_region(problem.mesh, constraint.where, f"{name}: where")
    if isinstance(constraint, Bounds):
        if locate(constraint.function, problem.unknowns) is None:
            raise ProblemError(f"{name}: function is not the state, a control or a .sub(i) of one")
        if not is_lagrange(constraint.function.function_space()):
            raise ProblemError(f"{name}: the unknowns are not nodal values; use a CG or DG space")
    elif isinstance(constraint, NormBound):
        expression = constraint.expression
        _check_terms(expression, f"{name}: expression", problem)
        if (
            not depends(expression, [problem.state])
            or depends(expression, problem.controls)
            or not is_affine(expression, [problem.state])
        ):
            raise ProblemError(f"{name}: expression must be linear in the state, with no control")


def check_problem(problem: Problem) -> None:
    _check_terms(problem.equation, "pde", problem)
    _check_terms(problem.smooth_cost, "cost", problem)
    values = [bc._original_arg for bc in problem.bcs]
    for value in values:
        _check_terms(value, "bcs", problem)
        if depends(value, [problem.state]) or not is_affine(value, problem.controls):
            raise ProblemError("bcs: a boundary value must be data, or linear in the controls")
    for control in problem.controls:
        if not any(depends(x, [control]) for x in (problem.equation, problem.smooth_cost, *values)):
            raise ProblemError(
                f"control: {control.name()} appears nowhere in pde, bcs or cost; "
                "pass the Function that the forms use"
            )
    if not problem.sparsity and not depends(problem.smooth_cost, problem.unknowns):
        raise ProblemError("cost holds neither the state nor a control: nothing to minimise")
    for term in problem.sparsity:
        if locate(term.control, problem.controls) is None:
            raise ProblemError(f"cost: L1 is for controls, and {term.control.name()} is not one")
        space = term.control.function_space()
        if not is_lagrange(space) or space.ufl_element().degree() > 1:
            raise ProblemError("cost: L1 needs a control of degree 0 or 1, whose weights are > 0")
    for constraint in problem.constraints:
        _check_constraint(constraint, problem)
    bases = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis
    if problem.nullspace is not None and not isinstance(problem.nullspace, bases):
        raise ProblemError("nullspace must be a VectorSpaceBasis or a MixedVectorSpaceBasis")
