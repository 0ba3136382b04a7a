"""The iterative routes for time-dependent problems, against the factorisation of all steps."""

from functools import cache

import numpy as np
import pytest
from firedrake import *
from helpers import own_rows, routes

import ocp
from ocp.discrete.model import Model
from ocp.discrete.stacked import marching
from ocp.io.problem_file import ProblemFile
from ocp.linalg.algebra.matrices import Diagonal, Sparse
from ocp.linalg.algebra.vectors import Ranks
from ocp.linalg.kkt.band_relaxation import BandRelaxation
from ocp.linalg.system import NewtonSystem
from ocp.linalg.time import cycle
from ocp.linalg.time.matrices import Stepwise
from ocp.solvers.core.state_equation import StateEquation

MULTIGRID, CG, MUMPS = {"pc_type": "mg"}, {"ksp_type": "cg"}, {"pc_type": "cholesky"}


@cache
def hierarchy():
    return MeshHierarchy(UnitSquareMesh(8, 8), 2)


def solved(name, mesh, steps, parameters, nested=False):
    method = ocp.SemismoothNewton if name == "heat" else ocp.MoreauYosida
    problem = ProblemFile(name).problem(mesh, {"steps": steps})
    return ocp.solve(problem, method(solver_parameters=parameters, nested=nested))


@pytest.mark.parametrize(
    "name, parameters, route",
    [
        pytest.param("heat", MULTIGRID, "multigrid in space", marks=pytest.mark.mpi),
        pytest.param("heat", CG, "reduced CG", marks=pytest.mark.mpi),
        ("heat_state", MULTIGRID, "multigrid in space"),
    ],
)
def test_route_finds_clarabels_optimum(name, parameters, route):
    result = solved(name, hierarchy()[1], 8, parameters)
    best = {"heat": 0.178228948985, "heat_state": 0.183419011179}[name]
    assert result.objective == pytest.approx(best, rel=1e-6) and routes(result) == {route}


def test_steps_depend_on_neither_mesh_nor_time_step():
    sizes = [(hierarchy()[1], 16), (hierarchy()[1], 128), (hierarchy()[2], 32)]
    results = [solved("heat", mesh, steps, None, nested=True) for mesh, steps in sizes]
    assert all(routes(result) == {"multigrid in space"} for result in results)
    counts = [result.iterations for result in results]
    assert max(counts) <= min(counts) + 2 <= 6
    assert max(row["krylov"] for result in results for row in own_rows(result)) <= 20
    first = results[2].history[0]
    assert first["level"] == 0 and first["unknowns"] == 3 * 81 * 8  # coarser in time too


def test_multigrid_serves_bdf2_too():
    first, second = (
        ocp.solve(
            ProblemFile("heat").problem(hierarchy()[0], {"steps": 8, "order": 2}),
            ocp.SemismoothNewton(solver_parameters=parameters),
        )
        for parameters in (MULTIGRID, MUMPS)
    )
    assert routes(first) == {"multigrid in space"}
    assert first.objective == pytest.approx(second.objective, rel=1e-9)


@pytest.mark.mpi
def test_few_controls_spare_the_factorisation_of_all_steps():
    default, direct = (
        ocp.solve(
            ProblemFile("amplitude").problem(hierarchy()[1], {"steps": 12}),
            ocp.SemismoothNewton(solver_parameters=parameters),
        )
        for parameters in (None, MUMPS)
    )
    assert routes(default) == {"dense reduced Hessian"}
    assert default.objective == pytest.approx(direct.objective, rel=1e-9)


def test_a_factorisation_takes_over_from_conjugate_gradients():
    result = solved("heat", hierarchy()[0], 4, CG | {"ksp_max_it": 1})
    assert routes(result) == {"mumps (fallback)"}
    assert result.objective == pytest.approx(solved("heat", hierarchy()[0], 4, MUMPS).objective)


@pytest.mark.mpi
def test_band_relaxation_in_space_and_time_saves_newton_steps(monkeypatch):
    mesh = MeshHierarchy(UnitSquareMesh(12, 12), 2)[-1]
    settled = solved("heat_state", mesh, 16, None, nested=True)
    monkeypatch.setattr(BandRelaxation, "suits", lambda *_: False)
    plain = solved("heat_state", mesh, 16, None, nested=True)
    assert routes(settled) == {"multigrid in space"} and settled.iterations < plain.iterations
    assert settled.objective == pytest.approx(plain.objective, rel=1e-6)


