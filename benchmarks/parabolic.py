"""Time-dependent problems: python benchmarks/parabolic.py PART [SIZE ...]

All times are process CPU seconds with compiled kernels, on one rank.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from itertools import product

import firedrake as fd
import numpy as np
import scipy.optimize
import ufl
from firedrake.adjoint import Control, ReducedFunctional
from pyadjoint import continue_annotation, get_working_tape, pause_annotation

import ocp
from ocp.io.problem_file import ProblemFile

CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
GROWING = ("heat", "heat_state", "both bounds", "changing", "semilinear")
ACCURACY = 1e-6  # of the cost, at which L-BFGS-B is stopped


def timed(function):
    began = time.process_time()
    return function(), time.process_time() - began


def made(name, n, steps, **parameters):
    file = ProblemFile(name)
    return file.problem(file.mesh(n), {"steps": steps, **parameters})


def variant(name, n, steps):
    """Problems with consistent masses and a final cost; or the bundled one of this name."""
    if name.startswith("heat"):
        return made(name, n, steps)
    mesh = ProblemFile("heat").mesh(n)
    V, t, (x1, x2) = fd.FunctionSpace(mesh, "CG", 1), fd.Constant(0.0), fd.SpatialCoordinate(mesh)
    y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    shape = fd.Function(V).interpolate(4 * fd.sin(fd.pi * x1) * fd.sin(2 * fd.pi * x2))
    reaction = {"changing": t * y, "semilinear": y**3}.get(name, y)
    bounds = [ocp.Bounds(u, -30, 40)] + [ocp.Bounds(y, upper=0.3)] * (name == "both bounds")
    return ocp.Problem(
        state=y,
        control=u,
        pde=((ocp.Dt(y) + reaction - u) * v + fd.inner(fd.grad(y), fd.grad(v))) * fd.dx,
        cost=((y - t * shape) ** 2 + 1e-3 * u**2) * fd.dx,
        final_cost=0.01 * (y - shape) ** 2 * fd.dx,
        bcs=fd.DirichletBC(V, 0, "on_boundary"),
        constraints=bounds,
        time=ocp.Time(t, end=1.0, steps=steps),
    )


def references(sizes):
    """The cost as mesh and step shrink, beside the published or exact one."""
    cases = {  # the optimum, and the meshes and steps
        "heat_decay": (4.21069, [(16, 16), (32, 32), (64, 64)]),
        "radiation": (2.7197987962, [(16, 32), (32, 64), (64, 128)]),
        "rod": (0.46816, [(20, 100), (20, 200), (20, 400)]),
        "amplitude": (1 / 6 + 26 / (3 * np.pi**2), [(8, 8), (16, 16), (32, 32)]),
        "heat_dirac": (164 / 45, [(32, 64), (64, 128), (128, 256)]),
    }
    for name, (best, runs) in cases.items():
        for order in (1, 2):
            costs = [ocp.solve(made(name, *run, order=order)).objective for run in runs]
            errors = " ".join(f"{cost / best - 1:9.1e}" for cost in costs)
            print(f"{name:<11} order {order}: relative errors {errors}", flush=True)


def steps(sizes):
    """Newton and Krylov steps for pairs of mesh size and number of steps."""
    for n, count in np.reshape(sizes or (32, 32, 64, 64, 128, 128, 256, 256), (-1, 2)).tolist():
        result, seconds = timed(lambda n=n, count=count: ocp.solve(made("heat", n, count)))
        krylov = [row["krylov"] for row in result.history[-result.iterations :]]
        print(f"{n}² × {count}: {result.iterations} Newton steps, Krylov {krylov}, {seconds:.1f} s")


def time_loop(problem):
    """Firedrake's own loop, with one Cholesky factorisation. It gives the cost of some controls."""
    y, u, t, tau = problem.state, problem.control, problem.time.t, 1 / problem.time.steps
    old, trial = fd.Function(y.function_space()), fd.TrialFunction(y.function_space())
    form = ufl.replace(problem.pde, {y: trial, problem.rate: (trial - old) / fd.Constant(tau)})
    linear = fd.LinearVariationalProblem(*fd.system(form), y, problem.bcs, constant_jacobian=True)
    solver = fd.LinearVariationalSolver(linear, solver_parameters=CHOLESKY)

    def run(controls, with_cost=False):
        total = 0.0
        old.assign(0)
        for k, control in enumerate(controls, 1):
            u.assign(control)
            solver.solve()
            old.assign(y)
            if with_cost:  # the tape does not follow a Constant
                total += tau * fd.assemble(ufl.replace(problem.cost, {t: fd.Constant(k * tau)}))
        return total

    return run


