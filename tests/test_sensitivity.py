"""The optimum's derivatives against differences of solves, and the reduced cost's Taylor rates."""

import warnings

import numpy as np
import pytest
from firedrake import *
from helpers import bundled, forward_cost, with_two_ranks
from pyadjoint import continue_annotation, minimize, pause_annotation, set_working_tape, taylor_test

import ocp
from ocp.analysis.fields import entries_of

NUMBERS = {"alpha": 1e-3, "k": 1.0, "wall": 0.0, "top": 6.0, "cap": 0.25, "total": 1.5, "l1": 5e-3}


def tracking(kind, n=8, comm=COMM_WORLD):
    """Poisson's or the heat equation, with Constants in forms, boundary values and bounds."""
    mesh = UnitSquareMesh(n, n, comm=comm)
    V, (x1, x2) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    y, u, v = Function(V, name="y"), Function(V, name="u"), TestFunction(V)
    c = {name: Constant(value) for name, value in NUMBERS.items()}
    target = Function(V).interpolate(sin(5 * x1) + cos(4 * x2) + 0.3)
    height = Constant(1.0)
    pde = (c["k"] * inner(grad(y), grad(v)) - u * v) * dx
    cost = 0.5 * ((y - height * target) ** 2 + c["alpha"] * u**2) * dx
    box, cap = ocp.Bounds(u, -9, c["top"]), ocp.Bounds(y, upper=c["cap"])
    constraints = {
        "state": [cap],
        "both": [ocp.Bounds(u, lower=-c["top"]), cap],
        "integral": [box, ocp.IntegralBounds(u**2 / 10 * dx, upper=c["total"])],
        "gradient": [ocp.NormBound(grad(y), c["total"])],
        "cases": [cap],
        "free": [],
    }.get(kind, [box])
    more = {}
    if kind == "sparse":
        cost += ocp.L1(u, c["l1"])
    if kind == "time":
        pde += ocp.Dt(y) * v * dx
        more = {"time": ocp.Time(Constant(0.0), 0.5, 3), "initial": c["wall"] + 0.1 * target}
    if kind == "cases":
        more = {"cases": ocp.Cases({height: [1.0, 0.6]})}
    if kind == "own solver":
        more = {"state_parameters": {"ksp_type": "cg", "pc_type": "jacobi"}}
    bcs = DirichletBC(V, c["wall"], "on_boundary")
    return ocp.Problem(y, u, pde, cost, bcs, constraints, **more), c


def assert_agrees_with_differences(problem, constant, solver=None):
    ocp.solve(problem, solver)
    found = ocp.sensitivity(problem, constant)
    value = float(constant)
    h, ends = 1e-4 * (abs(value) or 1e-2), []
    for other in (value + h, value - h):
        constant.assign(other)
        ends.append(ocp.solve(problem, ocp.MoreauYosida(rtol=1e-11)))
    constant.assign(value)
    slope = (ends[0].objective - ends[1].objective) / (2 * h)
    assert slope and found.objective == pytest.approx(slope, rel=1e-4)
    for name in ("control", "state"):
        above, below, own = (entries_of(getattr(part, name)) for part in (*ends, found))
        expected = (above - below) / (2 * h)
        error, size = (COMM_WORLD.allreduce(np.sum(x**2)) for x in (own - expected, expected))
        assert error <= 1e-8 * size


CONSTANTS = {
    "box": ["alpha", "k", "wall", "top"],
    "state": ["alpha", "cap"],
    "both": ["wall", "top"],
    "integral": ["total", "k"],
    "gradient": ["total"],
    "sparse": ["l1"],
    "time": ["wall", "top"],
    "cases": ["cap"],
    "own solver": ["k"],
}


@pytest.mark.filterwarnings("error:sensitivity")
@pytest.mark.parametrize("kind", with_two_ranks(CONSTANTS, "integral"))
def test_sensitivities_agree_with_differences_of_solves(kind):
    problem, constants = tracking(kind)
    for name in CONSTANTS[kind]:
        assert_agrees_with_differences(problem, constants[name])


