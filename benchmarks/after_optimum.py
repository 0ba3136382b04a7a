"""What follows a solve, beside that solve: python benchmarks/after_optimum.py [N ...]

Times are process CPU seconds on one rank, with compiled kernels. A forward solve is Firedrake's
first on a new mesh, by the quickest of the solvers in classes.py, as there.
"""

import sys
import time

import firedrake as fd
from class_problems import ALPHA, fields, unit_mesh
from classes import FORWARD

import ocp
from ocp.io.problem_file import ProblemFile

SENSORS = 100


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def design(n, bounded):
    """The problems of classes.py, with α as the Constant to ask for."""
    y, u, v, target = fields(unit_mesh(2, n))
    alpha = fd.Constant(ALPHA)
    problem = ocp.Problem(
        state=y,
        control=u,
        pde=(fd.inner(fd.grad(y), fd.grad(v)) - u * v) * fd.dx,
        cost=0.5 * (y - target) ** 2 * fd.dx + 0.5 * alpha * u**2 * fd.dx,
        bcs=fd.DirichletBC(y.function_space(), 0, "on_boundary"),
        constraints=ocp.Bounds(u, -30, 30) if bounded == "control" else ocp.Bounds(y, -0.6, 0.6),
    )
    return problem, alpha


def inversion(n):
    return ProblemFile("inversion").problem(unit_mesh(2, n), {"sensors": SENSORS})


def forward_time(n, parameters):
    V = fd.FunctionSpace(unit_mesh(2, n), "CG", 1)
    y, m, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    pde = fd.exp(m) * fd.inner(fd.grad(y), fd.grad(v)) * fd.dx(degree=2) - 10 * v * fd.dx
    walls = fd.DirichletBC(V, 0, "on_boundary")
    return timed(fd.solve, pde == 0, y, walls, solver_parameters=parameters)[1]


def rows(n):
    for bounded in ("control", "state"):
        problem, alpha = design(n, bounded)
        _, solve = timed(ocp.solve, problem)
        _, own = timed(ocp.sensitivity, problem, alpha)
        yield f"sensitivity with {bounded} bounds: {own:.2f} s, {own / solve:.2f} of the solve"
    forward = min(forward_time(n, parameters) for parameters in FORWARD.values())
    result, solve = timed(ocp.solve, problem := inversion(n))
    krylov = max(row["krylov"] for row in result.history[-result.iterations :])
    route = result.history[-1]["linear_solver"]
    yield f"inversion: {solve:.1f} s, {result.iterations} steps of up to {krylov} by {route}"
    posterior, modes = timed(ocp.uncertainty, problem)
    own = modes + timed(lambda: posterior.std)[1]
    rank = len(posterior.eigenvalues)
    yield f"posterior with std: {own:.1f} s, {own / forward:.0f} forward solves, rank {rank}"


if __name__ == "__main__":
    sizes = list(map(int, sys.argv[1:])) or [64, 128, 256]
    sys.argv[1:] = []
    list(rows(16))  # compiles the kernels
    for n in sizes:
        for row in rows(n):
            print(f"{n}² {row}", flush=True)