def changing_problem(mesh):
    """Consistent masses, a coefficient that changes in time, a final cost and both bounds."""
    V, t, (x1, x2) = FunctionSpace(mesh, "CG", 1), Constant(0.0), SpatialCoordinate(mesh)
    y, u, v = Function(V), Function(V), TestFunction(V)
    return ocp.Problem(
        state=y,
        control=u,
        pde=(ocp.Dt(y) - u) * v * dx + (1 + t * x1) * inner(grad(y), grad(v)) * dx,
        cost=(y - t * (x1 - x2)) ** 2 * dx + 1e-3 * u**2 * dx,
        final_cost=0.1 * y**2 * dx,
        bcs=DirichletBC(V, 0, "on_boundary"),
        constraints=[ocp.Bounds(u, lower=-4), ocp.Bounds(y, upper=0.08)],
        time=ocp.Time(t, end=1.0, steps=6),
    )


@pytest.mark.mpi
def test_multigrid_forms_no_matrix_of_all_steps_but_the_coarsest(monkeypatch):
    mesh, formed = hierarchy()[1], []
    direct = ocp.solve(changing_problem(mesh), ocp.MoreauYosida(solver_parameters=MUMPS))
    form = Stepwise.mat.func
    monkeypatch.setattr(Stepwise.mat, "func", lambda M: formed.append(M.shape[0]) or form(M))
    method = ocp.MoreauYosida(solver_parameters=MULTIGRID, nested=False)
    result = ocp.solve(changing_problem(mesh), method)
    assert routes(result) == {"multigrid in space"} and max(formed) <= 6 * cycle.COARSEST
    assert result.objective == pytest.approx(direct.objective, rel=1e-6)


@pytest.mark.mpi
def test_multigrid_serves_a_stiff_penalty_where_the_control_is_held():
    mesh, steps, gamma = hierarchy()[2], 4, 5e4
    model = Model(ProblemFile("heat").problem(mesh, {"steps": steps}))
    model.refresh()
    ranks, layout, blocks = model.ranks, model.layout, model.blocks()
    x1, x2 = mesh.coordinates.dat.data_ro.repeat(steps, axis=0).T
    stiff = Diagonal(ranks, gamma * model.box.mass * (np.hypot(x1 - 15 / 32, x2 - 0.5) < 0.01))
    free, rhs, found = x1 > 0.49, layout.join(y=model.box.mass), []
    for parameters in (MUMPS, MULTIGRID):
        system = NewtonSystem(model.structure, parameters, None)
        system.factor(blocks, free, stiff)
        found.append(system.solve(rhs, 1e-6)[layout.u])
    assert system.name == "multigrid in space" and system.iterations <= 20
    assert ranks.norm(found[1] - found[0]) <= 1e-4 * ranks.norm(found[0])


def carried(mesh, viscosity, role):
    """A substance in a vortex. The control is its source, or its initial value."""
    V, (x1, x2) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    y, u, v = Function(V), Function(V), TestFunction(V)
    wind = as_vector([sin(pi * x1) * cos(pi * x2), -cos(pi * x1) * sin(pi * x2)])
    pde = (ocp.Dt(y) + dot(wind, grad(y))) * v + Constant(viscosity) * inner(grad(y), grad(v))
    misfit, effort = (y - 3 * x1 * x2 + 0.5) ** 2 * dx, Constant(1e-2) * u**2 * dx
    arguments = {
        "source": {"cost": misfit + effort},
        "start": {"cost": misfit + effort, "initial": u, "steady": u},
        "start, seen late": {"cost": effort, "final_cost": misfit, "initial": u, "steady": u},
    }[role]
    return ocp.Problem(
        y,
        u,
        (pde - u * v if role == "source" else pde) * dx(degree=3),
        constraints=ocp.Bounds(u, 0, 1),
        time=ocp.Time(Constant(0.0), end=1.0, steps=8),
        **arguments,
    )


@pytest.mark.mpi
@pytest.mark.parametrize("role, viscosity", [("source", 1e-3), ("start", 2e-2)])
def test_multigrid_serves_advection_and_an_initial_control(role, viscosity):
    found, direct = (
        ocp.solve(
            carried(hierarchy()[1], viscosity, role),
            ocp.SemismoothNewton(solver_parameters=parameters, nested=False),
        )
        for parameters in (MULTIGRID, MUMPS)
    )
    assert routes(found) == {"multigrid in space"}
    assert {row["method"] for row in found.history} == {"SemismoothNewton"}
    assert found.objective == pytest.approx(direct.objective, rel=1e-9)


