"""Any PDE at the price of its own forward solver: python benchmarks/general.py [ROW ...]

The unit is Firedrake's own solve of ``pde == 0``, or its loop over all time steps, with the same
options and at the optimal control. Times are CPU seconds with compiled kernels, on one rank.
"""

import argparse
import resource
import time

import firedrake as fd
import numpy as np
import scipy.linalg
import scipy.optimize
import ufl
from firedrake.adjoint import Control, ReducedFunctional
from general_problems import ROWS
from pyadjoint import continue_annotation, get_working_tape, pause_annotation

import ocp

ACCURACY = 1e-6  # of the cost, at which L-BFGS-B is stopped
SAMPLE = 4.0  # seconds of forward solves, at least, over which the unit is taken
PATIENCE = 5  # L-BFGS-B gets at most so many times ocp's time


def timed(function, *arguments):
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def made(name, n, seed):
    return ROWS[name][0](n, np.random.default_rng(seed))


def simulate(problem, controls, with_cost=False):
    """``controls`` has one Function for each step, or one for all."""
    y, u, clock, total = problem.state, problem.control, problem.time, 0.0
    old, form = y.copy(deepcopy=True), problem.pde
    if clock:
        form = ufl.replace(form, {problem.rate: (y - old) * fd.Constant(clock.steps / clock.end)})
    options = dict(problem.state_parameters or {})
    if y not in ufl.algorithms.expand_derivatives(fd.derivative(form, y)).coefficients():
        options["snes_type"] = "ksponly"
    equation = fd.NonlinearVariationalProblem(form, y, problem.bcs)
    solver = fd.NonlinearVariationalSolver(equation, solver_parameters=options)
    u.assign(controls[0])
    if not clock:
        y.assign(0)
        solver.solve()
        return fd.assemble(problem.cost) if with_cost else None
    start = 0 if problem.initial is None else problem.initial
    if isinstance(start, fd.Function | int):
        y.assign(start)
    else:
        y.assign(fd.Function(y.function_space()).interpolate(start))
    for k in range(clock.steps):
        u.assign(controls[k % len(controls)])
        old.assign(y)
        solver.solve()
        if with_cost:
            data = {holder: values[k] for holder, values in (clock.data or {}).items()}
            total += clock.end / clock.steps * fd.assemble(ufl.replace(problem.cost, data))
    return total


def forward_time(problem, controls):
    """A mean, since a single short run is at the mercy of the machine."""
    times = []
    while sum(times) < SAMPLE:
        times.append(timed(simulate, problem, controls)[1])
    return np.mean(times)


def lbfgsb(problem, best, patience):
    """On firedrake.adjoint, in the lumped L² norm if there are bounds and else in H¹."""
    u, space = problem.control, problem.control.function_space()
    count = problem.time.steps if problem.time and not problem.steady else 1
    controls = [u.copy(deepcopy=True) for _ in range(count)]
    trial, test = fd.TrialFunction(space), fd.TestFunction(space)
    form = fd.inner(trial, test) * fd.dx
    if problem.constraints:
        scale = np.sqrt(fd.assemble(form).petscmat.getDiagonal().array / count)
        (box,), scales = problem.constraints, np.tile(scale, count)
        bounds = scipy.optimize.Bounds(box.lower * scales, box.upper * scales)
        scaled, unscaled, dual = (lambda x: x * scale), (lambda x: x / scale), (lambda g: g / scale)
    else:
        form += fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx
        R = scipy.linalg.cholesky(fd.assemble(form).petscmat.convert("dense").getDenseArray())
        bounds, inverse = None, np.linalg.inv(R)
        scaled, unscaled, dual = R.dot, inverse.dot, inverse.T.dot
    began, costs = time.process_time(), []
    continue_annotation()
    reduced = ReducedFunctional(simulate(problem, controls, True), [Control(c) for c in controls])
    pause_annotation()

    def evaluate(x):
        for control, values in zip(controls, x.reshape(count, -1), strict=True):
            control.dat.data.flat[:] = unscaled(values)
        costs.append(float(reduced(controls)))
        return costs[-1] / best, np.ravel(
            [dual(g.dat.data_ro.ravel()) for g in reduced.derivative()]
        ) / best

    def stop(intermediate_result):
        if min(costs) < best * (1 + ACCURACY) or time.process_time() - began > patience:
            raise StopIteration

    start = np.ravel([scaled(control.dat.data_ro.ravel()) for control in controls])
    scipy.optimize.minimize(
        evaluate,
        start,
        method="L-BFGS-B",
        jac=True,
        bounds=bounds,
        callback=stop,
        options={"ftol": 0, "gtol": 0},
    )
    get_working_tape().clear_tape()
    return len(costs), min(costs) / best - 1


def peak():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def controls_of(result):
    control = result.control
    return [control.copy(deepcopy=True)] if isinstance(control, fd.Function) else list(control)


def run(name, n, seed, peer):
    problem = made(name, n, seed)
    result, seconds = timed(ocp.solve, problem)
    controls, best = controls_of(result), result.objective
    krylov, route = result.linear_iterations, result.history[-1]["linear_solver"]
    unit = forward_time(problem, controls)
    print(
        f"{name} {n}, seed {seed}: {seconds:.1f} s = {seconds / unit:.1f} × {unit:.2f} s; "
        f"{result.iterations} Newton and {krylov} Krylov steps, {route}",
        flush=True,
    )
    if peer and "state bounds" not in problem.features:
        (count, error), theirs = timed(lbfgsb, made(name, n, seed), best, PATIENCE * seconds)
        print(
            f"  L-BFGS-B: error {error:.0e} after {count} gradients, {theirs / seconds:.1f} × ocp"
        )
    return seconds / unit


def memory(name, n):
    """Peaks above the declared problem's. The forward solve's is the lower, so it is first."""
    problem = made(name, n, 0)
    before, unknowns = peak(), problem.state.function_space().dim()
    simulate(problem, [problem.control.copy(deepcopy=True)])
    forward = peak() - before
    problem.state.assign(0)
    fd.PETSc.garbage_cleanup(problem.mesh.comm)
    result, seconds = timed(ocp.solve, problem)
    used = peak() - before
    unit = forward_time(problem, controls_of(result))
    print(
        f"{name} {n}: {1e6 * seconds / unknowns:.0f} µs and {used / unknowns:.0f} bytes for each "
        f"unknown; {seconds / unit:.1f} forward solves, {used / forward:.1f} times its memory"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(ROWS), help=", ".join(ROWS))
    parser.add_argument("--n", type=int, help="cells along a side, in place of the row's own")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--peer", action="store_true", help="run L-BFGS-B too")
    parser.add_argument("--memory", action="store_true", help="of one row, in place of the times")
    given = parser.parse_args()
    for name in given.rows:
        n = given.n or ROWS[name][1]
        small = made(name, 6, 0)  # compiles the kernels
        simulate(small, controls_of(ocp.solve(small)))
        if given.peer and "state bounds" not in small.features:
            lbfgsb(made(name, 6, 0), 1.0, 0.0)
        if given.memory:
            memory(name, n)
            continue
        ratios = [run(name, n, seed, given.peer) for seed in range(given.seeds)]
        print(f"{name} {n}: median {np.median(ratios):.1f}, worst {max(ratios):.1f}", flush=True)
