"""PETSc's options watch the Newton systems without changing them, and change what they name."""

import pytest
from firedrake import COMM_WORLD
from helpers import J64, bundled, own_rows, routes, with_two_ranks

import ocp

ROUTES = {
    "Gauss-Seidel": ("state_obstacle", 48, {}, "collective Gauss-Seidel"),
    "ILU": ("control_bound", 48, {"mg_levels_ksp_max_it": 1}, "type: ilu"),
    "algebraic": ("control_bound", 21, {"pc_type": "mg"}, "inverse: algebraic multigrid"),
    "MUMPS": ("control_bound", 16, {}, "inverse: mumps"),
    "three fields": ("coefficient", 8, {}, "third field"),
    "three-field cycle": ("coefficient", 48, {}, "smoother of the control"),
    "local": ("gradient_bound", 48, {}, "multigrid"),
    "border": ("parameters", 8, {}, "dense rows"),
    "fallback": ("control_bound", 16, {"pc_type": "jacobi", "ksp_max_it": 2}, "ocp_fallback_"),
}


def solved(name, n, parameters):
    problem = bundled(name, n)
    solver = ocp.MoreauYosida(nested=False, solver_parameters=parameters)
    return ocp.solve(problem, solver)


def timeless(result, read=lambda value: value):
    return [{key: read(row[key]) for key in row.keys() - {"time"}} for row in result.history]


def allowing_for_rounding(value):
    """On several ranks, two runs with the same options already differ in their last digits."""
    inexact = COMM_WORLD.size > 1 and isinstance(value, float)
    return pytest.approx(value, rel=1e-9, abs=1e-9) if inexact else value


@pytest.mark.parametrize("route", with_two_ranks(ROUTES, "ILU", "border"))
def test_monitors_and_viewers_change_no_history(route, capfd):
    name, n, parameters, described = ROUTES[route]
    plain = solved(name, n, parameters)
    assert not capfd.readouterr().out
    watching = ["ksp_monitor", "ksp_monitor_true_residual", "ksp_view", "ksp_converged_reason"]
    watched = solved(name, n, parameters | dict.fromkeys(watching))
    assert timeless(watched) == timeless(plain, allowing_for_rounding)
    if COMM_WORLD.rank == 0:
        printed = capfd.readouterr().out
        assert described in printed
        assert printed.count("KSP Residual norm") >= watched.linear_iterations


@pytest.mark.parametrize(
    "parameters",
    [
        {"pc_type": "mg"},
        {"mat_mumps_icntl_14": 400},
        {"pc_factor_mat_solver_type": "mumps"},
        {"mg_coarse_mat_mumps_icntl_14": 400},
        {"mg_levels_ksp_converged_reason": None},
        {"ksp_max_it": 500},
        {"ksp_gmres_restart": 30},
        {"ksp_error_if_not_converged": True},
    ],
    ids=str,
)
def test_an_option_that_names_nothing_in_use_changes_nothing(parameters):
    given, plain = (solved("control_bound", 48, p) for p in (parameters, {}))
    assert [row["krylov"] for row in given.history] == [row["krylov"] for row in plain.history]
    assert given.objective == pytest.approx(plain.objective, rel=1e-12)


@pytest.mark.parametrize(
    "parameters, shown",
    [
        ({"ksp_type": "fgmres"}, ["type: fgmres", "collective Gauss-Seidel"]),
        ({"ksp_pc_side": "right"}, ["right preconditioning", "collective Gauss-Seidel"]),
        ({"ksp_rtol": 1e-10}, ["relative=1e-10", "collective Gauss-Seidel"]),
        ({"mg_coarse_pc_type": "lu"}, ["type: lu", "collective Gauss-Seidel"]),
        ({"pc_mg_cycle_type": "w"}, ["cycles=w", "type: sor"]),
    ],
    ids=str,
)
def test_an_option_changes_what_it_names(parameters, shown, capfd):
    result = solved("control_bound", 48, parameters | {"ksp_view": None})
    printed = capfd.readouterr().out
    assert all(words in printed for words in shown) and routes(result) == {"geometric multigrid"}
    assert max(row["krylov"] for row in own_rows(result)) <= 15


@pytest.mark.parametrize("kind", ["preonly", "bcgs", "fgmres"])
def test_any_krylov_method_reaches_the_optimum(kind):
    solver = ocp.MoreauYosida(solver_parameters={"ksp_type": kind})
    result = ocp.solve(bundled("state_obstacle", 64), solver)
    assert result.objective == pytest.approx(J64["state_obstacle"], rel=1e-6)
    assert routes(result) == {"geometric multigrid"}
