"""Data are read as a plain loop reads them, scales come from terms, and points own derivatives."""

import gc

import numpy as np
import pytest
from firedrake import *
from helpers import largest

import ocp
from ocp.declaration.expressions import number
from ocp.discrete.model import Model
from ocp.discrete.time.clock import Clock

LINE = UnitIntervalMesh(8)
V, (x,) = FunctionSpace(LINE, "CG", 1), SpatialCoordinate(LINE)
v, t = TestFunction(V), Constant(0.0)


def pushed(upper=None, data=None, cost=lambda y, u: 0, **more):
    """The target is out of reach, so the control is at its upper bound."""
    y, u = Function(V), Function(V)
    return ocp.Problem(
        y,
        u,
        ((ocp.Dt(y) - u) * v + y.dx(0) * v.dx(0)) * dx,
        ((y - 100) ** 2 + 0.01 * u**2) * dx + cost(y, u),
        constraints=ocp.Bounds(u, upper=upper),
        time=ocp.Time(t, 1.0, 3, data=data),
        **more,
    )


def controls(problem):
    return [largest(control) for control in ocp.solve(problem).control]


def test_a_constant_initial_state_in_a_modal_element():
    W = FunctionSpace(LINE, "DG", 1, variant="integral")
    y, u = Function(W), Function(W)
    pde, time = (ocp.Dt(y) - u) * TestFunction(W) * dx, ocp.Time(t, 1.0, 2)
    result = ocp.solve(ocp.Problem(y, u, pde, (y**2 + u**2) * dx, time=time, initial=as_ufl(2.0)))
    assert norm(result.state[0] - 2) < 1e-13


def test_an_element_without_interpolation_takes_only_zero():
    W = VectorFunctionSpace(LINE, V.ufl_element() + FiniteElement("B", interval, 2), dim=2)
    y, u = Function(W), Function(V)
    parts = y, u, inner(ocp.Dt(y), TestFunction(W)) * dx, u**2 * dx
    zero, other = (
        Clock(ocp.Problem(*parts, time=ocp.Time(t, 1.0, 2), initial=Constant([0, c])))
        for c in (0, 1)
    )
    assert not zero.initial_states().any()
    with pytest.raises(ocp.ProblemError, match="make one with project"):
        other.initial_states()


@pytest.mark.mpi
def test_data_for_a_field_reach_the_whole():
    limits = Function(V * V)
    data = {limits.sub(1): [Constant(3), Constant(1), Constant(2)]}
    assert controls(pushed(limits[1], data)) == pytest.approx([3, 1, 2])


@pytest.mark.mpi
def test_data_may_change_between_solves():
    a, b = Constant(1.0), Constant(0.0)
    problem = pushed(a + b, data := {a: [1, 2, 3]})
    assert controls(problem) == pytest.approx([1, 2, 3])
    data[a][1] = 5
    assert controls(problem) == pytest.approx([1, 5, 3])
    data[b] = [1, 1, 0]
    assert controls(problem) == pytest.approx([2, 6, 3])
    del data[a]
    assert controls(problem) == pytest.approx([2, 2, 1])
    data[b].pop()
    with pytest.raises(ocp.ProblemError, match="one value for each"):
        ocp.solve(problem)


def test_numbers_are_those_of_a_kernel():
    c, pair = Constant(0.25), Constant([1.0, -2.0])
    for value in (
        conditional(c > 0.5, ln(c - 0.5), erf(2 * c)) + 1 / (1 + exp(4000 * c)),
        max_value(dot(pair, pair), 1) * atan2(c, pair[1]) + bessel_J(1, c) * abs(pair[1]) ** c,
    ):
        assert number(value) == pytest.approx(largest(Function(V).interpolate(value)), rel=1e-14)


def test_only_the_steps_count_for_a_weight_and_initial_may_interpolate():
    problem = pushed(1, cost=lambda y, u: ocp.L1(u, 0.01 / t), initial=interpolate(x, V))
    t.assign(0)
    assert errornorm(x, ocp.solve(problem).state[0]) < 1e-14


def test_a_budget_on_a_steady_control_warns_unless_it_is_counted_once():
    y, a = Function(V), Function(V)
    pde, cost = ((ocp.Dt(y) - a) * v + y.dx(0) * v.dx(0)) * dx, ((y - 9) ** 2 + 0.01 * a**2) * dx

    def volume(form):
        budget, time = ocp.IntegralBounds(form, upper=1), ocp.Time(t, 4.0, 2)
        ocp.solve(ocp.Problem(y, a, pde, cost, (), budget, time=time, steady=a))
        return assemble(a * dx)

    with pytest.warns(UserWarning, match=r"multiplied by 4.*ocp.at\(4, form\)"):
        assert volume(a * dx) == pytest.approx(0.25)
    assert volume(ocp.at(4, a * dx)) == pytest.approx(1)


