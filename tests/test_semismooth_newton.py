import numpy as np
import pytest
from firedrake import *
from helpers import (
    DIRECT,
    J64,
    bundled,
    largest,
    own_rows,
    poisson,
    routes,
    smallest,
    unit_square,
    with_two_ranks,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import agrees, flat
from random_problems import random_problem, square

import ocp

FLAT = ocp.SemismoothNewton(nested=False)
BOTH = [ocp.SemismoothNewton(), ocp.InteriorPoint()]


def test_published_steps_and_error_ratios():
    problem = bundled("control_bound", 100)
    y, u = problem.unknowns
    solver = ocp.SemismoothNewton(nested=False, solver_parameters=DIRECT)
    ocp.solve(ocp.Problem(y, u, problem.pde, problem.cost, problem.bcs), solver)
    iterates = []
    result = ocp.solve(problem, solver, monitor=lambda _: iterates.append(flat(u)))
    errors = np.array([np.linalg.norm(each - flat(u)) for each in iterates])
    assert result.iterations == 8
    published = [1.0288, 0.8354, 0.6837, 0.4772, 0.2451, 0.0795, 0.0043]
    start = ocp.solve(ocp.Problem(y, u, problem.pde, problem.cost, problem.bcs), solver).control
    errors = np.append(np.linalg.norm(flat(start) - iterates[-1]), errors[:-1])
    assert errors[1:] / errors[:-1] == pytest.approx(published, abs=1e-4)


@pytest.mark.parametrize("name", ["control_bound", "neumann", "sparse"])
def test_counts_do_not_grow_with_the_mesh(name):
    results = [ocp.solve(bundled(name, n), FLAT) for n in (32, 64, 128, 256)]
    counts = [result.iterations for result in results]
    assert max(counts) <= 10 and max(counts) - min(counts) <= 2
    assert routes(results[-1]) == {"geometric multigrid"}
    assert max(row["krylov"] for result in results for row in result.history) <= 15


def test_counts_on_a_graded_mesh():
    counts = []
    for levels in (1, 2, 3):
        hierarchy = MeshHierarchy(UnitSquareMesh(16, 16), levels)
        hierarchy[-1].coordinates.dat.data[:] **= 3
        result = ocp.solve(poisson(hierarchy[-1], 1e-5, lambda y, u: ocp.Bounds(u, upper=0)))
        assert len(result.history) == result.iterations  # the coarser meshes are not graded
        counts.append(result.iterations)
    assert max(counts) <= 10 and max(counts) - min(counts) <= 2


@pytest.mark.parametrize("alpha", with_two_ranks([1, 1e-3, 1e-6, 1e-9], 1e-6))
@pytest.mark.parametrize("name", ["control_bound", "sparse"])
def test_any_alpha_with_both_methods(name, alpha):
    first, second = (ocp.solve(bundled(name, 64, alpha=alpha), solver) for solver in BOTH)
    assert first.objective == pytest.approx(second.objective, rel=1e-7)
    assert max(first.iterations, second.iterations) <= 50


@pytest.mark.parametrize("solver", [*BOTH, ocp.MoreauYosida(), ocp.SmoothedBarrier()], ids=type)
@pytest.mark.parametrize("scaled", ["cost", "control", "domain", "state"])
def test_units_do_not_matter(scaled, solver):
    results = []
    for factor in (1, 1e6, 1e-6):
        j, c, length, s = (
            factor if scaled == n else 1 for n in ("cost", "control", "domain", "state")
        )
        mesh = MeshHierarchy(SquareMesh(12, 12, length), 2)[-1]
        V = FunctionSpace(mesh, "CG", 1)
        y, u, v, dl = Function(V), Function(V), TestFunction(V), ocp.lumped(dx)
        J, C, L, S = map(Constant, (j, c, length, s))
        x = SpatialCoordinate(mesh) / L
        pde = inner(grad(y / S), grad(v)) * dx - u / C / L**2 * v * dl
        cost = J / L**2 * ((y / S - sin(5 * x[0]) - cos(4 * x[1])) ** 2 + 1e-4 * (u / C) ** 2) * dl
        on_state = isinstance(solver, ocp.MoreauYosida | ocp.SmoothedBarrier)
        bounds = ocp.Bounds(y, upper=0.3 * s) if on_state else ocp.Bounds(u, -40 * c, 10 * c)
        result = ocp.solve(
            ocp.Problem(y, u, pde, cost, DirichletBC(V, 0, "on_boundary"), bounds), solver
        )
        results.append((result.objective / j, result.iterations))
    for objective, iterations in results[1:]:
        assert objective == pytest.approx(results[0][0], rel=1e-7)
        assert abs(iterations - results[0][1]) <= 1


@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    control=st.sampled_from(["lumped", "consistent", "DG0"]),
    extra=st.sampled_from([(), ("L1",), ("integral",)]),
    alpha=st.sampled_from([None, None, 1e-9]),
    solver=st.sampled_from([*BOTH, ocp.InteriorPoint(smoothing=False)]),
)
def test_random_problems_agree_with_clarabel(seed, control, extra, alpha, solver):
    agrees(
        random_problem(seed, square(12), control, ("control", *extra), alpha), solver, control=None
    )


