import numpy as np
import pytest
from firedrake import *
from helpers import DIRECT, bundled, forward_cost, largest, poisson, routes, unit_square
from oracle import agrees, flat
from scipy.optimize import lsq_linear, minimize

import ocp
from ocp.checks import check


@pytest.mark.parametrize(
    "name, n",
    [
        ("subdomain", 16),
        ("robin", 16),
        ("advection", 12),
        ("elasticity", 4),
        ("stokes", 6),
        ("cube", 6),
        ("dirichlet", 12),
        ("neumann", 12),
        ("sparse", 12),
    ],
)
def test_linear_problem_files_agree_with_clarabel(name, n):
    agrees(bundled(name, n), rtol=1e-6, control=1e-2)


def test_parameters_and_point_observations_agree_with_least_squares():
    problem = bundled("parameters", 16)
    (points,) = (mesh for mesh in problem.cost.ufl_domains() if mesh is not problem.mesh)
    P, columns = FunctionSpace(points, "DG", 0), []
    for unit in np.eye(3):
        for amplitude, value in zip(problem.controls, unit, strict=True):
            amplitude.assign(value)
        solve(problem.pde == 0, problem.state, problem.bcs, solver_parameters=DIRECT)
        columns.append(flat(Function(P).interpolate(problem.state)))
    data = np.append(points.coordinates.dat.data_ro[:, 0] ** 2, np.zeros(3))
    best = lsq_linear(np.vstack([np.array(columns).T, 1e-3 * np.eye(3)]), data, (-5, 40), "bvls")
    result = ocp.solve(problem)
    assert [float(a) for a in result.control] == pytest.approx(best.x, rel=1e-6)
    assert result.objective == pytest.approx(best.cost, rel=1e-9)


def test_heaters_agree_with_slsqp():
    problem = bundled("heaters", 12)
    T, V = problem.state, problem.state.function_space()
    hot = flat(assemble(TestFunction(V) * dx(ocp.tags(problem.mesh)["electronics"]))) > 0

    def state(powers):
        for control, power in zip(problem.controls, powers, strict=True):
            control.assign(power)
        solve(problem.pde == 0, T, solver_parameters=DIRECT)
        return flat(T)

    base = state(np.zeros(3))
    response = np.array([state(100 * unit) - base for unit in np.eye(3)])

    def cost(p):
        T.dat.data[:] = base + p @ response
        for control, power in zip(problem.controls, 100 * p, strict=True):
            control.assign(power)
        return assemble(problem.cost) / 1e3

    limit = {"type": "ineq", "fun": lambda p: 345 - (base + p @ response)[hot]}
    best = minimize(
        cost, np.zeros(3), method="SLSQP", bounds=[(0, 0.8)] * 3, constraints=limit, tol=1e-13
    )
    result = ocp.solve(bundled("heaters", 12))
    assert result.objective == pytest.approx(1e3 * best.fun, rel=1e-6)
    assert flat(result.state)[hot].max() == pytest.approx(345, abs=1e-4)


@pytest.mark.parametrize("name", ["coefficient", "navier_stokes", "superconductor"])
def test_no_feasible_change_improves_a_nonlinear_optimum(name):
    problem = bundled(name, 8)
    problem = ocp.Problem(
        problem.state,
        problem.control,
        problem.pde,
        problem.cost,
        problem.bcs,
        problem.constraints[0],
        problem.nullspace,
    )
    result, u, bounds = ocp.solve(problem), problem.control, problem.constraints[0]
    rng = np.random.default_rng(0)
    for change in 1e-3 * rng.standard_normal((2, *u.dat.data.shape)):
        for sign in (1, -1):
            u.dat.data[:] = result.control.dat.data_ro + sign * change
            bounds.function.dat.data[:] = bounds.function.dat.data_ro.clip(
                bounds.lower, bounds.upper
            )
            assert forward_cost(problem) > result.objective
    assert check(problem, None)[1]


