"""Checks on a declaration that need no assembly."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.classes import Expr
from ufl.domain import extract_domains

from .. import upstream
from ..errors import ProblemError
from .boundary import value_of
from .constraints import Bounds, Constraint, IntegralBounds, NormBound
from .cost import Cost
from .data import shares_values
from .elements import degree_of, field_space, is_nodal
from .expressions import (
    Symbolic,
    depends,
    direct_nodes,
    has_argument,
    has_operator,
    has_real_field,
    inputs,
    integrals_of,
    is_affine,
    is_lagrange,
    is_number,
    is_real,
    locate,
    mesh_of,
    nodes,
)
from .loads import Load, split_loads
from .measures import resolve_region
from .rates import has_rate
from .shapes.moving import Moving
from .shapes.shape import Shape
from .statement import Basis, Statement


def _has_shape(problem: Statement) -> bool:
    return any(isinstance(control, Shape) for control in problem.controls)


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
        if argument == "control" and has_real_field(space):
            raise ProblemError(
                "control: a Real space cannot be a field of a mixed control; make it a control of "
                "its own, as in control=[u, parameter]"
            )
        if len(set(space.mesh())) > 1:
            raise ProblemError(
                f"{argument}: a space over several meshes, as with a Submesh, is not supported; "
                "use one mesh for the state, and a control of its own for each other mesh"
            )
        if shares_values(function, mesh_of(state).coordinates):
            raise ProblemError(
                f"{argument}: the mesh's coordinates cannot be an unknown; to optimise the "
                "domain, make ocp.Shape(mesh) the control"
            )
        if MPI.Comm.Compare(function.comm, state.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ProblemError(
                f"control: the mesh of {function.name()} must have the state's communicator"
            )
    if any(shares_values(a, b) for a, b in combinations([state, *controls], 2)):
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
    for integral in form.integrals():
        arguments = [n for n in nodes(integral.integrand()) if isinstance(n, ufl.Argument)]
        if [argument.number() for argument in arguments] != [0]:
            raise ProblemError(
                "pde must have arity 1: each term needs the test function once, and the state "
                "Function in place of a TrialFunction"
            )
        if arguments[0].function_space() != state.function_space():
            raise ProblemError("pde: the test function must come from the state's function space")
    if any(load.cofunction.function_space() != state.function_space().dual() for load in loads):
        raise ProblemError("pde: each Cofunction must be in the dual of the state's function space")
    if not depends(form, [state]) and not has_rate(form):
        raise ProblemError(
            f"state: {state.name()} does not appear in pde; for a mixed state use split(state)"
        )
    return form, loads


def _meshes_in(expression: Expr) -> set[fd.MeshGeometry]:
    """Those on which it is evaluated. For ``interpolate(...)`` that is the target's."""
    found = set()
    for node in direct_nodes(expression):
        if isinstance(node, ufl.classes.BaseFormOperator):
            found |= set(node.ufl_function_space().mesh())
        elif isinstance(node, ufl.classes.Terminal):
            found |= {mesh for domain in extract_domains(node) for mesh in domain.meshes}
    return found


def _is_on_known_meshes(thing: Symbolic, problem: Statement, mesh: fd.MeshGeometry) -> bool:
    if isinstance(thing, Expr):
        return is_number(thing) or _meshes_in(thing) <= {mesh}
    known = set(map(mesh_of, problem.unknowns))
    for integral in integrals_of(thing):
        own = {integral.ufl_domain(), *integral.extra_domain_integral_type_map()}
        if not _meshes_in(integral.integrand()) <= own or not all(
            {part, upstream.parent_of_points(part)} & known for part in own
        ):
            return False
    return True


def _check_operators(thing: Symbolic, argument: str, problem: Statement) -> None:
    for node in nodes(thing):
        if not isinstance(node, ufl.classes.BaseFormOperator):
            continue
        if not isinstance(node, ufl.Interpolate):
            raise ProblemError(f"{argument}: an external operator is not supported; use UFL")
        (operand,) = node.ufl_operands
        varying = depends(operand, problem.variables)
        if has_argument(operand) or (
            varying and (has_operator(operand) or not is_affine(operand, problem.variables))
        ):
            raise ProblemError(
                f"{argument}: interpolate(...) may hold the state and the controls only linearly, "
                "and no test function or other interpolate(...); write the rest outside it"
            )