def lbfgs(problem, best, patience):
    """firedrake.adjoint with L-BFGS-B in the L² inner product, until the cost is accurate."""
    space, count = problem.control.function_space(), problem.time.steps
    controls = [fd.Function(space) for _ in range(count)]
    scale = np.sqrt(fd.assemble(fd.TestFunction(space) * ocp.lumped(fd.dx)).dat.data_ro / count)
    continue_annotation()
    total = time_loop(problem)(controls, with_cost=True)
    reduced = ReducedFunctional(total, [Control(u) for u in controls])
    pause_annotation()
    costs, began = [], time.process_time()

    def evaluate(x):
        for u, values in zip(controls, x.reshape(count, -1), strict=True):
            u.dat.data[:] = values / scale
        costs.append(float(reduced(controls)))
        return costs[-1], np.ravel([g.dat.data_ro / scale for g in reduced.derivative()])

    def stop(intermediate_result):
        if min(costs) < best * (1 + ACCURACY) or time.process_time() - began > patience:
            raise StopIteration

    scales = np.tile(scale, count)
    options = {"ftol": 0, "gtol": 0}
    bounds = scipy.optimize.Bounds(-20 * scales, 10 * scales)
    scipy.optimize.minimize(
        evaluate, 0 * scales, jac=True, bounds=bounds, callback=stop, options=options
    )
    get_working_tape().clear_tape()
    return len(costs), min(costs) / best - 1


def cost(sizes):
    """A solve in units of one simulation."""
    for name in ("heat", "heat_state"):
        ocp.solve(made(name, 32, 16))
    for n in sizes or (128,):
        problem = made("heat", n, n)
        controls = [problem.control.copy(deepcopy=True).assign(1)] * n
        simulation = min(timed(lambda p=problem, c=controls: time_loop(p)(c))[1] for _ in range(3))
        print(f"{n}² × {n}: a simulation takes {simulation:.2f} s", flush=True)
        for name in ("heat", "heat_state"):
            problem = made(name, n, n)
            _, seconds = timed(lambda p=problem: ocp.solve(p))
            print(f"  {name}: {seconds:.1f} s, {seconds / simulation:.1f} simulations", flush=True)


def peer(sizes):
    """firedrake.adjoint with L-BFGS-B on heat. It is given ten times ocp's time at most."""
    ocp.solve(made("heat", 32, 16))
    lbfgs(made("heat", 4, 2), 1.0, 0.0)  # for its kernels
    for n in sizes or (128,):
        problem = made("heat", n, n)
        result, ours = timed(lambda p=problem: ocp.solve(p))
        best = result.objective
        problem = made("heat", n, n)
        (count, error), seconds = timed(lambda p=problem, b=best, s=ours: lbfgs(p, b, 10 * s))
        print(
            f"{n}² × {n}, L-BFGS-B: error {error:.1e} after {count} gradients and {seconds:.1f} s, "
            f"{seconds / ours:.1f} times ocp's",
            flush=True,
        )


def one_run(sizes):
    name, sizes = GROWING[sizes[0]], sizes[1:]
    ocp.solve(variant(name, 32, 16))
    problem = variant(name, *sizes)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = timed(lambda: ocp.solve(problem))[1]
    print(
        json.dumps([seconds, 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)])
    )


def growth(sizes):
    """Time and peak memory for each node and step, each in a process of its own."""
    n, least = sizes or (64, 64)
    for (number, name), count in product(enumerate(GROWING), (least, 10 * least)):
        command = [sys.executable, __file__, "one_run", *map(str, (number, n, count))]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        seconds, memory = np.divide(json.loads(output.splitlines()[-1]), (n + 1) ** 2 * count)
        print(f"{name}, {n}² × {count}: {1e6 * seconds:.1f} µs and {memory:.0f} bytes for each")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (references, steps, cost, peer, growth, one_run)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("sizes", type=int, nargs="*")
    arguments = parser.parse_args()
    parts[arguments.part](arguments.sizes)