def test_an_initial_control_that_the_cost_sees_late_is_left_to_the_reduced_space():
    problem = carried(hierarchy()[2], 2e-2, "start, seen late")
    result = ocp.solve(problem, ocp.SemismoothNewton(nested=False))
    assert routes(result) <= {"reduced CG", "dense reduced Hessian", "time stepping"}


@pytest.mark.mpi
def test_upwinding_leaves_no_positive_coupling_and_keeps_the_sums():
    V = FunctionSpace(hierarchy()[1], "CG", 1)
    y, v = TrialFunction(V), TestFunction(V)
    form = (y.dx(0) * v - y * v.dx(0) + Constant(1e-3) * inner(grad(y), grad(v))) * dx
    K = Sparse(ranks := Ranks(V.comm), assemble(form).petscmat)
    upwind, ones = cycle.upwinded(K), np.ones(K.shape[0])
    assert ranks.max((abs(K) + K) @ ones - 2 * K.diagonal()) > 1e-2
    assert ranks.max((abs(upwind) + upwind) @ ones - 2 * upwind.diagonal()) < 1e-12
    assert ranks.norm((upwind - K) @ ones) + ranks.norm((upwind - K).T @ ones) < 1e-12


@pytest.mark.mpi
def test_a_nonlinear_state_is_found_without_the_factors_of_all_steps(monkeypatch):
    mesh, t = hierarchy()[0], Constant(0.0)
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V), Function(V).assign(200), TestFunction(V)
    problem = ocp.Problem(
        state=y,
        control=u,
        pde=(ocp.Dt(y) + y**3 - u) * v * dx + inner(grad(y), grad(v)) * dx,
        cost=(y**2 + u**2) * dx,
        bcs=DirichletBC(V, t, "on_boundary"),
        time=ocp.Time(t, end=1.0, steps=5, order=2),
    )
    (model := Model(problem)).refresh()
    monkeypatch.delattr(StateEquation, "factor")
    equation = StateEquation(model, NewtonSystem(model.structure, None, None))
    z = equation.solve(start := model.read())
    assert equation.norm(model.equation(z)) < 1e-11 * equation.norm(model.equation(start))


def test_conjugate_gradients_serve_the_descent_under_a_stiff_penalty():
    """Few controls must keep a temperature down, so the first residual of each solve is huge."""

    def cooled(parameters):
        mesh = hierarchy()[1]
        V, (x1, x2) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        y, u, v = Function(V), Function(V), TestFunction(V)
        heating = Function(V).interpolate(2 + 0.3 * sin(5 * x1 - 3 * x2))
        problem = ocp.Problem(
            y,
            u,
            ((ocp.Dt(y) - heating) * v + inner(grad(y), grad(v))) * dx + 10 * (y - u) * v * ds(1),
            (y - 1) ** 2 * dx + 0.01 * u**2 * ds(1),
            constraints=[ocp.Bounds(u, -0.5, 0.5), ocp.Bounds(y, upper=0.8)],
            time=ocp.Time(Constant(0), 1.0, 16),
        )
        return ocp.solve(problem, ocp.Descent(nested=False, solver_parameters=parameters))

    exact, iterated = cooled(MUMPS), cooled(CG)
    assert iterated.objective == pytest.approx(exact.objective, rel=1e-7)
    assert iterated.iterations <= 1.5 * exact.iterations


@pytest.mark.mpi
def test_a_state_at_rest_is_marched_without_a_factorisation(monkeypatch):
    V = FunctionSpace(hierarchy()[0], "CG", 1)
    y, u, v, made = Function(V), Function(V), TestFunction(V), []
    pde = ((ocp.Dt(y) + y**3 - u) * v + inner(grad(y), grad(v))) * dx
    time = ocp.Time(Constant(0.0), end=1.0, steps=3)
    model = Model(ocp.Problem(y, u, pde, (y**2 + u**2) * dx, time=time))
    model.refresh()
    make = marching.step_solver
    monkeypatch.setattr(marching, "step_solver", lambda *given: made.append(1) or make(*given))
    z, solved = model.state_guess(model.layout.join())
    assert solved and not z.any() and not made
    z, solved = model.state_guess(model.layout.join(u=1.0))
    assert solved and made and model.equation(z) == pytest.approx(0, abs=1e-12)