def check_terms(
    thing: Symbolic, argument: str, problem: Statement, mesh: fd.MeshGeometry | None = None
) -> None:
    """All of ``thing`` lives on the problem's meshes, and UFL can see the unknowns in it.

    An expression must live on ``mesh``, by default the state's.
    """
    if not _is_on_known_meshes(thing, problem, mesh or problem.mesh):
        raise ProblemError(
            f"{argument} uses another mesh than the one on which it is evaluated; build every "
            "Function, SpatialCoordinate and measure on one mesh, write interpolate(f, V) for a "
            "Function from another, or give the measure a Submesh's intersect_measures"
        )
    if not isinstance(thing, Expr):
        _check_operators(thing, argument, problem)
    for function in inputs(thing) - set(problem.unknowns):
        for unknown in problem.unknowns:
            if isinstance(function, fd.Function) and shares_values(function, unknown):
                name = unknown.name()
                raise ProblemError(
                    f"{argument} uses {name}.sub(i) or another Function that shares the values of "
                    f"{name}, which UFL cannot differentiate; write {name}, split({name})[i] "
                    f"or {name}[i]"
                )


def check_data(
    value: Symbolic, argument: str, problem: Statement, mesh: fd.MeshGeometry | None = None
) -> None:
    check_terms(value, argument, problem, mesh)
    if depends(value, problem.unknowns):
        raise ProblemError(f"{argument} must be data; it cannot hold the state or a control")


def _check_affine(constraint: Bounds | NormBound, name: str, problem: Statement) -> None:
    expression = problem.expression(constraint)
    check_terms(expression, name, problem, problem.mesh_for(constraint))
    placed = any(isinstance(n, ufl.classes.GeometricQuantity) for n in nodes(expression))
    if not depends(expression, problem.variables) and not (placed and _has_shape(problem)):
        raise ProblemError(f"{name} is not the state, a control or an expression in them")
    if has_operator(expression) or has_argument(expression) or expression.ufl_free_indices:
        raise ProblemError(f"{name} cannot hold interpolate(...), a test function or a free index")
    if not is_affine(expression, problem.variables):
        raise ProblemError(
            f"{name} must be linear in the state and the controls, apart from data that is added"
        )


def _check_functional(total: Cost, name: str, problem: Statement) -> None:
    check_terms(total, name, problem)
    for _, part in total.parts():
        if any(depends(term.expression, problem.variables) for term in part.functionals):
            raise ProblemError(
                f"{name}: a Functional's function or factor holds an unknown; for a parameter a, "
                "pass the integrals a * dx and 1 * dx(mesh), and use their ratio"
            )


def _check_constraint(constraint: Constraint, problem: Statement) -> None:
    name = f"constraints: {constraint}"
    mesh = problem.mesh if isinstance(constraint, IntegralBounds) else problem.mesh_for(constraint)
    for side in ("lower", "upper"):
        check_data(getattr(constraint, side, None), f"{name}: {side}", problem, mesh)
    if isinstance(constraint, IntegralBounds):
        _check_functional(total := problem.integral(constraint), name, problem)
        if not _has_shape(problem) and not depends(total, problem.variables):
            raise ProblemError(f"{name}: form holds neither the state nor a control")
        return
    resolve_region(mesh, constraint.where, f"{name}: where")
    if isinstance(constraint, Moving):
        return
    if not isinstance(constraint, Bounds):
        _check_affine(constraint, f"{name}: expression", problem)
    elif not problem.bounded(constraint):
        if constraint.function.ufl_shape and locate(constraint.function, problem.unknowns):
            raise ProblemError(
                f"{name}: the unknowns are not nodal values; use a CG or DG space, or bound one "
                "component at a time, as in Bounds(u[0], ...)"
            )
        _check_affine(constraint, f"{name}: function", problem)
    elif is_real((problem.bounded(constraint) or [None])[0]):
        sides = [side for side in (constraint.lower, constraint.upper) if isinstance(side, Expr)]
        if not all(is_number(side[i]) for side in sides for i in np.ndindex(side.ufl_shape)):
            raise ProblemError(
                f"{name}: a parameter's bounds cannot vary in space; use numbers, Constants or "
                "Real Functions"
            )


