"""The fixed-ε and variable-ε tables of Kruse's thesis, beside the published figures."""

import gc

import numpy as np
from firedrake import pi

import ocp
from ocp.io.problem_file import ProblemFile

EPSILONS = (1e-2, 1e-3, 1e-4, 1e-5)


def _table(**rows):
    return {name: dict(zip(EPSILONS, row, strict=True)) for name, row in rows.items()}


# Newton steps and min(y − y_a) on the finest mesh: Tables 8.5, 8.11, 8.13 and 8.16, 8.23, 8.28.
FIXED = _table(
    state_dirac=[(9, -1.25e-1), (12, -1.36e-2), (12, -1.36e-3), (11, -1.36e-4)],
    state_obstacle=[(7, -1.44e-2), (9, -2.42e-3), (11, -3.11e-4), (14, -4.12e-5)],
    semilinear=[(10, -7.92e-2), (14, -9.87e-3), (17, -1.10e-3), (34, -1.17e-4)],
)
VARIABLE = _table(
    state_dirac=[(13, 5.74e-2), (16, 1.34e-2), (18, 2.16e-3), (18, 2.97e-4)],
    state_obstacle=[(15, 1.00e-2), (20, 7.31e-3), (26, 1.47e-3), (32, 1.86e-4)],
    semilinear=[(11, 3.65e-2), (19, 9.09e-3), (22, 1.41e-3), (24, None)],
)
WEIGHTS = {"state_dirac": (2e3, 2e3), "state_obstacle": (8e3, 2e3), "semilinear": (40.0, 1.0)}


def _run(name, mesh, **options):
    problem = ProblemFile(name).problem(mesh, {})
    if name == "state_dirac":
        problem.control.assign(1 / (2 * pi * 1e-2))
    return ocp.solve(problem, ocp.SmoothedBarrier(nested=False, safeguard=False, **options))


def fixed_run(name, mesh, epsilon):
    """The thesis stops once the cost has settled to the order of the smoothing error."""
    order = epsilon * (1 - np.log(epsilon))
    return _run(
        name,
        mesh,
        epsilon=epsilon,
        cost_weight=10 / order,
        barrier_weight=1.0,
        rtol=max(order, 1e-2),
    )


def variable_run(name, mesh, epsilon):
    cost, barrier = WEIGHTS[name]
    return _run(
        name, mesh, final_epsilon=epsilon, cost_weight=cost, barrier_weight=barrier, rtol=1e-2
    )


def tables(largest, names=tuple(FIXED)):
    found = {"barrier_fixed": [], "barrier_variable": []}
    for name in names:
        finest = min(largest, 512 if name == "state_dirac" else 256)
        meshes = {n: ProblemFile(name).mesh(n) for n in (32, 64, 128, 256, 512) if n <= finest}
        for rows, run, table in zip(
            found.values(), (fixed_run, variable_run), (FIXED, VARIABLE), strict=True
        ):
            for epsilon, (steps, margin) in table[name].items():
                row = {"problem": name, "epsilon": epsilon}
                for n, mesh in meshes.items():
                    result = run(name, mesh, epsilon)
                    row[f"1/{n}"], reached = result.iterations, result.history[-1]["margin"]
                    del result
                    gc.collect()
                rows.append(
                    row | {"published": steps, "margin": reached, "published margin": margin}
                )
                print(rows[-1], flush=True)
    return found
