"""Multigrid beyond P1 with an L² cost: few steps, and the answer of a factorisation."""

import numpy as np
import pytest
from class_problems import coefficient, gradient, quadratic, smooth, unit_mesh
from firedrake import *
from helpers import DIRECT, J64, bundled, own_rows, routes, unit_square
from hypothesis import given, settings
from hypothesis import strategies as st

import ocp
from ocp.linalg.algebra.blocks import Blocks
from ocp.linalg.direct import memory, mumps
from ocp.linalg.system import NewtonSystem
from ocp.solvers.driver.levels import Level


def factorised(problem, like):
    return ocp.solve(problem, getattr(ocp, like.solver)(solver_parameters=DIRECT))


def most_steps(result):
    return max(row["krylov"] for row in own_rows(result))


@pytest.mark.mpi
@pytest.mark.parametrize(
    "make, n", [(smooth, 48), (coefficient, 48), (quadratic, 24)], ids=["H1", "coefficient", "P2"]
)
def test_multigrid_gives_the_direct_answer_on_any_ranks(make, n):
    result, alone = (
        ocp.solve(make(MeshHierarchy(UnitSquareMesh(n // 4, n // 4, comm=comm), 2)[-1]))
        for comm in (COMM_WORLD, COMM_SELF)
    )
    assert routes(result) == {"geometric multigrid"} and most_steps(result) <= 12
    assert result.linear_iterations == pytest.approx(alone.linear_iterations, rel=0.3)
    direct = factorised(make(alone.state.function_space().mesh()), result)
    assert result.objective == pytest.approx(direct.objective, rel=1e-8)


def test_an_h1_cost_needs_no_hierarchy():
    mesh = unit_mesh(2, 48, hierarchy=False)
    result = ocp.solve(smooth(mesh), ocp.SemismoothNewton(solver_parameters={"pc_type": "mg"}))
    assert routes(result) == {"algebraic multigrid"} and most_steps(result) <= 30
    assert result.objective == pytest.approx(factorised(smooth(mesh), result).objective, rel=1e-8)


@settings(max_examples=10)
@given(
    weight=st.sampled_from([1, 1e-3, 1e-5]),
    held=st.floats(0, 0.45, allow_subnormal=False),
    barrier=st.sampled_from([0, 1e-4, 1e4]),
    curvature=st.sampled_from([1, -1e-3, -1e3]),
)
def test_the_three_field_cycle_solves_and_tells_convex_from_not(weight, held, barrier, curvature):
    """For any regularisation, active set and interior-point diagonal; MUMPS is the reference."""
    problem = smooth(unit_square(64))
    model = Level.of(problem).model
    model.refresh()
    given, (x, y) = model.blocks(), problem.mesh.coordinates.dat.data_ro.T
    H, L = given.Lyy.scaled(curvature), given.Luu.scaled(weight)
    free = np.hypot(x - 0.4, y - 0.55) >= held
    Du = barrier * weight * 10 ** (-12 * np.abs(np.sin(3 * x + y)))
    rhs = model.layout.join(np.sin(3 * x) * y, 1e-3 * np.cos(4 * y), x * y)
    cycle, direct = (NewtonSystem(model.structure, p, None) for p in ({}, {"pc_type": "cholesky"}))
    for system in (cycle, direct):
        system.factor(Blocks(given.A, given.B, H, given.Lyu, L), free, Du=Du)
    found, expected = cycle.solve(rhs, 1e-9), direct.solve(rhs)
    assert cycle.convex() == direct.convex()
    assert cycle.iterations <= 25 and "fallback" not in cycle.name
    assert weight < 1e-3 or curvature < -1 or cycle.name == "geometric multigrid"
    assert np.linalg.norm(found - expected) <= 1e-5 * np.linalg.norm(expected)


@pytest.mark.mpi
def test_a_gradient_bound_is_factorised_only_where_it_is_active():
    result, alone = (
        ocp.solve(gradient(MeshHierarchy(UnitSquareMesh(24, 24, comm=comm), 1)[-1]))
        for comm in (COMM_WORLD, COMM_SELF)
    )
    assert own_rows(result)[-1]["linear_solver"] == "local multigrid" and most_steps(result) <= 15
    assert result.linear_iterations == pytest.approx(alone.linear_iterations, rel=0.3)
    direct = factorised(gradient(alone.state.function_space().mesh()), result)
    assert result.objective == pytest.approx(direct.objective, rel=1e-8)


@pytest.mark.mpi
def test_a_state_bound_far_from_the_control_needs_few_steps():
    """It is active at a node or two, with a penalty of 1e11."""
    result = ocp.solve(bundled("dirichlet", 64))
    assert own_rows(result)[-1]["linear_solver"] == "local multigrid" and most_steps(result) <= 20
    assert result.objective == pytest.approx(J64["dirichlet"], rel=1e-6)


@pytest.mark.mpi
def test_three_fields_delay_few_pivots(monkeypatch):
    """The adjoint's diagonal is zero, so its pivot must be shared with the node's state."""
    delayed, set_up = [], mumps.set_up

    def watched(*arguments):
        pc = set_up(*arguments)
        if pc.getOperators()[0].getSize()[0] == 3 * 17**2:
            assert mumps.status(pc) == 0
            delayed.append(pc.getFactorMatrix().getMumpsInfog(13))
        return pc

    monkeypatch.setattr(mumps, "set_up", watched)
    ocp.solve(coefficient(unit_mesh(2, 16, hierarchy=False)))
    assert max(delayed) < 10


@pytest.mark.parametrize("n", [16, 48], ids=["direct", "coarsest level"])
def test_a_factorisation_that_cannot_fit_reaches_the_user(n, monkeypatch):
    """No fallback, coarser mesh or second start swallows the refusal, and the start is kept."""
    problem = coefficient(unit_mesh(2, n))
    monkeypatch.setattr(memory, "free_on_machine", lambda: 1e4)
    with pytest.raises(ocp.ProblemError, match=r"does not fit in memory.*coarser mesh"):
        ocp.solve(problem)
    assert np.all(problem.control.dat.data_ro == 1)
