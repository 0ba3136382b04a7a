"""The user's own forward solver gives the optimum that a factorisation gives."""

from functools import cache

import numpy as np
import pytest
from firedrake import *
from helpers import routes, with_two_ranks

import ocp
from ocp.discrete.model import Model
from ocp.io.problem_file import ProblemFile
from ocp.linalg.direct import mumps
from ocp.linalg.options import Options
from ocp.linalg.time.stepping import Stepping

MUMPS = {"pc_type": "cholesky"}
MULTIGRID = {"ksp_type": "gmres", "pc_type": "mg", "snes_rtol": 1e-9}
COARSE = {"state solver with a coarse level"}


@cache
def square():
    patches = {"overlap_type": (DistributedMeshOverlapType.VERTEX, 1)}
    base = UnitSquareMesh(4, 4, distribution_parameters=patches)
    return MeshHierarchy(base, 1, distribution_parameters=patches)[-1]


def scalar(options, bounds=None, cubic=False, unsteady=False, lifted=False, mesh=None):
    """Advection makes the transpose another operator."""
    V, t = FunctionSpace(mesh or square(), "CG", 1), Constant(0.0)
    y, u, v, x = Function(V), Function(V), TestFunction(V), SpatialCoordinate(V.mesh())
    pde = inner(grad(y), grad(v)) + (3 * y.dx(0) - u) * v
    pde += (y**3 * v if cubic else 0) + (ocp.Dt(y) * v if unsteady else 0)
    return ocp.Problem(
        y,
        u,
        pde * dx,
        ((y - x[0]) ** 2 + Constant(1e-2) * u**2) * dx,
        DirichletBC(V, u if lifted else 0, 1),
        bounds(y, u) if bounds else ocp.Bounds(u, -1, 3),
        time=ocp.Time(t, 1.0, 3, order=2) if unsteady else None,
        state_parameters=options,
    )


def stokes(options, unsteady=False):
    """The bundled cavity, whose pressure is known up to a constant."""
    given = ProblemFile("stokes").problem(square(), {})
    pde, velocity = given.pde, split(given.pde.arguments()[0])[0]
    if unsteady:
        pde += inner(split(ocp.Dt(given.state))[0], velocity) * dx
    return ocp.Problem(
        *(given.state, given.control, pde, given.cost, given.bcs, given.constraints),
        nullspace=given.nullspace,
        time=ocp.Time(Constant(0.0), 1.0, 2) if unsteady else None,
        state_parameters=options,
    )


def vector(options, space, energy):
    V, U = space(square()), VectorFunctionSpace(square(), "DG", 0)
    y, u, v = Function(V), Function(U), TestFunction(V)
    misfit = y - SpatialCoordinate(square())
    return ocp.Problem(
        y,
        u,
        (energy(y, v) - inner(u, v)) * dx,
        (inner(misfit, misfit) + Constant(0.1) * inner(u, u)) * dx,
        DirichletBC(V, 0, 1),
        ocp.Bounds(u, -0.5, 0.5),
        state_parameters=options,
    )


def elasticity(options):
    return vector(
        options,
        lambda mesh: VectorFunctionSpace(mesh, "CG", 1),
        lambda y, v: inner(sym(grad(y)), sym(grad(v))) + div(y) * div(v),
    )


def eddy_currents(options):
    return vector(
        options,
        lambda mesh: FunctionSpace(mesh, "N1curl", 1),
        lambda y, v: curl(y) * curl(v) + inner(y, v),
    )


def fieldsplit():
    return ProblemFile("channel").module.STATE_PARAMETERS


def patches():
    star = {"pc_type": "python", "pc_python_type": "firedrake.ASMStarPC"}
    return {"ksp_type": "cg", "pc_type": "mg", "mg_levels": star}


CASES = {  # the problem, its options, and its last route
    "fieldsplit": (stokes, fieldsplit, COARSE),
    "fieldsplit in time": (lambda o: stokes(o, True), fieldsplit, {"reduced CG"}),
    "patches": (eddy_currents, patches, {"state solver"}),
    "GAMG": (elasticity, lambda: {"ksp_type": "cg", "pc_type": "gamg"}, COARSE),
    "one cycle": (scalar, lambda: {"ksp_type": "preonly", "pc_type": "mg"}, COARSE),
    "matrix-free": (scalar, lambda: {"mat_type": "matfree", "pc_type": "jacobi"}, COARSE),
    "nonlinear": (lambda o: scalar(o, cubic=True), MULTIGRID.copy, COARSE),
    "boundary values": (lambda o: scalar(o, lifted=True), MULTIGRID.copy, COARSE),
    "nonlinear in time": (
        lambda o: scalar(o, cubic=True, unsteady=True),
        MULTIGRID.copy,
        {"reduced CG"},
    ),
}


