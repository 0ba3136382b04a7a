"""A converged result is a minimum: the proof of convexity, and the search where there is none."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from firedrake import *
from helpers import forward_cost, poisson, unit_square, with_two_ranks
from hypothesis import given, settings
from hypothesis import strategies as st
from random_problems import smooth, square

import ocp
from ocp.discrete.convexity import Convexity
from ocp.linalg.algebra.vectors import Ranks
from ocp.solvers import Solver

dl = ocp.lumped(dx)
METHODS = [ocp.SemismoothNewton(), ocp.InteriorPoint(), ocp.Descent()]
ROUTES = {
    "factorised": (0, {"pc_type": "cholesky"}),
    "without inertia": (0, {"pc_type": "lu"}),
    "multigrid": (0, {"pc_type": "mg"}),
    "reduced": (0, {"ksp_type": "cg"}),
    "factorised in time": (3, {"pc_type": "cholesky"}),
    "multigrid in time": (3, {"pc_type": "mg"}),
    "reduced in time": (3, {"ksp_type": "cg"}),
}


class Indefinite:
    """min a|∇y|² − b y² + c y u + α u² + g y between bounds, where all numbers can be drawn."""

    def __init__(self, steps, mesh):
        self.V = V = FunctionSpace(mesh, "CG", 1)
        self.steps, self.g = steps, Function(V)
        self.numbers = a, b, c, alpha = [Constant(0.0) for _ in range(4)]
        self.lower = Constant(-1.0)
        y, u, v = Function(V), Function(V), TestFunction(V)
        pde = inner(grad(y), grad(v)) * dx - u * v * dl + (ocp.Dt(y) * v * dl if steps else 0)
        cost = a * inner(grad(y), grad(y)) * dx
        cost += (-b * y**2 + c * y * u + alpha * u**2 + self.g * y) * dl
        self.parts = y, u, pde, cost, DirichletBC(V, 0, "on_boundary")

    def problem(self):
        y, u, *_ = self.parts
        y.zero(), u.zero()
        time = ocp.Time(Constant(0.0), 1.0, self.steps) if self.steps else None
        return ocp.Problem(*self.parts, ocp.Bounds(u, self.lower, 1), time=time)

    def dense(self):
        """The reduced Hessian, and the gradient at zero, for the controls of all steps in turn."""
        trial, test, steps = TrialFunction(self.V), TestFunction(self.V), max(self.steps, 1)
        K, M = (
            assemble(form).petscmat[:, :]
            for form in (inner(grad(trial), grad(test)) * dx, trial * test * dl)
        )
        inside = np.ones(len(K), bool)
        inside[self.parts[-1].nodes] = False
        rates = self.steps * (np.eye(steps) - np.eye(steps, k=-1))
        A = np.kron(rates, M) + np.kron(np.eye(steps), K)
        K, M, inside = np.kron(np.eye(steps), K), np.kron(np.eye(steps), M), np.tile(inside, steps)
        S = np.zeros(A.shape)
        S[inside] = np.linalg.solve(A[inside][:, inside], M[inside])
        a, b, c, alpha = map(float, self.numbers)
        half = S.T @ (a * K - b * M) @ S + c * S.T @ M + alpha * M
        return half + half.T, S.T @ M @ np.tile(self.g.dat.data_ro, steps)


@cache
def indefinite(steps):
    return Indefinite(steps, square(4, 1))


@pytest.mark.parametrize("route", ROUTES)
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), on_a_saddle=st.booleans(), at_a_bound=st.booleans())
def test_a_result_meets_the_second_order_condition(route, seed, on_a_saddle, at_a_bound):
    (steps, options), rng = ROUTES[route], np.random.default_rng(seed)
    family = indefinite(steps)
    a = rng.choice([0.0, 1.0])
    drawn = a, (1 + 20 * a) * 10 ** rng.uniform(0, 1), rng.choice([0.0, -0.1]), 1e-3
    for number, value in zip(family.numbers, drawn, strict=True):
        number.assign(value)
    family.g.assign(0.0 if on_a_saddle else 0.05 * smooth(family.V, rng))
    family.lower.assign(0.0 if at_a_bound else -1.0)
    result = ocp.solve(family.problem(), ocp.SemismoothNewton(solver_parameters=options))

    H, g = family.dense()
    u = np.concatenate([f.dat.data_ro for f in (result.control if steps else [result.control])])
    gradient, lower = H @ u + g, float(family.lower)
    tolerance = 1e-7 * np.abs(H).sum(axis=1).max()
    assert np.all(gradient[u > lower + 1e-6] < tolerance)
    assert np.all(gradient[u < 1 - 1e-6] > -tolerance)
    critical = np.abs(gradient) <= tolerance
    assert np.linalg.eigvalsh(H[critical][:, critical]).min(initial=0) > -tolerance


def on_a_saddle():
    """Each diagonal entry of the cost's Hessian is positive, though the Hessian is not."""
    family = Indefinite(0, unit_square(8))
    for number, value in zip(family.numbers, (1, 100, 0, 1e-3), strict=True):
        number.assign(value)
    return family.problem()


