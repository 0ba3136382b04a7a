"""The two-field cycle: which smoother runs, how fast it converges, and that MUMPS agrees."""

from itertools import pairwise

import numpy as np
import pytest
from firedrake import *
from helpers import DIRECT, J64, bundled, own_rows, poisson, routes, unit_square
from hypothesis import given, settings
from hypothesis import strategies as st

import ocp
from ocp.io.problem_file import ProblemFile
from ocp.linalg.algebra.matrices import Diagonal
from ocp.linalg.algebra.vectors import Ranks
from ocp.linalg.kkt import krylov
from ocp.linalg.kkt.shell import Scaling
from ocp.linalg.multigrid.gauss_seidel import GaussSeidel
from ocp.linalg.multigrid.grids import Grids
from ocp.linalg.multigrid.ilu import BlockILU
from ocp.linalg.options import Options
from ocp.solvers.driver.levels import Level

pytestmark = pytest.mark.mpi


def smoother(problem):
    return type(Level.of(problem)._system[1].route.core.inverse.levels[0])


def stretched():
    return MeshHierarchy(RectangleMesh(16, 16, 1, 6), 2)[-1]


def upper_bound(y, u):
    return ocp.Bounds(u, upper=0)


def advected(speed):
    def pde(y, u, v):
        return (inner(grad(y), grad(v)) + Constant(speed) * y.dx(0) * v - u * v) * dx

    return poisson(unit_square(64), 1e-5, upper_bound, pde=pde)


@pytest.mark.parametrize(
    "make, options, expected",
    [
        (lambda: bundled("state_obstacle", 64), {}, GaussSeidel),
        (lambda: advected(20), {}, GaussSeidel),
        (lambda: advected(400), {}, BlockILU),
        (lambda: poisson(stretched(), 1e-5, upper_bound), {}, BlockILU),
        (lambda: bundled("state_and_control", 64), {}, BlockILU),
        (lambda: bundled("control_bound", 64), {"mg_levels_ksp_max_it": 2}, BlockILU),
    ],
    ids=["state bound", "breeze", "gale", "stretched", "both bounds", "options"],
)
def test_the_smoother_suits_the_problem(make, options, expected):
    problem = make()
    solver = ocp.MoreauYosida(shift=False, solver_parameters=options)
    result = ocp.solve(problem, solver)
    assert smoother(problem) is expected and routes(result) == {"geometric multigrid"}
    assert max(row["krylov"] for row in own_rows(result)) <= 25
    direct = ocp.solve(make(), ocp.MoreauYosida(solver_parameters=DIRECT))
    assert result.objective == pytest.approx(direct.objective, rel=1e-6)


def test_a_failing_cycle_hands_over_to_ilu(monkeypatch):
    monkeypatch.setattr(GaussSeidel, "finish", lambda self: np.nan * self.b)
    problem = bundled("control_bound", 64)
    result = ocp.solve(problem)
    assert smoother(problem) is BlockILU and routes(result) == {"geometric multigrid"}
    assert result.objective == pytest.approx(J64["control_bound"], rel=1e-8)


@settings(max_examples=12)
@given(
    radius=st.floats(0.05, 0.4),
    width=st.sampled_from([0.005, 0.05, 1.0]),
    gamma=st.sampled_from([0, 1e4, 1e8, 1e11]),
)
def test_few_steps_solve_a_penalty_on_any_ring(radius, width, gamma):
    problem = bundled("state_obstacle", 128)
    level = Level.of(problem)
    model, system = level.model, level.system(ocp.MoreauYosida())
    model.refresh()
    x, y = problem.mesh.coordinates.dat.data_ro.T
    depth = radius - np.hypot(x - 0.48, y - 0.53)
    penalty = gamma * model.box.mass * ((depth > 0) & (depth < width))
    blocks, ranks, layout = model.blocks(), model.ranks, model.layout
    known = layout.join(np.sin(3 * x) * y, np.cos(4 * y), x * y)
    known[layout.y] *= penalty == 0
    model.structure.reduce(known)
    rhs = blocks.apply(layout, known)
    system.factor(blocks, model.box.free, Diagonal(ranks, penalty))
    found = system.solve(rhs, 1e-8)
    assert system.name == "geometric multigrid" and system.iterations <= 20
    assert ranks.norm(found - known) <= 1e-5 * ranks.norm(known)