@pytest.mark.parametrize("order", [1, -1])
def test_overlapping_dirichlet_conditions_follow_their_order(order):
    problem = poisson(
        unit_square(8),
        bounds=lambda y, u: ocp.Bounds(u, upper=1.0),
        pde=lambda y, u, v: inner(grad(y), grad(v)) * dx,
        cost=lambda y, u, v: (y - 2) ** 2 * dx + 0.1 * (u - 0.3) ** 2 * ds(1),
        bcs=lambda y, u, v: [
            DirichletBC(y.function_space(), u, 1),
            DirichletBC(y.function_space(), 0.5, 3),
        ][::order],
    )
    corner = np.argmin(problem.mesh.coordinates.dat.data_ro.sum(axis=1))
    result = agrees(problem)
    assert flat(result.state)[corner] == (0.5 if order == 1 else flat(result.control)[corner])


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["dirichlet", "neumann"])
def test_a_rank_that_owns_no_control_node(kind):
    def objective(comm):
        mesh = MeshHierarchy(RectangleMesh(32, 4, 8.0, 1.0, comm=comm), 2)[-1]
        V = FunctionSpace(mesh, "CG", 1)
        y, u, v = Function(V), Function(V), TestFunction(V)
        pde = (inner(grad(y), grad(v)) + y * v) * dx
        problem = ocp.Problem(
            y,
            u,
            pde if kind == "dirichlet" else pde - u * v * ds(1),
            (y - SpatialCoordinate(mesh)[1]) ** 2 * dx + 1e-2 * u**2 * ds(1),
            DirichletBC(V, 2 * u, 1) if kind == "dirichlet" else None,
            ocp.Bounds(u, upper=0.8),
        )
        result = ocp.solve(problem)
        assert largest(u) == 0.8 and forward_cost(problem) == pytest.approx(
            result.objective, rel=1e-8
        )
        return result.objective, min(comm.allgather(np.count_nonzero(u.dat.data_ro)))

    (alone, _), (together, fewest) = objective(COMM_SELF), objective(COMM_WORLD)
    assert together == pytest.approx(alone, rel=1e-8) and (fewest == 0) == (COMM_WORLD.size > 1)


@pytest.mark.mpi
def test_parameter_vector_in_a_boundary_value_with_a_point_load():
    mesh = unit_square(8)
    V, x = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    y, a, v = Function(V), Function(VectorFunctionSpace(mesh, "R", 0, dim=2)), TestFunction(V)
    load = assemble(2 * v * dx)
    exact = 3 * x[0] - x[1] - x[0] ** 2
    bc = DirichletBC(V, dot(a, x) - x[0] ** 2, "on_boundary")
    result = ocp.solve(
        ocp.Problem(
            y, a, inner(grad(y), grad(v)) * dx - load, (y - exact) ** 2 * dx + 1 * dx(mesh), bc
        )
    )
    assert result.control.dat.data_ro == pytest.approx([3, -1], rel=1e-7)


@pytest.mark.mpi
def test_a_cost_on_the_pressure_sees_the_state_orthogonal_to_the_null_space():
    flow = bundled("stokes", 6)
    cost = flow.cost + 1e-3 * (split(flow.state)[1] - 1) ** 2 * dx
    problem = ocp.Problem(
        flow.state, flow.control, flow.pde, cost, flow.bcs, nullspace=flow.nullspace
    )
    result = ocp.solve(problem)

    def cost_at(factor):
        problem.control.assign(factor * result.control)
        forward_cost(problem)
        pressure = problem.state.sub(1).dat.data
        pressure -= (
            COMM_WORLD.allreduce(pressure.sum()) / problem.state.sub(1).function_space().dim()
        )
        return assemble(cost)

    assert cost_at(1) == pytest.approx(result.objective, rel=1e-9)
    assert cost_at(1.01) == pytest.approx(cost_at(0.99), rel=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "name, n", [("elasticity", 32), ("advection", 64), ("cube", 16), ("subdomain", 32)]
)
def test_multigrid_agrees_with_mumps(name, n):
    result = ocp.solve(bundled(name, n))
    solver = getattr(ocp, result.solver)(solver_parameters=DIRECT)
    assert result.objective == pytest.approx(
        ocp.solve(bundled(name, n), solver).objective, rel=1e-6
    )
    assert "geometric multigrid" in routes(result)