@pytest.mark.parametrize("solver", with_two_ranks(METHODS, METHODS[0]), ids=type)
def test_a_stationary_start_that_is_a_saddle_is_left(solver):
    problem = on_a_saddle()
    result = ocp.solve(problem, solver)
    problem.control.assign(1)
    assert result.objective <= forward_cost(problem) * (1 - 1e-6) < -0.1


@dataclass(frozen=True, kw_only=True)
class Contented(Solver):
    """Any first-order method would stay at a stationary start."""

    handles = ("control bounds",)

    def steps(self, work, z):
        yield (step := work.step(work.equilibrate(z)))
        return step


@pytest.mark.parametrize("solver", [Contented(), ocp.SemismoothNewton(safeguard=False)], ids=type)
def test_without_a_safeguard_a_saddle_raises(solver):
    with pytest.raises(ocp.ConvergenceError, match="saddle"):
        ocp.solve(on_a_saddle(), solver)


def test_what_the_forms_prove():
    V = FunctionSpace(unit_square(8), "CG", 1)
    y, u, changing, x = Function(V), Function(V), Constant(1), SpatialCoordinate(V.mesh())
    positive, signed = Function(V).interpolate(x[0]), Function(V).interpolate(x[0] - 0.5)
    miss = grad(y) - as_vector([signed, x[0] * u])
    convex = [
        0.5 * (y - sin(x[0])) ** 2 + Constant(1e-3) / 2 * u * u - 3 * y,
        positive * inner(miss, miss) + exp(signed) * y.dx(0) ** 4 + exp(y - u),
        conditional(changing > 0.5, 2, signed**2) * (y + u / 2) ** 2,
        -(Constant(-2) * y**2),
        inner(grad(y) - grad(signed), grad(y) - grad(signed)),
    ]
    unproven = [
        inner(grad(y), grad(y)) - 100 * y**2,
        signed * y**2,
        changing * y**2,
        Constant(-1) * u**2,
        y * u,
        y**3,
        (y**2 - 1) ** 2,
        (y / u) ** 2,
        -exp(y),
    ]
    proof = Convexity(Ranks(V.comm), [y, u], [changing])
    assert [proof.is_convex(term * dx) for term in convex] == [True] * len(convex)
    assert [proof.is_convex(term * dx) for term in unproven] == [False] * len(unproven)


def test_a_weight_that_turns_negative_voids_the_proof():
    weight = Constant(1.0)
    problem = poisson(
        unit_square(8),
        bounds=lambda y, u: ocp.Bounds(u, -1, 1),
        cost=lambda y, u, v: (weight * y**2 + Constant(1e-4) * u**2) * dl,
    )
    assert ocp.solve(problem).objective == 0
    weight.assign(-1.0)
    assert ocp.solve(problem).objective < -1e-3


@pytest.mark.parametrize("start", with_two_ranks([0.1, 0.3, 1, 3, 100], 3))
def test_a_family_of_minima_ends_in_one_of_them(start):
    """Any control whose state has the energy 2 is optimal, so all multipliers vanish."""
    V, R = FunctionSpace(unit_square(8), "CG", 1), FunctionSpace(unit_square(8), "R", 0)
    y, u, v, energy = Function(V), Function(V).assign(start), TestFunction(V), Function(R)
    pde, bc = inner(grad(y), grad(v)) * dx - u * v * dl, DirichletBC(V, 0, "on_boundary")
    defined = ocp.IntegralBounds((y**2 - energy) * dl, 0, 0)
    result = ocp.solve(ocp.Problem(y, [u, energy], pde, (energy - 2) ** 2 * dl, bc, defined))
    assert result.objective < 1e-12 and assemble(y**2 * dl) == pytest.approx(2, rel=1e-6)
    assert result.iterations <= 20


def test_an_h1_control_is_shifted_in_its_own_norm():
    """The domain of least ∫ y, in terms of a displacement. A shift in L² crushes single cells."""
    counts = []
    for refinements in (3, 4):
        mesh = UnitDiskMesh(refinements)
        V, d = FunctionSpace(mesh, "CG", 1), Function(mesh.coordinates.function_space())
        y, v, F = Function(V), TestFunction(V), Identity(2) + grad(d)
        x1, x2 = SpatialCoordinate(mesh) + d
        measure, moved = dx(degree=2), lambda f, F=F: dot(grad(f), inv(F))
        source = 2.5 * (x1 + 0.4 - x2**2) ** 2 + x1**2 + x2**2 - 1
        pde = (inner(moved(y), moved(v)) - source * v) * det(F) * measure
        cost = (y * det(F) + 0.01 * (inner(F, F) / 2 - 1 - ln(det(F)))) * measure
        counts.append(ocp.solve(ocp.Problem(y, d, pde, cost, DirichletBC(V, 0, 1))).iterations)
    assert max(counts) <= 20
