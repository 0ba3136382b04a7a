"""Classes of elliptic problems beside a forward solve: python benchmarks/classes.py [CASE[:N] ...]

Every time is that of the first solve on a new mesh, with the kernels compiled. The unit is
Firedrake's solve of the same equation, by the quickest of MUMPS, geometric and algebraic multigrid.
With --seeded, each row has the median and the worst of five draws of its data.
Run it on an idle Linux machine; only ratios within one run mean anything.
"""

import argparse
import gc
import json
import os
import resource
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"
ACCURACY = 1e-6  # in J, relative, at which a peer may stop
WARM_UP = {2: 32, 3: 8}  # sizes of the solve that compiles the kernels
CG = {"snes_type": "ksponly", "ksp_type": "cg", "ksp_rtol": 1e-8}
FORWARD = {
    "GAMG": CG | {"pc_type": "gamg"},
    "multigrid": CG | {"pc_type": "mg"},
    "MUMPS": CG | {"ksp_type": "preonly", "pc_type": "cholesky"},
}
FORWARD["MUMPS"]["pc_factor_mat_solver_type"] = "mumps"
MUMPS_UP_TO = {2: 300_000, 3: 40_000}  # unknowns; beyond them it is far from the quickest


def measure(name, n, contender, optimum, patience, cpu):
    """Runs in the child."""
    import class_peers
    import firedrake as fd
    from class_problems import CASES

    import ocp

    case, clock = CASES[name], time.process_time if cpu else time.perf_counter
    warnings.filterwarnings("ignore", ".*holds at the nodes only")

    def timed(run, warm_up=8):
        for size in (min(warm_up, n), n):
            problem = case.problem(case.mesh(size))
            gc.collect()
            began = clock()
            row = run(problem, size == n) or {}
        return {"time": clock() - began} | row

    def solve(problem, _):
        result = ocp.solve(problem)
        steps = {"Newton": result.iterations, "Krylov": result.linear_iterations}
        return steps | {"route": result.history[-1]["linear_solver"], "J": result.objective}

    def forward(method):
        def run(problem, _):
            problem.control.assign(1)
            fd.solve(
                problem.pde == 0, problem.state, problem.bcs, solver_parameters=FORWARD[method]
            )

        return timed(run, 16 if case.dimension == 2 else 4) | {"by": method}

    def peer(problem, in_earnest):
        deadline = time.perf_counter() + (patience if in_earnest else 0.5)

        def done(value):
            return abs(value / optimum - 1) <= ACCURACY or time.perf_counter() > deadline

        return {"J": getattr(class_peers, case.peer)(problem, done, deadline)}

    if contender == "forward":
        methods = ["GAMG"] + ["multigrid"] * case.hierarchy
        methods += ["MUMPS"] * ((n + 1) ** case.dimension <= MUMPS_UP_TO[case.dimension])
        row = min(map(forward, methods), key=lambda row: row["time"])
    else:
        row = timed(solve, WARM_UP[case.dimension]) if contender == "ocp" else timed(peer)
    print(json.dumps(row | {"peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}))


def child(*job):
    command = [sys.executable, __file__, "--child", json.dumps(job)]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1])


def table_row(name, n, arguments, units):
    from class_problems import CASES

    case, settings = CASES[name], (arguments.patience, arguments.cpu)
    key = case.equation, case.dimension, case.hierarchy, n
    if key not in units:
        units[key] = child(name, n, "forward", None, *settings)
    unit, own = units[key], child(name, n, "ocp", None, *settings)
    row = {"problem": case.title, "size": f"{n}{'²³'[case.dimension - 2]}"}
    row |= {"forward s": unit["time"], "by": unit["by"], "ocp s": own["time"]}
    row |= {"ratio": own["time"] / unit["time"], "budget": case.budget}
    row |= {key: own[key] for key in ("Newton", "Krylov", "route", "peak GB")}
    if case.peer and arguments.patience:
        other = child(name, n, "peer", own["J"], *settings)
        row |= {"peer": case.peer, "peer s": other["time"]}
        row["peer's error"] = abs(other["J"] / own["J"] - 1)
    row = {k: float(f"{v:.3g}") if isinstance(v, float) else v for k, v in row.items()}
    print(row, flush=True)
    return row


def seeded_row(name, n, arguments, units):
    from class_problems import SEEDS

    rows = [table_row(f"{name}-{seed}", n, arguments, units) for seed in SEEDS]
    row = {key: rows[0][key] for key in ("problem", "size", "forward s", "by", "budget")}
    for key in ("ratio", "Newton"):
        values = [own[key] for own in rows]
        row |= {f"median {key}": statistics.median(values), f"worst {key}": max(values)}
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="names from class_problems.py; by default TABLE")
    parser.add_argument("--scale", type=float, nargs="+", default=[1], help="factors for each N")
    parser.add_argument("--patience", type=float, default=45, help="seconds for a peer; 0 for none")
    parser.add_argument("--seeded", action="store_true", help="draw the data of the TABLE's cases")
    parser.add_argument("--cpu", action="store_true", help="time the processor, not the wall")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "output")
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    sys.argv[1:] = []
    if arguments.child:
        return measure(*arguments.child)
    from class_problems import CASES, TABLE

    from ocp.io import tables

    jobs, units = [text.partition(":")[::2] for text in arguments.cases or TABLE], {}
    if bad := [":".join(job) for job in jobs if job[0] not in CASES or job[1].strip("0123456789")]:
        parser.error(f"{bad[0]} is not CASE or CASE:N; the cases are {', '.join(CASES)}")
    if arguments.seeded and any(name not in TABLE for name, _ in jobs):
        parser.error(f"--seeded takes only the cases {', '.join(TABLE)}")
    make = seeded_row if arguments.seeded else table_row
    rows = [
        make(name, round(scale * int(n or CASES[name].n)), arguments, units)
        for name, n in jobs
        for scale in arguments.scale
    ]
    print(tables.as_text(rows))
    arguments.out.mkdir(parents=True, exist_ok=True)
    (arguments.out / "classes.md").write_text(tables.as_markdown(rows))


if __name__ == "__main__":
    main()
