import pytest
from firedrake import *
from helpers import J64, bundled, forward_cost, with_two_ranks

import ocp
from ocp.io.catalogue import bundled as names
from ocp.io.problem_file import ProblemFile

STATIONARY = [
    name
    for name, path in names().items()
    if not any(words in path.read_text() for words in ("ocp.Time(", "ocp.Shape(", "ocp.Cases("))
]
SIZES = {"cube": 8, "heaters": 12, "elasticity": 8, "stokes": 8, "navier_stokes": 8, "channel": 4}


@pytest.mark.mpi
@pytest.mark.parametrize("name", J64)
def test_reference_optimum(name):
    result = ocp.solve(bundled(name, 64))
    exact = "violation" not in result.residuals
    assert result.objective == pytest.approx(J64[name], rel=1e-8 if exact else 1e-6)
    assert result.converged and max(result.residuals.values()) < 1e-6


@pytest.mark.parametrize("name", with_two_ranks(STATIONARY, *(set(STATIONARY) - set(J64))))
def test_objective_is_that_of_a_forward_solve(name):
    problem = bundled(name, SIZES.get(name, 16))
    result = ocp.solve(problem)
    assert forward_cost(problem) == pytest.approx(result.objective, rel=1e-7)
    if result.solver == "SemismoothNewton":
        if name == "channel":  # its inexact quadrature depends on how a new mesh is partitioned
            problem = ProblemFile(name).problem(problem.mesh, {})
        else:
            problem = bundled(name, SIZES.get(name, 16))
        other = ocp.solve(problem, ocp.InteriorPoint())
        # A design has many local minima, and two methods need not find the same one.
        expected = forward_cost(problem) if name == "topology" else result.objective
        assert other.objective == pytest.approx(expected, rel=1e-7)
