"""Bounds and NormBound on expressions in state and controls."""

import numpy as np
import pytest
from firedrake import *
from helpers import bundled, largest, poisson, routes, unit_square, with_two_ranks
from oracle import Program

import ocp
from ocp.checks import check
from ocp.declaration.elements import lagrange_element_of


def tracking(mesh, bounds):
    return poisson(mesh, bounds=bounds)


def on_the_boundary(mesh, bounds):
    return poisson(
        mesh,
        bounds=bounds,
        pde=lambda y, u, v: inner(grad(y), grad(v)) * dx - u * v * ds(2),
        cost=lambda y, u, v: (y - 1) ** 2 * dx + Constant(1e-2) * u**2 * ds(2),
        bcs=lambda y, u, v: DirichletBC(y.function_space(), 0, 1),
    )


def with_a_flux(mesh, bounds):
    V = FunctionSpace(mesh, "CG", 1)
    y, v, q = Function(V), TestFunction(V), Function(VectorFunctionSpace(mesh, "DG", 0))
    pde = inner(grad(y) - q, grad(v)) * dx
    cost = (y - 1) ** 2 * dx + Constant(1e-2) * inner(q, q) * dx
    return ocp.Problem(y, q, pde, cost, DirichletBC(V, 0, "on_boundary"), bounds(y, q))


CASES = {
    "Lavrentiev": (tracking, lambda y, u: ocp.Bounds(y + Constant(1e-3) * u, -0.2, 0.1)),
    "with control bounds": (
        tracking,
        lambda y, u: [ocp.Bounds(y + Constant(1e-2) * u, upper=0.2), ocp.Bounds(u, -9, 12)],
    ),
    "bottleneck": (tracking, lambda y, u: ocp.Bounds(y + Constant(-0.1) * u, lower=-0.5)),
    "derivative": (tracking, lambda y, u: ocp.Bounds(y.dx(0), -0.5, 0.3)),
    "boundary": (on_the_boundary, lambda y, u: ocp.Bounds(y + Constant(0.5) * u, upper=1)),
    "length of a control": (with_a_flux, lambda y, q: ocp.NormBound(q, 1)),
    "total flux": (with_a_flux, lambda y, q: ocp.NormBound(grad(y) + q / 2, 2)),
}


@pytest.mark.parametrize(
    "name", with_two_ranks(CASES, "with control bounds", "boundary", "total flux")
)
def test_agreement_with_clarabel(name):
    build, bounds = CASES[name]
    expected, _ = Program(build(UnitSquareMesh(8, 8, comm=COMM_SELF), bounds)).solve()
    result = ocp.solve(build(unit_square(8), bounds))
    assert result.objective == pytest.approx(expected, rel=1e-6)
    assert result.objective > 1.001 * ocp.solve(build(unit_square(8), lambda y, u: [])).objective


@pytest.mark.parametrize("name", ["Lavrentiev", "derivative", "length of a control"])
def test_the_multiplier_is_the_price_of_the_bound(name):
    build, bounds = CASES[name]

    def solved(change):
        def moved(y, u):
            old = bounds(y, u)
            if isinstance(old, ocp.NormBound):
                return ocp.NormBound(old.expression, old.upper + change)
            return ocp.Bounds(old.function, old.lower, old.upper + change)

        return ocp.solve(build(unit_square(8), moved), ocp.MoreauYosida(rtol=1e-9))

    price = (solved(-1e-4).objective - solved(1e-4).objective) / 2e-4
    assert assemble(solved(0).multiplier(0, "upper") * dx) == pytest.approx(price, rel=1e-3)


def test_the_bundled_example():
    problem = bundled("mixed_bound", 8)
    expected, _ = Program(problem).solve()
    assert check(problem, None)[1]
    result = ocp.solve(problem)
    assert result.objective == pytest.approx(expected, rel=1e-6)
    assert all(largest(result.multiplier(constraint)) > 0 for constraint in problem.constraints)


def test_multigrid_and_coarser_meshes_serve_a_bound_at_nodes():
    build, bounds = CASES["Lavrentiev"]
    result = ocp.solve(build(unit_square(64), bounds))
    assert routes(result) == {"geometric multigrid"} and len(result.history) > result.iterations
    assert (
        result.iterations
        < ocp.solve(build(unit_square(64), bounds), ocp.MoreauYosida(nested=False)).iterations
    )