@pytest.mark.filterwarnings("error:state_parameters")
@pytest.mark.parametrize("case", with_two_ranks(CASES, "fieldsplit", "nonlinear in time"))
def test_nothing_of_the_fine_mesh_is_factorised(case, monkeypatch):
    make, options, route = CASES[case]
    best = ocp.solve(make(None), ocp.SemismoothNewton(solver_parameters=MUMPS)).objective
    sizes, set_up, problem = [], mumps.set_up, make(options())

    def watched(*arguments):
        pc = set_up(*arguments)
        if pc.getType() in ("lu", "cholesky"):
            sizes.append(pc.getOperators()[0].getSize()[0])
        return pc

    monkeypatch.setattr(mumps, "set_up", watched)
    result = ocp.solve(problem, ocp.SemismoothNewton(nested=False))
    assert result.objective == pytest.approx(best, rel=1e-8) and routes(result) == route
    # A coarse level has a state, an adjoint and controls, each of a quarter of the size.
    assert max(sizes, default=0) < sum(f.function_space().dim() for f in problem.unknowns)


BOUNDS = {
    "state": (ocp.MoreauYosida, lambda y, u: [ocp.Bounds(y, upper=0.4), ocp.Bounds(u, upper=3)]),
    "barrier": (ocp.SmoothedBarrier, lambda y, u: [ocp.Bounds(y, upper=0.4)]),
    "norm": (ocp.MoreauYosida, lambda y, u: [ocp.NormBound(grad(y), 0.8)]),
    "integral": (ocp.InteriorPoint, lambda y, u: [ocp.IntegralBounds(y * dx, upper=0.3)]),
    "descent": (ocp.Descent, lambda y, u: [ocp.Bounds(u, -1, 3)]),
}


@pytest.mark.parametrize("kind", BOUNDS)
def test_every_method_and_constraint(kind):
    method, bounds = BOUNDS[kind]
    own, plain = (ocp.solve(scalar(o, bounds), method()) for o in ({"pc_type": "sor"}, None))
    assert own.objective == pytest.approx(plain.objective, rel=1e-5)
    assert not any("mumps" in route for route in routes(own))


@pytest.mark.mpi
def test_a_rank_may_own_no_cell():
    counts = np.array([32] + [0] * (COMM_WORLD.size - 1), PETSc.IntType)
    partition = counts, np.arange(32, dtype=PETSc.IntType)
    given = {"partition": (None, None) if COMM_WORLD.rank else partition}
    mesh = UnitSquareMesh(4, 4, distribution_parameters=given)
    own, plain = (ocp.solve(scalar(o, mesh=mesh)) for o in ({"pc_type": "jacobi"}, None))
    assert own.objective == pytest.approx(plain.objective, rel=1e-8)


@pytest.mark.parametrize(
    "options, named",
    [
        ({"pc_type": "multigrid"}, "'pc_type': 'multigrid'"),
        ({"pc_type": "python", "pc_python_type": "nowhere.PC"}, "'pc_python_type'"),
        ({"pc_type": "mg", "mg_levels_pc_type": "seidel"}, "'mg_levels_pc_type'"),
        ({"mat_type": "sparse"}, "'mat_type'"),
    ],
    ids=str,
)
def test_a_wrong_option_is_named(options, named):
    with pytest.raises(ocp.ProblemError, match=f"state_parameters: {named}"):
        ocp.solve(scalar(options))


def test_an_unused_option_is_named():
    with pytest.warns(UserWarning, match="has not used pc_sor_omga"):
        ocp.solve(scalar({"pc_type": "sor", "pc_sor_omga": 1.2}))


def test_a_solver_that_fails_is_named():
    with pytest.raises(ocp.ProblemError, match="state_parameters fails with DIVERGED"):
        ocp.solve(scalar({"pc_type": "none", "ksp_type": "richardson"}))


@pytest.mark.parametrize("kind", ["gamg", "jacobi"])
def test_options_for_a_step_give_the_optimum(kind):
    options = {"ksp_type": "cg", "step_ksp_type": "bcgs", "step_pc_type": kind}
    own, plain = (
        ocp.solve(scalar(None, unsteady=True), ocp.SemismoothNewton(solver_parameters=parameters))
        for parameters in (options, MUMPS)
    )
    assert own.objective == pytest.approx(plain.objective, rel=1e-8)
    assert routes(own) == {"reduced CG"}


@pytest.mark.mpi
def test_factors_beyond_the_budget_are_made_anew(monkeypatch):
    (model := Model(scalar(None, cubic=True, unsteady=True))).refresh()
    model.linearise(model.ranks.random(model.layout.size))
    A, keep, free = model.blocks().A, ~model.structure.dirichlet, iter([10, 9, 4])
    monkeypatch.setattr(Stepping, "_free_memory", lambda _: next(free))
    inverse, x = (
        Stepping(A, model.structure, Options({}, "ocp_")),
        model.ranks.random(keep.size) * keep,
    )
    assert inverse.forward(A @ x) == pytest.approx(x)
    assert inverse.backward(A.mult_transpose(x)) == pytest.approx(x)
    assert len(inverse._kept) == len(inverse._latest) == 1