@pytest.mark.parametrize("control", ["lumped", "consistent", "DG0"])
def test_the_multigrid_path_agrees_with_clarabel(control):
    assert routes(agrees(random_problem(3, square(12, 2), control, alpha=1e-4))) == {
        "geometric multigrid"
    }


@pytest.mark.parametrize("solver", BOTH, ids=type)
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_pinched_and_variable_bounds_with_inhomogeneous_data(dimension, solver):
    mesh = [UnitIntervalMesh(40), unit_square(12), UnitCubeMesh(4, 4, 4)][dimension - 1]
    x = SpatialCoordinate(mesh)[0]
    room = conditional(x < 0.3, 0, 8 * x)
    problem = poisson(
        mesh,
        bounds=lambda y, u: ocp.Bounds(u, 1 - room, 1 + room),
        bcs=lambda y, u, v: DirichletBC(y.function_space(), x / 2, "on_boundary"),
    )
    agrees(problem, solver)


@pytest.mark.parametrize("degree, low, high", [(0, 0.95, 1.1), (1, 1.35, 1.8)])
def test_convergence_rates(degree, low, high):
    rows = ocp.study("manufactured", [16, 32, 64], parameters={"degree": degree}).rows
    assert low < np.log2(rows[0]["control error"] / rows[-1]["control error"]) / 2 < high
    assert 1.9 < rows[-1]["state rate"] < 2.1 and 1.9 < rows[-1]["adjoint rate"] < 2.1


@pytest.mark.mpi
def test_multiplier_is_the_derivative_of_the_optimal_cost():
    bound = Constant(2.0)
    problem = poisson(unit_square(16), bounds=lambda y, u: ocp.Bounds(u, -3.0, bound))
    result = ocp.solve(problem)
    (constraint,) = problem.constraints
    assert largest(result.control) == 2 and smallest(result.control) == -3
    assert smallest(result.multiplier(constraint)) < 0 < largest(result.multiplier(constraint))
    bound.assign(2 + 1e-5)
    again = ocp.solve(problem)
    mass = assemble(result.multiplier(constraint, "upper") * dx)
    assert (result.objective - again.objective) / 1e-5 == pytest.approx(mass, rel=1e-4)
    assert again.iterations == 1


@pytest.mark.parametrize("solver", BOTH, ids=type)
@pytest.mark.parametrize("start", with_two_ranks([5, 10], 5))
def test_exponential_nonlinearity_from_a_far_state(solver, start):
    problem = bundled("bratu", 16, height=1.0, alpha=1e-2)
    problem.state.assign(start)
    result = ocp.solve(problem, solver)

    # The equation has several branches, so check the optimality conditions of this one.
    y, u, p = problem.state, problem.control, result.adjoint
    lagrangian = problem.cost + action(problem.pde, p)
    for form in (problem.pde, derivative(lagrangian, y)):
        with assemble(form, bcs=problem.bcs).dat.vec_ro as residual:
            assert residual.norm() < 1e-7
    assert errornorm(
        Function(u.function_space()).interpolate(min_value(p / 1e-2, 30)), u
    ) < 1e-7 * norm(u)


@pytest.mark.mpi
@pytest.mark.parametrize("solver", BOTH, ids=type)
def test_bang_bang_control_without_any_control_cost(solver):
    def problem(alpha):
        target = sin(7 * SpatialCoordinate(unit_square(16))[0])
        return poisson(
            unit_square(16),
            bounds=lambda y, u: ocp.Bounds(u, -1, 1),
            cost=lambda y, u, v: ((y - target) ** 2 + alpha * u**2) * dx,
        )

    reference = ocp.solve(problem(1e-12), ocp.InteriorPoint())
    assert ocp.solve(problem(0), solver).objective == pytest.approx(reference.objective, rel=1e-8)


@pytest.mark.mpi
def test_several_ranks_give_one_ranks_answer():
    def answer(comm, levels):
        mesh = UnitSquareMesh(128 >> levels, 128 >> levels, comm=comm)
        mesh = MeshHierarchy(mesh, levels)[-1] if levels else mesh
        result = ocp.solve(poisson(mesh, 1e-5, lambda y, u: ocp.Bounds(u, upper=0)), FLAT)
        assert routes(result) == {f"{'geometric' if levels else 'algebraic'} multigrid"}
        assert max(row["krylov"] for row in own_rows(result)) <= 15
        return result.objective, norm(result.control), result.iterations

    alone = answer(COMM_SELF, 3)
    assert answer(COMM_WORLD, 3) == pytest.approx(alone, rel=1e-8)
    assert answer(COMM_WORLD, 0)[:2] == pytest.approx(alone[:2], rel=1e-8)


@pytest.mark.mpi
def test_petsc_options_and_the_fallback():
    def solved(**options):
        result = ocp.solve(
            bundled("control_bound", 64), ocp.SemismoothNewton(nested=False, **options)
        )
        assert result.objective == pytest.approx(J64["control_bound"], rel=1e-8)
        return routes(result)

    assert solved(solver_parameters=DIRECT) == {"mumps"}
    assert solved(solver_parameters={"pc_type": "jacobi", "ksp_max_it": 2}) == {"mumps (fallback)"}
    PETSc.Options()["mine_pc_type"] = "lu"
    try:
        assert solved(options_prefix="mine") == {"mumps"}
        assert solved() == {"geometric multigrid"}
    finally:
        del PETSc.Options()["mine_pc_type"]
