"""Time-dependent problems against Clarabel, exact solutions and plain time loops."""

import numpy as np
import pytest
import scipy.sparse as sp
from firedrake import *
from helpers import bundled, largest, unit_square
from hypothesis import given, settings
from hypothesis import strategies as st
from optima import HEAT, clarabel_optimum, heat_optimum
from time_loop import confirmed

import ocp
from ocp.checks import check
from ocp.discrete.model import Model
from ocp.io.problem_file import ProblemFile

LINE = UnitIntervalMesh(8)
CG = {"solver_parameters": {"ksp_type": "cg"}}
dl = ocp.lumped(dx)


def fields(mesh=LINE):
    V = FunctionSpace(mesh, "CG", 1)
    y, u = Function(V, name="y"), Function(V, name="u")
    return y, u, TestFunction(V), Constant(0.0), SpatialCoordinate(mesh)[0]


def diffusion(y, u, v):
    return (ocp.Dt(y) - u) * v * dl + inner(grad(y), grad(v)) * dx


@pytest.mark.parametrize(
    "name, solver",
    [
        pytest.param("heat", ocp.SemismoothNewton(), marks=pytest.mark.mpi),
        ("heat", ocp.InteriorPoint()),
        ("heat_state", ocp.MoreauYosida()),
        ("heat_state", ocp.SmoothedBarrier(rtol=5e-7)),
    ],
)
def test_reference_optimum(name, solver):
    problem = ProblemFile(name).problem(unit_square(16), {"steps": 8})
    assert confirmed(problem, solver, False).objective == pytest.approx(HEAT[name], rel=1e-6)


@pytest.mark.parametrize("name", HEAT)
def test_the_stored_optimum_is_clarabels(name):
    assert heat_optimum(name) == pytest.approx(HEAT[name], rel=1e-9)


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**16), st.integers(1, 6), st.sets(st.sampled_from(range(6)), min_size=1))
def test_random_problems_agree_with_clarabel(seed, steps, kinds):
    """Clarabel's unknowns are y, u and |u|, each for one step after the other."""
    rng, (y, u, v, t, _) = np.random.default_rng(seed), fields()
    V, n, tau = y.function_space(), 9, 0.5 / steps
    alpha, beta = 10 ** rng.uniform(-3, -1), rng.uniform(0, 0.05) * (5 in kinds)
    targets, start = rng.normal(0.5, 1, (steps, n)), rng.uniform(0, 0.1, n)
    target = Function(V)
    constraints = [
        ocp.Bounds(u, -1, 1 + t),
        ocp.Bounds(y, upper=0.15 + t),
        ocp.Bounds(y + 0.1 * u, upper=0.15 + t),
        ocp.IntegralBounds(u * dl, upper=0.05),
        ocp.NormBound(grad(y), 0.1 + t),
    ]
    problem = ocp.Problem(
        y,
        u,
        diffusion(y, u, v),
        0.5 * (y - target) ** 2 * dl + 0.5 * Constant(alpha) * u**2 * dl + ocp.L1(u, beta),
        constraints=[c for k, c in enumerate(constraints) if k in kinds],
        time=ocp.Time(t, 0.5, steps, data={target: [Function(V, val=row) for row in targets]}),
        initial=Function(V, val=start * (4 not in kinds)),
        final_cost=0.5 * y**2 * dl,
    )
    w = TrialFunction(V)
    K = sp.csr_matrix(assemble(inner(grad(w), grad(v)) * dx).petscmat.getValuesCSR()[::-1])
    m, time = assemble(v * dl).dat.data_ro, np.repeat(tau * np.arange(1, steps + 1), n)
    M, masses, one = sp.diags(m), np.tile(m, steps), sp.eye(n * steps)
    Y, U, S = (sp.kron(np.eye(3)[[k]], one) for k in range(3))
    A = sp.kron(sp.eye(steps), K + M / tau) - sp.kron(sp.eye(steps, k=-1), M / tau)
    order = np.argsort(LINE.coordinates.dat.data_ro)
    slopes = sp.kron(sp.eye(steps), 8 * np.diff(np.eye(n)[order], axis=0)) @ Y
    rows = [
        (sp.vstack([U, -U]), np.append(1 + time, 1 + 0 * time)),
        (Y, 0.15 + time),
        (Y + 0.1 * U, 0.15 + time),
        (sp.csr_matrix(tau * masses @ U), [0.05]),
        (sp.vstack([slopes, -slopes]), np.tile(0.1 + time.reshape(-1, n)[:, 1:].ravel(), 2)),
    ]
    rows = [row for k, row in enumerate(rows) if k in kinds]
    rows += [(sp.vstack([U - S, -U - S, S]), np.repeat([0, 0, 1e3], time.size))]
    final = masses * (time == time[-1])
    best = 0.5 * tau * masses @ targets.ravel() ** 2 + clarabel_optimum(
        sp.diags(np.concatenate([tau * masses + final, alpha * tau * masses, 0 * masses])),
        tau * np.concatenate([-masses * targets.ravel(), 0 * masses, beta * masses]),
        A @ Y - sp.diags(masses) @ U,
        np.append(m * start * (4 not in kinds) / tau, np.zeros(time.size - n)),
        sp.vstack([row for row, _ in rows]),
        np.concatenate([limits for _, limits in rows]),
    )
    assert ocp.solve(problem).objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("order, solver", [(1, None), (2, ocp.SemismoothNewton(**CG))])
