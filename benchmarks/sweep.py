"""Seeded problems that are feasible by construction: python benchmarks/sweep.py [--seeds 0 200]

Each draws a kind of control, a nonlinearity, constraints and α. Its bounds are laid around a random
control and that control's state, which Firedrake computes. Odd seeds have a mesh hierarchy.
"""
# ruff: noqa: F403, F405

import argparse
import os
from functools import cache

os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
from firedrake import *

import ocp

CONTROLS = ("distributed", "lumped", "cellwise", "Neumann", "Dirichlet", "bilinear")
NONLINEARITIES = ("none", "cubic", "exponential", "diffusion")
CONSTRAINTS = {"control": 0.7, "state": 0.6, "mean": 0.25, "budget": 0.25, "gradient": 0.1}


@cache
def square(n, nested):
    return MeshHierarchy(UnitSquareMesh(n // 4, n // 4), 2)[-1] if nested else UnitSquareMesh(n, n)


def smooth(space, rng):
    """A random trigonometric polynomial of size about one."""
    points = Function(VectorFunctionSpace(space.mesh(), space.ufl_element()))
    x = points.interpolate(SpatialCoordinate(space.mesh())).dat.data_ro
    waves, phases = rng.uniform(-7, 7, (2, 4)), rng.uniform(0, 7, 4)
    return np.cos(x @ waves + phases) @ rng.uniform(0.2, 0.8, 4)


def field(space, values):
    function = Function(space)
    function.dat.data[:] = values
    return function


def draw(seed, n, controls=CONTROLS, nonlinearities=NONLINEARITIES):
    """A description, the problem, and a feasible control with its cost."""
    rng, mesh = np.random.default_rng(seed), square(n, seed % 2)
    control, nonlinearity = rng.choice(controls), rng.choice(nonlinearities)
    V = FunctionSpace(mesh, "CG", 1)
    U = FunctionSpace(mesh, "DG", 0) if control == "cellwise" else V
    y, u, v = Function(V, name="y"), Function(U, name="u"), TestFunction(V)
    dq = ocp.lumped(dx) if control == "lumped" else dx(degree=2)
    du = ds((2, 4)) if control in ("Neumann", "Dirichlet") else dq
    diffusion, strength, alpha = (10 ** rng.uniform(*r) for r in ((-1.3, 0), (0, 1.3), (-7, -1)))
    k, c = Constant(diffusion), Constant(strength)
    reaction = {"cubic": c * y**3, "exponential": c * (exp(y) - 1)}.get(nonlinearity, 0)
    k = k * (1 + c * y**2) if nonlinearity == "diffusion" else k
    source = {"Neumann": 0, "Dirichlet": 0, "bilinear": -u * y}.get(control, u) + Constant(1.0)
    pde = k * inner(grad(y), grad(v)) * dx + (y + reaction - source) * v * dq
    pde = pde - u * v * du if control == "Neumann" else pde
    bcs = [DirichletBC(V, 0, 1)] + ([DirichletBC(V, u, (2, 4))] if control == "Dirichlet" else [])
    cost = (y - field(V, 2 * smooth(V, rng))) ** 2 * dq + Constant(alpha) * u**2 * du

    size = 10 ** rng.uniform(-0.3, 0.3 if du is not dq else 1)
    shape = 0.3 * size * smooth(U, rng).clip(-1.5, 1.5) + size * (control == "bilinear")
    u.dat.data[:] = shape
    solve(pde == 0, y, bcs, solver_parameters={"snes_linesearch_type": "bt", "snes_rtol": 1e-10})
    values = mesh.comm.allgather(y.dat.data_ro.copy())
    low, high = min(map(np.min, values)), max(map(np.max, values))
    room = (high - low) * 10 ** rng.uniform(-1.5, -0.3)
    slopes = Function(FunctionSpace(mesh, "DG", 0)).interpolate(sqrt(dot(grad(y), grad(y))))
    mean, budget = assemble(y * dx), assemble(u**2 * du)
    lowest = 0.0 if control == "bilinear" else -size
    choices = {
        "control": ocp.Bounds(u, lowest, 2 * size),
        "state": ocp.Bounds(y, *[(low - room, high + room), (None, high + room)][rng.integers(2)]),
        "mean": ocp.IntegralBounds(y * dx, mean - 0.1 * room, mean + 0.1 * room),
        "budget": ocp.IntegralBounds(u**2 * du, upper=budget * rng.uniform(1.2, 5)),
        "gradient": ocp.NormBound(
            grad(y), 1.5 * mesh.comm.allreduce(slopes.dat.data_ro.max(), max)
        ),
    }
    kinds = [kind for kind, chance in CONSTRAINTS.items() if rng.random() < chance]
    kinds = list(dict.fromkeys(["control"] * (control == "bilinear") + kinds))
    feasible = u.copy(deepcopy=True), assemble(cost)
    y.assign(0), u.assign(0)
    text = f"{control}, {nonlinearity}, {'+'.join(kinds) or 'free'}, α = {alpha:.0e}"
    return text, ocp.Problem(y, u, pde, cost, bcs, [choices[kind] for kind in kinds]), feasible


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 200), metavar=("FROM", "TO"))
    parser.add_argument("--n", type=int, default=64)
    arguments = parser.parse_args()
    steps, failed = [], []
    for seed in range(*arguments.seeds):
        text, problem, (_, feasible) = draw(seed, arguments.n)
        try:
            result = ocp.solve(problem)
        except ocp.ConvergenceError as error:
            failed.append(seed)
            print(f"{seed} {text}: FAILED {error}", flush=True)
            continue
        steps.append(result.iterations)
        worse = " ABOVE the known feasible cost" * bool(result.objective > feasible)
        print(f"{seed} {text}: {result.iterations} steps, {result.time:.1f} s{worse}", flush=True)
    quick = sum(count <= 40 for count in steps)
    print(
        f"{len(failed)} failed {failed}; {quick} of {len(steps) + len(failed)} take at most 40 "
        f"steps; the median is {np.median(steps):g}, and the most {max(steps)}"
    )


if __name__ == "__main__":
    main()
