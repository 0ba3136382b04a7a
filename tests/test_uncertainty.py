"""Posteriors against dense inverses of plain Firedrake's matrices."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from firedrake import *
from helpers import own_rows, with_two_ranks
from hypothesis import given, settings
from hypothesis import strategies as st

import ocp
from ocp.analysis.fields import entries_of, like
from ocp.linalg.direct.dissection import Dissection

NOISE = 0.002


def dense(form, **options):
    matrix = assemble(form, **options).petscmat
    return matrix.getValues(*map(range, matrix.getSize()))


class Sources:
    """A source field, seen through the state at 25 sensors."""

    def __init__(self, n=12, prior="Matern", upper=None, comm=COMM_WORLD, levels=0, **more):
        mesh = MeshHierarchy(UnitSquareMesh(n, n, comm=comm), levels)[-1]
        self.V = V = FunctionSpace(mesh, "CG", 1)
        y, u, v = Function(V), Function(V, name="source"), TestFunction(V)
        sensors = VertexOnlyMesh(mesh, np.random.default_rng(0).uniform(0.1, 0.9, (25, 2)))
        self.P, self.sigma = FunctionSpace(sensors, "DG", 0), Constant(2.0)
        self.data = Function(self.P).interpolate(0.1 * sin(3 * SpatialCoordinate(sensors)[0]))
        self.own = {
            "Matern": ocp.Matern(u, self.sigma, 0.4),
            "seminorm": 0.5 * inner(grad(u), grad(u)) * dx(mesh),
            "none": 0,
        }[prior]
        cost = 0.5 * ((interpolate(y, self.P) - self.data) / Constant(NOISE)) ** 2 * dx(sensors)
        self.problem = ocp.Problem(
            y,
            u,
            (inner(grad(y), grad(v)) - u * v) * dx,
            cost + self.own,
            DirichletBC(V, 0, "on_boundary"),
            ocp.Bounds(u, upper=upper) if upper else (),
            **more,
        )

    def matrices(self):
        """The map from the source to the readings, and the precision of the prior."""
        w, v, bcs = TrialFunction(self.V), TestFunction(self.V), self.problem.bcs
        M, S = dense(w * v * dx), dense(inner(grad(w), grad(v)) * dx)
        loads = M.copy()
        loads[bcs[0].nodes] = 0
        A = dense(inner(grad(w), grad(v)) * dx, bcs=bcs)
        F = dense(interpolate(w, self.P)) @ np.linalg.solve(A, loads)
        if not isinstance(self.own, ocp.Matern):
            return F, S
        kappa = 8**0.5 / 0.4
        K = (kappa**2 * M + S + 0.55 * kappa * dense(w * v * ds)) / (2.0 * kappa * (4 * pi) ** 0.5)
        return F, K @ (K / M.sum(axis=1)[:, None])


@pytest.mark.parametrize(
    "options",
    [{}, {"upper": 2.5}, {"prior": "seminorm"}, {"state_parameters": {"pc_type": "jacobi"}}],
    ids=["Matern", "bound", "seminorm", "own solver"],
)
def test_the_posterior_is_the_dense_inverse(options):
    case = Sources(**options)
    result = ocp.solve(case.problem)
    posterior = ocp.uncertainty(case.problem)
    F, R = case.matrices()
    free = result.control.dat.data_ro < options.get("upper", np.inf)
    assert free.all() != ("upper" in options)
    data, R = (M[np.ix_(free, free)] for M in (F.T @ F / NOISE**2, R))
    expected = np.zeros(free.size)
    expected[free] = np.linalg.inv(data + R).diagonal() ** 0.5
    assert posterior.std.dat.data_ro == pytest.approx(expected, rel=0.01)
    shares = scipy.linalg.eigvalsh(R, data + R)[:10]
    assert 1 / (1 + posterior.eigenvalues[:10]) == pytest.approx(shares, rel=1e-3, abs=1e-9)
    assert len(posterior.eigenvalues) <= 25
    draws = np.array([posterior.sample(seed).dat.data_ro for seed in range(400)])
    assert np.array_equal(draws[3], posterior.sample(3).dat.data_ro)
    spread = np.mean((draws - result.control.dat.data_ro) ** 2, axis=0) ** 0.5
    assert spread == pytest.approx(expected, rel=0.15)


def test_the_truth_lies_within_two_deviations_in_95_of_100_draws():
    case, random, inside = Sources(), np.random.default_rng(0), []
    F, R = case.matrices()
    ocp.solve(case.problem)
    std = ocp.uncertainty(case.problem).std.dat.data_ro
    for truth in random.multivariate_normal(0 * std, np.linalg.inv(R), 30):
        case.data.dat.data[:] = F @ truth + NOISE * random.standard_normal(len(F))
        inside.append(np.abs(ocp.solve(case.problem).control.dat.data_ro - truth) < 2 * std)
    assert 0.93 < np.mean(inside) < 0.975


@pytest.mark.mpi
def test_ranks_change_no_deviation(tmp_path):
    totals = []
    for comm in (COMM_SELF, COMM_WORLD):
        case = Sources(upper=2.5, comm=comm)
        ocp.solve(case.problem)
        posterior = ocp.uncertainty(case.problem)
        slope = ocp.sensitivity(case.problem, case.sigma)
        totals.append([assemble(posterior.std**2 * dx), slope.objective])
    assert totals[0] == pytest.approx(totals[1], rel=1e-4)
    figure = posterior.plot(COMM_WORLD.bcast(tmp_path) / "posterior.png")
    assert COMM_WORLD.rank or len(figure.axes) == 6


def heaters(kind):
    """Two parameters, or one that changes in time. A rank other than the first owns none."""
    mesh = UnitSquareMesh(4, 4)
    V, R, x = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0), SpatialCoordinate(mesh)
    y, v, a, b = Function(V), TestFunction(V), Function(R, name="a"), Function(R, name="b")
    tilt, seen = Constant(0.0 if kind == "alike" else 1.0), Constant(1.0)
    pde = (inner(grad(y), grad(v)) + y * v + y**3 * v - (a + b * (1 + tilt * x[0])) * v) * dx
    more = {
        "time": {"time": ocp.Time(Constant(0.0), 1.0, 3), "steady": b},
        "cases": {"cases": ocp.Cases({seen: [1.0, 1.3]}, weights=[1, 1])},
        "total": {"constraints": ocp.IntegralBounds((a + b) * dx, 1, 1)},
    }.get(kind, {})
    if kind == "time":
        pde += ocp.Dt(y) * v * dx
    cost = 0.5 * ((y - seen * (1 + 0.02 * x[0])) / Constant(0.1)) ** 2 * dx
    return ocp.Problem(y, [a, b], pde, cost, **more)


@pytest.mark.parametrize("kind", with_two_ranks(["steady", "time", "cases"], "time"))
def test_parameters_get_the_inverse_of_the_cost_s_second_differences(kind):
    problem = heaters(kind)
    result = ocp.solve(problem)
    posterior, J = ocp.uncertainty(problem), ocp.Reduced(problem)
    best = COMM_WORLD.bcast(entries_of(result.control))

    def cost(move):
        return J(like(result.control, (best + move)[: best.size * (COMM_WORLD.rank == 0)]))

    steps = 1e-3 * np.eye(best.size)
    H = np.zeros(steps.shape)
    for i, j in zip(*np.triu_indices(best.size), strict=True):
        a, b = steps[i], steps[j]
        H[i, j] = H[j, i] = (cost(a + b) - cost(a - b) - cost(b - a) + cost(-a - b)) / 4e-6
    assert np.linalg.inv(posterior.covariance) == pytest.approx(H, rel=1e-4)
    std = COMM_WORLD.bcast(entries_of(posterior.std))
    assert std**2 == pytest.approx(posterior.covariance.diagonal())
    assert f"± {std[-1]:.2g}" in str(posterior)


def test_an_active_constraint_leaves_no_spread_across_it():
    ocp.solve(problem := heaters("total"))
    posterior = ocp.uncertainty(problem)
    assert abs(posterior.covariance.sum()) < 1e-6 * posterior.covariance[0, 0]
    assert len(posterior.plot().axes) == 3


def test_an_undetermined_control_is_named():
    ocp.solve(problem := heaters("alike"))
    with pytest.raises(ocp.ProblemError, match="do not determine a combination of a and b"):
        ocp.uncertainty(problem)
    ocp.solve(problem := Sources(8, "none").problem)
    with pytest.raises(ocp.ProblemError, match="do not determine source, and nothing regularises"):
        ocp.uncertainty(problem)


@pytest.mark.parametrize(
    "mesh", [(UnitIntervalMesh, 100), (UnitSquareMesh, 32, 32), (UnitCubeMesh, 12, 12, 12)], ids=len
)
def test_a_matern_prior_has_its_mean_deviation_and_length(mesh):
    V = FunctionSpace(mesh[0](*mesh[1:]), "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    problem = ocp.Problem(y, u, (y - u) * v * dx, ocp.Matern(u, 3.0, 0.5, mean=2))
    assert ocp.solve(problem).control.dat.data_ro == pytest.approx(2, rel=1e-6)
    posterior = ocp.uncertainty(problem)
    std = posterior.std.dat.data_ro
    assert np.median(std) == pytest.approx(3, rel=0.08)
    assert np.quantile(std, [0.05, 0.95]) == pytest.approx(3, rel=0.2)
    if len(mesh) == 2:
        draws = [posterior.sample(seed).dat.data_ro[[25, 75]] for seed in range(2000)]
        assert np.corrcoef(np.transpose(draws))[0, 1] == pytest.approx(0.14, abs=0.05)


def test_a_steady_control_s_prior_counts_once():
    mesh = UnitIntervalMesh(100)
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    pde, time = (ocp.Dt(y) - u) * v * dx, ocp.Time(Constant(0.0), 8.0, 2)
    for steady, expected in [(u, 1.5), ((), 0.75)]:
        problem = ocp.Problem(y, u, pde, 4 * ocp.Matern(u, 3.0, 0.2, 1), time=time, steady=steady)
        ocp.solve(problem)
        std = entries_of(ocp.uncertainty(problem).std)
        assert np.median(std) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("options", [{}, {"ksp_type": "cg"}], ids=["default", "reduced"])
def test_krylov_counts_with_a_matern_prior_do_not_grow(options):
    solver = ocp.SemismoothNewton(nested=False, solver_parameters=options)
    results = [ocp.solve(Sources(24, levels=levels).problem, solver) for levels in (1, 2)]
    coarse, fine = (max(row["krylov"] for row in own_rows(result)) for result in results)
    assert fine <= coarse + 2 <= 30


def test_bad_priors_are_refused():
    V = FunctionSpace(mesh := UnitIntervalMesh(4), "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    cells = Function(FunctionSpace(mesh, "DG", 0))
    for words, make in {
        '"CG" space': lambda: ocp.Matern(cells, 1, 1),
        "positive and finite": lambda: ocp.Matern(u, 1, 0),
        "sigma must be a number": lambda: ocp.Matern(u, y, 1),
        "positive factor": lambda: -ocp.Matern(u, 1, 1),
        "is not one": lambda: ocp.Matern(y, 1, 1),
        "must be data": lambda: ocp.Matern(u, 1, 1, mean=y),
    }.items():
        with pytest.raises(ocp.ProblemError, match=words):
            ocp.Problem(y, u, (y - u) * v * dx, y**2 * dx + make())


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), size=st.sampled_from([1, 150, 400]), links=st.integers(0, 3))
def test_dissection_inverts_any_pattern(seed, size, links):
    random = np.random.default_rng(seed)
    B = sp.random_array((size, size), density=min(links / size, 1), rng=random) + sp.eye_array(size)
    R = sp.csr_array(B @ B.T + sp.eye_array(size))
    factor, inverse = Dissection(R), np.linalg.inv(R.toarray())
    assert np.allclose(factor.backward(factor.forward(np.eye(size))), inverse)
    assert np.allclose(factor.inverse_diagonal(), inverse.diagonal())