def test_nonlinear_capacity_with_every_kind_of_control(order, solver):
    y, u, v, t, x = fields()
    V, R = y.function_space(), FunctionSpace(LINE, "R", 0)
    start, edge, capacity = Function(V), Function(R), Function(R).assign(1.0)
    problem = ocp.Problem(
        y,
        [u, start, edge, capacity],
        ((capacity + y**2) * ocp.Dt(y) - u) * v * dl + (1 + t) * y.dx(0) * v.dx(0) * dx,
        ((y - sin(3 * x + t)) ** 2 + 0.1 * (u**2 + edge**2 + start**2) + (capacity - 1) ** 2) * dl,
        DirichletBC(V, (1 + t) * edge + t, 1),
        time=ocp.Time(t, 1.0, 4, order),
        initial=2 * start + x + t,
        final_cost=(y - 1) ** 4 * dl,
        steady=[start, capacity],
    )
    result = confirmed(problem, solver)
    assert [isinstance(control, Function) for control in result.control] == [False, True] * 2
    assert errornorm(2 * result.control[1] + x, result.state[0]) < 1e-12
    lines, passed = check(problem, None)
    assert passed, lines
    model = problem._cache["level"].model
    marched, solved = model.state_guess(model.read())
    assert solved
    assert np.abs(model.equation(marched)[~model.structure.dirichlet]).max() < 1e-8


def test_a_wave_with_its_initial_shape_as_control():
    _, shape, _, t, x = fields()
    W = shape.function_space() * shape.function_space()
    w, push = Function(W), Function(FunctionSpace(LINE, "R", 0))
    (y, speed), (p, q) = split(w), TestFunctions(W)
    problem = ocp.Problem(
        w,
        [shape, push],
        ((ocp.Dt(y) - speed) * p + (ocp.Dt(speed) - x * push) * q + y.dx(0) * q.dx(0)) * dx,
        ((y - t) ** 2 + 0.1 * (shape**2 + push**2)) * dx,
        time=ocp.Time(t, 1.0, 4),
        initial=as_vector([x * shape, 0]),
        steady=shape,
    )
    confirmed(problem)


@pytest.mark.mpi
def test_measurements_at_points_give_back_the_initial_state():
    y, u, v, t, x = fields()
    points = VertexOnlyMesh(LINE, np.linspace(0.01, 0.99, 12)[:, None])
    P = FunctionSpace(points, "DG", 0)
    measured = Function(P)
    decay = 1 / (1 + 0.005 * 128 * (1 - cos(pi / 8)))  # of the lowest mode, in each step
    mode = Function(y.function_space()).interpolate(cos(pi * x))
    data = [Function(P).interpolate(mode * decay**k) for k in (1, 2, 3, 4)]
    problem = ocp.Problem(
        y,
        u,
        diffusion(y, 0, v),
        (interpolate(y, P) - measured) ** 2 * dx(points) + 1e-12 * u**2 * dl,
        time=ocp.Time(t, 0.02, 4, data={measured: data}),
        initial=u,
        steady=u,
    )
    assert errornorm(mode, ocp.solve(problem).control) < 1e-6


def test_unsteady_stokes():
    mesh, t = UnitSquareMesh(3, 3), Constant(0.0)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, f = Function(W), Function(VectorFunctionSpace(mesh, "DG", 0))
    (u, p), (v, q), (x1, x2) = split(w), TestFunctions(W), SpatialCoordinate(mesh)
    misfit = u - t * as_vector([x2 - 0.5, 0.5 - x1])
    parts = {
        "pde": (inner(ocp.Dt(u) - f, v) + inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx,
        "cost": (inner(misfit, misfit) + 1e-3 * inner(f, f)) * dx,
        "bcs": DirichletBC(W.sub(0), 0, "on_boundary"),
        "time": ocp.Time(t, 1.0, 3),
        "nullspace": MixedVectorSpaceBasis(
            W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)]
        ),
    }
    direct = confirmed(ocp.Problem(w, f, **parts))
    stepped = ocp.solve(ocp.Problem(w, f, **parts), ocp.SemismoothNewton(**CG))
    assert stepped.objective == pytest.approx(direct.objective, rel=1e-9)
    with pytest.raises(ocp.ProblemError, match="the cost depends on it"):
        ocp.solve(ocp.Problem(w, f, **parts, final_cost=p * dx))