def test_a_minimax_problem_by_a_parameter_in_the_bound():
    mesh = UnitIntervalMesh(8)
    V, R, (x,) = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0), SpatialCoordinate(mesh)
    y, v, a, t = Function(V), TestFunction(V), Function(R), Function(R)
    misfit = y - Function(V).interpolate(x**2)
    within = [ocp.Bounds(misfit - t, upper=0), ocp.Bounds(misfit + t, lower=0)]
    ocp.solve(ocp.Problem(y, [a, t], (y - x - a) * v * dx, t * dx, constraints=within))
    assert (float(a), float(t)) == pytest.approx((-1 / 8, 1 / 8), rel=1e-5)  # Chebyshev's line


def test_a_component_by_its_index_is_a_plain_bound():
    problems = [
        with_a_flux(unit_square(8), lambda y, q, part=part: ocp.Bounds(part(q), upper=0.5))
        for part in (lambda q: q[1], lambda q: q.sub(1))
    ]
    indexed, viewed = map(ocp.solve, problems)
    assert indexed.solver == "SemismoothNewton" and indexed.objective == viewed.objective


def test_which_expressions_lie_in_one_lagrange_space():
    mesh = unit_square(8)
    spaces = [FunctionSpace(mesh, *kind) for kind in [("CG", 1), ("CG", 2), ("DG", 0), ("DG", 1)]]
    P1, P2, D0, D1 = map(Function, spaces)
    w, x, c = (
        Function(VectorFunctionSpace(mesh, "CG", 1) * spaces[1]),
        SpatialCoordinate(mesh),
        Constant(2),
    )
    flow, pressure = split(w)
    for expression, like in [
        (P1 / c - c**2 * x[0] + 1, P1),
        (P1 + 1e-3 * P2, P2),
        (P1 + D0 - D1, D1),
        (dot(flow, Constant((1, 2))), P1),
        (flow[0] + pressure, P2),
    ]:
        assert lagrange_element_of(expression) == like.ufl_element()
    for expression in (P1 + D0, P1.dx(0), x[0] * P1, P1 - sin(x[0]), c / P1, P2 + D1):
        assert lagrange_element_of(expression) is None


def test_other_expressions_are_bounded_at_quadrature_points(tmp_path):
    x = SpatialCoordinate(unit_square(8))
    problem = tracking(
        unit_square(8),
        lambda y, u: ocp.Bounds(y + 1e-2 * x[0] * u, upper=0.1 + x[1] / 9, where=dx(degree=2)),
    )
    result, (bounds,) = ocp.solve(problem), problem.constraints
    points = result.multiplier(bounds).function_space()
    assert (points.ufl_element().family(), points.ufl_element().degree()) == ("Quadrature", 2)
    excess = Function(points).interpolate(bounds.function - bounds.upper)
    assert largest(excess) == pytest.approx(0, abs=1e-6)
    assert np.all(result.multiplier(bounds).dat.data_ro[excess.dat.data_ro < -1e-6] == 0)
    result.save(tmp_path / "result.h5")
    ours, loaded = (
        assemble(m * SpatialCoordinate(m.function_space().mesh())[0] * dx)
        for m in (result.multiplier(0), ocp.load(tmp_path / "result.h5").multiplier(0))
    )
    assert loaded == pytest.approx(ours, rel=1e-12)


@pytest.mark.parametrize(
    "message, bounds",
    [
        ("linear in the state and the controls", lambda y, u: ocp.Bounds(y * u, 0)),
        ("linear in the state and the controls", lambda y, u: ocp.NormBound(abs(u), 1)),
        ("must be scalar", lambda y, u: ocp.Bounds(grad(y), 0)),
        (
            "not the state, a control or an expression in them",
            lambda y, u: ocp.Bounds(Constant(1), 0),
        ),
        (r"where must be cells \(dx\)", lambda y, u: ocp.Bounds(y.dx(0), 0, where=dS)),
        ("lower exceeds upper by 1 at x", lambda y, u: ocp.Bounds(y + u, Constant(1), 0)),
    ],
)
def test_refusals(message, bounds):
    with pytest.raises(ocp.ProblemError, match=message):
        ocp.solve(tracking(unit_square(8), bounds))


@pytest.mark.parametrize("solver", [ocp.SemismoothNewton(), ocp.SmoothedBarrier()], ids=type)
def test_methods_without_mixed_bounds_say_so(solver):
    with pytest.raises(ocp.ProblemError, match=r"cannot handle mixed bounds; use .*MoreauYosida"):
        ocp.solve(tracking(unit_square(8), CASES["Lavrentiev"][1]), solver)