def test_gmres_takes_over_from_slow_corrections(monkeypatch):
    quick = ocp.solve(bundled("control_bound", 64))
    monkeypatch.setattr(krylov, "QUICK", 1e-6)
    handed_over = ocp.solve(bundled("control_bound", 64))
    assert handed_over.objective == pytest.approx(quick.objective, rel=1e-9)
    assert handed_over.linear_iterations <= quick.linear_iterations + 2


@pytest.mark.parametrize("method", ["gmres", "bcgs"])
def test_gmres_lengthens_a_restart_that_is_too_short(method):
    """A cyclic shift breaks BiCGStab, and leaves GMRES no progress at all before its last step."""

    class Shift:
        unit = Scaling([1.0], [20])

        def multiply(self, d):
            return np.roll(d, 1)

        def precondition(self, residual):
            return residual.copy()

    shift, rhs = Shift(), np.eye(20)[0]
    solver = krylov.Iteration(Ranks(COMM_SELF), shift, Options({}, "shift_"), method)
    assert solver.solve(rhs.copy(), 1e-10, False) == pytest.approx(np.roll(rhs, -1))
    assert solver.solve(2 * rhs, 1e-10, False) == pytest.approx(np.roll(2 * rhs, -1))
    assert solver.count == 20


def test_bicgstab_counts_its_cycles_and_frees_its_vectors():
    class Spread:
        unit, cycles, diagonal = Scaling([1.0], [50]), 0, np.linspace(1, 9, 50)

        def multiply(self, d):
            return self.diagonal * d

        def precondition(self, residual):
            self.cycles += 1
            return residual.copy()

    spread, options = Spread(), Options({"ksp_norm_type": "preconditioned"}, "spread_")
    solver = krylov.Iteration(Ranks(COMM_SELF), spread, options, "bcgs")
    assert solver.solve(np.ones(50), 1e-8, False) == pytest.approx(1 / spread.diagonal)
    assert solver._krylov.getType() == "bcgs" and solver.count == spread.cycles - 1
    solver.release()
    assert not solver._pc.getPythonContext().latest


@pytest.mark.parametrize("name", ["control_bound", "state_obstacle"])
def test_krylov_counts_do_not_depend_on_the_ranks(name):
    def count(comm):
        mesh = MeshHierarchy(UnitSquareMesh(32, 32, comm=comm), 2)[-1]
        return ocp.solve(ProblemFile(name).problem(mesh, {})).linear_iterations

    assert count(COMM_WORLD) == pytest.approx(count(COMM_SELF), rel=0.3)


@pytest.mark.parametrize("wavy", [False, True])
def test_coarse_operators_are_galerkin_whether_inherited_or_not(wavy, monkeypatch):
    """A coarser solve's operator may stand in only if its mesh resolves the coefficient."""

    def pde(y, u, v):
        k = Function(y.function_space()).interpolate(2 + wavy * sin(40 * x[0]))
        return k * inner(grad(y), grad(v)) * dx - u * v * ocp.lumped(dx)

    x, verdicts, judge = SpatialCoordinate(unit_square(128)), [], Grids._is_galerkin
    monkeypatch.setattr(
        Grids, "_is_galerkin", lambda *given: verdicts.append(judge(*given)) or verdicts[-1]
    )
    problem = poisson(unit_square(128), 1e-5, upper_bound, pde=pde)
    ocp.solve(problem)
    assert set(verdicts) == {not wavy}
    grids = Level.of(problem)._system[1].route.core.routes.grids
    for (fine, coarse), P, held in zip(
        pairwise(grids.latest), grids.prolongations, grids.held[1:], strict=True
    ):
        probe = np.sin(np.arange(held.size)) * ~held
        assert grids.ranks.norm(coarse @ probe - fine.projected(P) @ probe) < 1e-10
