"""The iterative routes for time-dependent problems, against the factorisation of all steps."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from firedrake import *
from helpers import own_rows, routes
from hypothesis import given, settings
from hypothesis import strategies as st
from test_newton_system import distributed, share

import ocp
from ocp.io.problem_file import ProblemFile
from ocp.linalg.kkt.settling import Settling
from ocp.linalg.time import reduced
from ocp.linalg.time.matrices import Evolution
from ocp.linalg.time.scheme import Scheme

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


def test_a_factorisation_takes_over_from_conjugate_gradients(monkeypatch):
    monkeypatch.setattr(reduced, "MOST_STEPS", 1)
    result = solved("heat", hierarchy()[0], 4, CG)
    assert routes(result) == {"mumps (fallback)"}
    assert result.objective == pytest.approx(solved("heat", hierarchy()[0], 4, MUMPS).objective)


@pytest.mark.mpi
@settings(max_examples=15)
@given(
    seed=st.integers(0, 10**6),
    steps=st.integers(1, 19),
    order=st.sampled_from([1, 2]),
    lumped=st.booleans(),
    changing=st.booleans(),
)
def test_the_operator_of_all_steps_is_the_stacked_matrix(seed, steps, order, lumped, changing):
    rng, own, scheme = np.random.default_rng(seed), share(5), Scheme(1.0, steps, order)
    K, M = rng.normal(size=(2, 5, 5)) * (rng.random((2, 5, 5)) < 0.6) + 9 * np.eye(5)
    M, growth = M * np.eye(5) if lumped else M, 1 + changing * np.arange(steps)
    rate = sum(np.eye(steps, k=-j) * band[:, None] for j, band in enumerate(scheme.bands))
    whole = np.kron(K, np.diag(scheme.weights * growth))
    whole += np.kron(M, scheme.weights[:, None] * rate)
    blocks = {g: distributed(sp.csr_array(g * K), own) for g in np.unique(growth)}
    masses = [distributed(sp.csr_array(M), own)] * steps
    A = Evolution([blocks[g] for g in growth], masses, scheme.weights, scheme.bands)

    x, mine = rng.normal(size=5 * steps), np.isin(np.arange(5), own).repeat(steps)
    assert A @ x[mine] == pytest.approx((whole @ x)[mine])
    assert A.mult_transpose(x[mine]) == pytest.approx((whole.T @ x)[mine])
    band = (rng.random(x.size) < 0.5) | (np.arange(x.size) == 0)
    rows = np.flatnonzero(band[mine])
    expected = (whole @ (x * band))[mine & band]
    assert A.restricted(rows, rows) @ x[mine & band] == pytest.approx(expected)


@pytest.mark.mpi
def test_settling_in_space_and_time_saves_newton_steps(monkeypatch):
    mesh = MeshHierarchy(UnitSquareMesh(12, 12), 2)[-1]
    settled = solved("heat_state", mesh, 16, None, nested=True)
    monkeypatch.setattr(Settling, "suits", lambda *_: False)
    plain = solved("heat_state", mesh, 16, None, nested=True)
    assert routes(settled) == {"multigrid in space"} and settled.iterations < plain.iterations
    assert settled.objective == pytest.approx(plain.objective, rel=1e-6)