@pytest.mark.mpi
def test_observation_points_may_move_between_solves():
    y, u, points = Function(V), Function(V), VertexOnlyMesh(LINE, [[0.26], [0.76]])
    cost = (interpolate(y, FunctionSpace(points, "DG", 0)) - 1) ** 2 * dx(points) + u**2 * dx
    parts = y, u, (y.dx(0) * v.dx(0) - u * v) * dx, cost, DirichletBC(V, 0, 1)
    before = ocp.solve(problem := ocp.Problem(*parts)).objective
    points.reference_coordinates.dat.data[:] = 0.5
    after = ocp.solve(problem).objective
    assert after == pytest.approx(ocp.solve(ocp.Problem(*parts)).objective, rel=1e-10)
    assert after != pytest.approx(before, rel=1e-3)


def balanced(bound):
    y, u = Function(V), Function(V)
    pde, cost = (exp(u) * y.dx(0) * v.dx(0) - v) * dx(degree=2), ((y - x) ** 2 + 0.01 * u**2) * dx
    balance = ocp.IntegralBounds((x - 0.5) * exp(u) * dx(degree=2), bound, bound)
    return ocp.Problem(y, u, pde, cost, DirichletBC(V, 0, 1), balance)


@pytest.mark.mpi
def test_a_balance_is_judged_by_its_terms():
    model = Model(balanced(0))
    model.refresh()
    (balance,) = model.constraints
    assert balance.extent(balance.values(model.read())) == pytest.approx(0.25)
    assert ocp.solve(balanced(-3e-19)).objective == pytest.approx(ocp.solve(balanced(0)).objective)


def test_bounds_may_cross_by_the_rounding_of_their_terms():
    """sin(π) is 1e-16, not 0."""
    y, u = Function(V), Function(V)
    bounds = [ocp.Bounds(u, 0, -sin(pi * (1 + x))), ocp.Bounds(y, -sin(pi * (1 + x)) - x, 5)]
    pde, cost = (y.dx(0) * v.dx(0) - u * v) * dx, ((y - 1) ** 2 + 0.01 * u**2) * dx
    model = Model(ocp.Problem(y, u, pde, cost, DirichletBC(V, 0, 1), bounds))
    model.refresh()
    assert np.all(model.box.lower <= model.box.upper)


@pytest.mark.mpi
def test_a_point_owns_its_derivatives():
    model = Model(balanced(0))
    model.refresh()
    (balance,), d = model.constraints, model.ranks.random(model.layout.size)

    def images(point):
        curved = point.with_multipliers({balance: np.ones(1)})
        return [
            point.blocks.apply(model.layout, d),
            curved.blocks.apply(model.layout, d),
            point.linearised(balance).derivative_transpose(np.ones(1)),
            point.values(balance),
        ]

    first = model.linearise(d)
    blocks, expected = first.blocks, images(first)
    later = images(model.linearise(-d))
    assert np.array_equal(blocks.apply(model.layout, d), expected[0])
    for again, right, other in zip(images(first), expected, later, strict=True):
        assert np.allclose(again, right, rtol=1e-13) and not np.allclose(other, right)
    assert model.ranks.any(expected[0] != expected[1])


@pytest.mark.mpi
def test_a_rotating_wall_lets_no_fluid_in():
    """Its net inflow is rounding, so the pressure's null space allows every rate."""
    mesh = AnnulusMesh(2.0, 1.0, nr=2, nt=8)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    flow, rate = Function(W), Function(FunctionSpace(mesh, "R", 0))
    (velocity, pressure), (w, q) = split(flow), TestFunctions(W)
    x1, x2 = SpatialCoordinate(mesh)
    rotation = as_vector([-x2, x1])
    stokes = inner(grad(velocity), grad(w)) - pressure * div(w) - q * div(velocity)
    error = velocity - 3 * rotation  # the rigid rotation solves the equation exactly
    problem = ocp.Problem(
        flow,
        rate,
        (inner(ocp.Dt(velocity), w) + stokes) * dx,
        inner(error, error) * dx,
        DirichletBC(W.sub(0), rate * rotation, "on_boundary"),
        nullspace=MixedVectorSpaceBasis(
            W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)]
        ),
        time=ocp.Time(t, 1.0, 2),
        initial=as_vector([-3 * x2, 3 * x1, 0]),
    )
    assert [float(each) for each in ocp.solve(problem).control] == pytest.approx([3, 3])


@pytest.mark.mpi
def test_ranks_agree_on_a_rate_whenever_they_collect_garbage():
    y = Function(V)
    first = ocp.Dt(y).count()
    if COMM_WORLD.rank == 0:
        gc.collect()
    assert ocp.Dt(y).count() == first
