"""Small things that many tests use."""

import os
import subprocess
import sys
from collections import Counter
from functools import cache

import numpy as np
import pytest
from firedrake import *

import ocp
from ocp.io.problem_file import ProblemFile

# Optima on UnitSquareMesh(64, 64), by Clarabel. optima.py computes them anew.
J64 = {
    "control_bound": 0.36369295404,
    "state_and_control": 0.09268294663,
    "gradient_bound": 0.09126555507,
    "state_obstacle": 0.10233368555,
    "semilinear": 12.762032895,
    "neumann": 0.29769471679,
    "dirichlet": 0.20517226248,
    "superconductor": 0.06688415101,
    "sparse": 0.02503573898,
}
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def with_two_ranks(cases, *chosen):
    """Parameters of a test, of which the ``chosen`` also run on two ranks."""
    assert all(case in cases for case in chosen)
    return [pytest.param(case, marks=[pytest.mark.mpi] * (case in chosen)) for case in cases]


@cache
def unit_square(n):
    return ProblemFile("control_bound").mesh(n)


def bundled(name, n, **parameters):
    file = ProblemFile(name)
    square = name in J64 or name in ("manufactured", "bratu", "robin")
    return file.problem(unit_square(n) if square else file.mesh(n), parameters)


def poisson(mesh, alpha=1e-3, bounds=lambda y, u: [], **changes):
    """A lumped tracking problem in any dimension; ``changes`` are functions of y, u and v."""
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V, name="y"), Function(V, name="u"), TestFunction(V)
    x, dl = SpatialCoordinate(mesh), ocp.lumped(dx)
    target = Function(V).interpolate(sin(5 * x[0]) + cos(4 * x[len(x) - 1]))
    parts = {
        "pde": inner(grad(y), grad(v)) * dx - u * v * dl,
        "cost": 0.5 * (y - target) ** 2 * dl + 0.5 * Constant(alpha) * u**2 * dl,
        "bcs": DirichletBC(V, 0, "on_boundary"),
    }
    parts |= {name: make(y, u, v) for name, make in changes.items()}
    return ocp.Problem(y, u, constraints=bounds(y, u), **parts)


def own_rows(result):
    return result.history[len(result.history) - result.iterations :]


def steps_for(result, column):
    return list(Counter(row[column] for row in own_rows(result)).values())


def routes(result):
    return {row["linear_solver"] for row in own_rows(result)}


def largest(function):
    return function.comm.allreduce(np.max(function.dat.data_ro, initial=-np.inf), op=max)


def smallest(function):
    return function.comm.allreduce(np.min(function.dat.data_ro, initial=np.inf), op=min)


def forward_cost(problem):
    """The cost after Firedrake's own solve of the equation, for the control as it now is."""
    options = DIRECT | {"snes_rtol": 1e-14, "snes_atol": 1e-10, "mat_mumps_icntl_24": 1}
    for part in problem.state.subfunctions:
        part.dat.data[...] *= 1.001
    solve(
        problem.pde == 0,
        problem.state,
        problem.bcs,
        solver_parameters=options,
        nullspace=problem.nullspace,
    )
    cost = assemble(problem.smooth_cost)
    for prior in problem.objective.priors:
        v = TestFunction(prior.control.function_space())
        numbers = [Constant(number) for number in prior.coefficients()]
        image = assemble(prior.operator(prior.control - prior.mean, v, numbers)).dat.data_ro
        cost += COMM_WORLD.allreduce(np.sum(image**2 / assemble(v * dx).dat.data_ro)) / 2
    return cost + sum(
        float(t.weight) * assemble(abs(t.control) * ocp.lumped(dx)) for t in problem.sparsity
    )


def launch(*words, ranks=1):
    """The command and environment that run Python, under mpiexec for several ranks."""
    environment = {
        k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_", "PYTEST_"))
    }
    environment |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    environment["OMPI_MCA_mpi_yield_when_idle"] = "1"  # other tests share the cores
    launcher = (
        ["mpiexec", "--oversubscribe", "--bind-to", "none", "-n", str(ranks)] if ranks > 1 else []
    )
    return {"args": [*launcher, sys.executable, *map(str, words)], "env": environment}


def python(*words, ranks=1, **options):
    return subprocess.run(
        **launch(*words, ranks=ranks), capture_output=True, text=True, timeout=900, **options
    )