@pytest.mark.parametrize("order", [1, 2])
def test_order_in_time(order):
    """The ODE y′ = u with the cost ∫ y² + u² has the optimum y = cosh(1 − t) / cosh 1."""
    y, u, v, t, _ = fields()
    errors = []
    for steps in (64, 128):
        time = ocp.Time(t, 1.0, steps, order)
        result = ocp.solve(
            ocp.Problem(y, u, diffusion(y, u, v), (y**2 + u**2) * dl, time=time, initial=1)
        )
        middle = largest(result.control.at(0.5)) + sinh(0.5) / cosh(1)
        errors.append([result.objective - tanh(1), largest(result.state[-1]) - 1 / cosh(1), middle])
    assert np.log2(np.divide(*errors)) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("name, best", [("heat_dirac", 164 / 45), ("rod", 0.46816)])
def test_known_optimum_by_extrapolation(name, best):
    coarse, fine = (ocp.solve(bundled(name, 20, steps=steps)).objective for steps in (40, 80))
    assert 2 * fine - coarse == pytest.approx(best, rel=5e-3)


def test_trajectories_and_what_the_functions_hold():
    y, u, v, t, x = fields()
    t.assign(7.0)
    bounds, scale = ocp.Bounds(u, upper=t), Constant(1.0)
    cost = ((y - scale) ** 2 + 1e-2 * u**2) * dl
    time = ocp.Time(t, 2.0, 4)
    problem = ocp.Problem(y, u, diffusion(y, u, v), cost, (), bounds, time=time, initial=x)
    result = ocp.solve(problem)
    assert list(result.state.times) == [0, 0.5, 1, 1.5, 2] and len(result.state) == 5
    assert list(result.control.times) == list(result.adjoint.times) == [0.5, 1, 1.5, 2]
    assert float(t) == 7 and errornorm(y, result.state[-1]) == errornorm(u, result.control[3]) == 0
    assert largest(result.control[0]) == 0.5 and largest(result.multiplier(bounds)[0]) > 0
    assert largest(result.multiplier(0, "lower")[0]) == 0
    assert errornorm(0.5 * sum(result.state[:2]), result.state.at(0.25)) < 1e-14
    scale.assign(0.5)
    again = ocp.solve(problem).objective  # from the last trajectories
    fresh = ocp.Problem(y, u, problem.pde, cost, (), bounds, time=time, initial=x)
    assert again == pytest.approx(ocp.solve(fresh).objective, rel=1e-9) != result.objective


def test_the_last_check_notices_a_wrong_time_step(monkeypatch):
    y, u, v, t, _ = fields()
    problem = ocp.Problem(
        y, u, diffusion(y, u, v), (y**2 + u**2) * dl, time=ocp.Time(t, 1.0, 4), initial=1
    )
    stack = Model._differentiate

    def spoilt(model):
        model.stacking.scheme.bands[1] *= 1.0001
        stack(model)

    monkeypatch.setattr(Model, "_differentiate", spoilt)
    with pytest.raises(ocp.ConvergenceError, match="the residual of pde"):
        ocp.solve(problem)


y, u, v, t, x = fields()
REFUSED = {
    "Dt in pde needs time": lambda: {"time": None},
    "final_cost needs time": lambda: {"time": None, "pde": (y - u) * v * dx, "final_cost": y * dx},
    r"Dt\(u\) is not supported": lambda: {"pde": (y + ocp.Dt(u)) * v * dx},
    "first-order system": lambda: {"pde": ocp.Dt(ocp.Dt(y)) * v * dx},
    "steps must be": lambda: {"time": ocp.Time(t, 1.0, 2.5)},
    "end must be": lambda: {"time": ocp.Time(t, -1.0, 2)},
    "order must be": lambda: {"time": ocp.Time(t, 1.0, 2, 3)},
    "t must be": lambda: {"time": ocp.Time(0.0, 1.0, 2)},
    "one value for each": lambda: {"time": ocp.Time(t, 1.0, 2, data={Constant(0): [1]})},
    "list it in steady": lambda: {"initial": u},
    "cannot hold the state": lambda: {"initial": y},
    "linear in the steady": lambda: {"initial": u**2, "steady": u},
    "initial has shape": lambda: {"initial": as_vector([x, x])},
    "is not a control": lambda: {"steady": [y]},
    "cannot depend on t": lambda: {"constraints": ocp.IntegralBounds(u * dx, t)},
    r"crossed.*t = 0.75": lambda: {"constraints": ocp.Bounds(u, 0, 0.6 - t)},
    "at another": lambda: {"constraints": ocp.Bounds(u, t, t + 0.1), "steady": u},
    "contradicts.*t = 1": lambda: {
        "bcs": DirichletBC(y.function_space(), t, 1),
        "constraints": ocp.Bounds(y, upper=0.8),
    },
    "does not fit in memory": lambda: {"time": ocp.Time(t, 1.0, 10**12)},
}


@pytest.mark.parametrize("words", REFUSED)
def test_refusal(words):
    parts = {"pde": diffusion(y, u, v), "cost": (y**2 + u**2) * dl, "time": ocp.Time(t, 1.0, 4)}
    with pytest.raises(ocp.ProblemError, match=words):
        ocp.solve(ocp.Problem(y, u, **parts | REFUSED[words]()))
