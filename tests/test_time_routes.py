"""The iterative routes for time-dependent problems, against the factorisation of all steps."""

from functools import cache

import pytest
from firedrake import *
from helpers import own_rows, routes

import ocp
from ocp.io.problem_file import ProblemFile
from ocp.linalg.time import reduced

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