@pytest.mark.parametrize(
    "kind, name, solver",
    [
        ("box", "top", ocp.InteriorPoint()),
        ("both", "cap", ocp.Descent()),
        ("state", "cap", ocp.MoreauYosida(solver_parameters={"pc_type": "mg"})),
        ("state", "alpha", ocp.MoreauYosida(solver_parameters={"ksp_type": "cg"})),
    ],
    ids=["interior point", "descent", "multigrid", "reduced"],
)
def test_any_method_and_route_gives_them(kind, name, solver):
    problem, constants = tracking(kind)
    assert_agrees_with_differences(problem, constants[name], solver)


@pytest.mark.parametrize(
    "kind, name, field", [("box", "top", "control"), ("state", "cap", "state")]
)
def test_a_bound_that_just_touches_gives_a_warning(kind, name, field):
    problem, constants = tracking(kind)
    constants[name].assign(1e3)
    constants[name].assign(entries_of(getattr(ocp.solve(problem), field)).max())
    ocp.solve(problem)
    with pytest.warns(UserWarning, match="one-sided"):
        ocp.sensitivity(problem, constants[name])


def test_what_cannot_be_answered_is_refused():
    problem, constants = tracking("box")
    for ask in (ocp.uncertainty, lambda problem: ocp.sensitivity(problem, constants["k"])):
        constants["alpha"].assign(2 * float(constants["alpha"]))
        with pytest.raises(ocp.ProblemError, match=r"has (not been solved|changed since)"):
            ask(problem)
        ocp.solve(problem)
        ask(problem)
    for constant, words in [(Constant(1.0), "does not hold"), (1.0, "scalar Constant")]:
        with pytest.raises(ocp.ProblemError, match=words):
            ocp.sensitivity(problem, constant)
    assert ocp.solve(problem).iterations <= 1


@pytest.mark.parametrize("kind", with_two_ranks(["coefficient", "time", "cases"], "coefficient"))
def test_the_reduced_cost_passes_pyadjoint_s_taylor_test(kind):
    problem = bundled(kind, 6) if kind == "coefficient" else tracking(kind)[0]
    with pytest.warns(UserWarning, match="ignores the problem's constraints"):
        J = ocp.Reduced(problem)
    before = entries_of(list(problem.unknowns))
    x = SpatialCoordinate(problem.mesh)
    m = [Function(u.function_space()).interpolate(1 + x[0] / 2) for u in J.controls]
    h = [Function(u.function_space()).interpolate(x[1]) for u in J.controls]
    assert taylor_test(J, m, h) > 1.95
    value, slope = J(m), J.tlm(h)
    products = J.hessian(h) if kind == "time" else [J.hessian(h)]
    curvature = sum(assemble(action(*pair)) for pair in zip(products, h, strict=True))
    if kind == "coefficient":
        assert taylor_test(J, m, h, Hm=curvature) > 2.9
    else:
        moved = [Function(a).assign(a + b) for a, b in zip(m, h, strict=True)]
        assert J(moved) - value == pytest.approx(slope + curvature / 2, rel=1e-8)
    assert np.array_equal(entries_of(list(problem.unknowns)), before)


def test_pyadjoint_minimises_the_reduced_cost_and_tapes_nothing():
    problem, _ = tracking("free", 4)
    continue_annotation()
    try:
        with (
            set_working_tape() as tape,
            warnings.catch_warnings(action="error", category=UserWarning),
        ):
            J = ocp.Reduced(problem)
            J(problem.control), J.derivative(apply_riesz=True), J.hessian(problem.control)
        assert not tape.get_blocks()
    finally:
        pause_annotation()
    best = minimize(J, tol=1e-13)
    result = ocp.solve(problem)
    assert J(best) == pytest.approx(result.objective, rel=1e-6)
    assert J(result.control) == pytest.approx(forward_cost(problem), rel=1e-9)