def _check_nonlinear(bc: fd.DirichletBC, problem: Statement) -> None:
    if problem.state_parameters:
        raise ProblemError(
            "bcs: a value that is not linear in the controls is not supported together with "
            "state_parameters; leave those out, or impose it weakly, in pde"
        )
    space = field_space(problem.state.function_space(), upstream.boundary_path(bc))
    derivatives = (n for n in nodes(value_of(bc)) if isinstance(n, ufl.classes.Derivative))
    if not is_nodal(space) or any(depends(node, problem.controls) for node in derivatives):
        raise ProblemError(
            "bcs: a value that is not linear in the controls cannot hold their derivatives, and "
            "needs a state whose unknowns are values at points; impose it weakly, in pde"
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
        if depends(value, [problem.state]):
            raise ProblemError("bcs: a boundary value cannot hold the state; impose it in pde")
        if not is_affine(value, problem.controls):
            _check_nonlinear(bc, problem)
        projected = upstream.is_projected(bc) and value is upstream.boundary_value(bc)
        if projected and depends(value, problem.controls):
            raise ProblemError(
                f"bcs: Firedrake cannot interpolate into {bc.function_space().ufl_element()}, so "
                "this value cannot hold a control; impose the condition weakly, in pde"
            )


def _check_loads(problem: Statement) -> None:
    for weight, cofunction in problem.loads:
        check_terms(weight, "pde", problem)
        if depends(weight, [problem.state, *problem.placeholders]):
            raise ProblemError("pde: a Cofunction's factor cannot hold the state; use an integral")
        if any(shares_values(cofunction, unknown) for unknown in problem.unknowns):
            raise ProblemError(
                "pde: a Cofunction shares its values with the state or a control, which UFL "
                "cannot differentiate; write the term as an integral"
            )


def _check_cost(problem: Statement) -> None:
    _check_functional(problem.objective, "cost", problem)
    varies = problem.sparsity or _has_shape(problem)
    if not varies and not depends(problem.objective, problem.variables):
        raise ProblemError("cost holds neither the state nor a control: nothing to minimise")
    for prior in problem.objective.priors:
        if not any(prior.control is control for control in problem.controls):
            raise ProblemError(
                f"cost: Matern is for whole controls, and {prior.control.name()} is not one"
            )
        if any(depends(part, [*problem.variables, *problem.holders]) for part in prior.data()):
            raise ProblemError(
                "cost: sigma, length and mean of Matern must be data, the same at all times and in "
                "all cases"
            )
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
    if problem.state_parameters and any(map(is_real, problem.state.function_space())):
        raise ProblemError(
            "state_parameters are not supported with a Real space in the state; leave them out"
        )
    _check_loads(problem)
    _check_cost(problem)
    check_boundary_values(problem)
    terms = [problem.equation, problem.objective, *map(value_of, problem.bcs)]
    terms += [problem.initial, *(load.weight for load in problem.loads)]
    for control in problem.controls:
        rates = [f for f in problem.placeholders if f.stands_for[0] is control]
        used = any(depends(term, [control, *rates]) for term in terms)
        if not used and not isinstance(control, Shape):
            raise ProblemError(
                f"control: {control.name()} appears nowhere in pde, bcs or cost; "
                "pass the Function that the forms use"
            )
    for constraint in problem.constraints:
        _check_constraint(constraint, problem)
    for argument in ("nullspace", "transpose_nullspace"):
        _check_basis(getattr(problem, argument), argument, problem)
