"""ocp beside a forward solve and its peers: python benchmarks/speed.py [--n 256 512] [--peers]

Each contender runs in a process of its own, after a small solve that compiles its kernels.
Run it on an idle machine; only ratios within one run mean anything.
"""

import argparse
import gc
import json
import os
import resource
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"
ACCURACY = {"control_bound": 1e-8, "state_obstacle": 1e-6}  # in J, relative


def build(name, mesh):
    """A bundled problem; "consistent" is control_bound as written with plain dx."""
    import firedrake as fd

    import ocp
    from ocp.io.problem_file import ProblemFile

    problem = ProblemFile(name.replace("consistent", "control_bound")).problem(mesh, {})
    if name != "consistent":
        return problem
    pde, cost = (
        fd.Form([i.reconstruct(metadata={}) for i in form.integrals()])
        for form in (problem.pde, problem.cost)
    )
    return ocp.Problem(problem.state, problem.control, pde, cost, problem.bcs, problem.constraints)


def forward(problem, reached):
    """Assembly and CG with geometric multigrid, to 1e-8."""
    import firedrake as fd

    y, u = problem.unknowns
    form = fd.replace(problem.pde, {y: fd.TrialFunction(y.function_space()), u: fd.Constant(1)})
    options = {"ksp_type": "cg", "pc_type": "mg", "ksp_rtol": 1e-8}
    fd.solve(fd.lhs(form) == fd.rhs(form), y, problem.bcs, solver_parameters=options)


def measure(name, n, contenders, optimum):
    """Runs in the child. The forward solve and ocp count their best of two fresh problems."""
    import firedrake as fd
    import peers

    import ocp
    from ocp.io.problem_file import ProblemFile

    def reached(value):
        return optimum is None or abs(value - optimum) <= ACCURACY[name] * abs(optimum)

    def solve(problem, reached):
        result = ocp.solve(problem)
        row.update(newton=result.iterations, krylov=result.linear_iterations)
        return result.objective

    def peak():
        return fd.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e3

    file, rows = ProblemFile("cube" if name == "cube" else "control_bound"), []
    small, mesh = file.mesh(16 if name == "cube" else 64), file.mesh(n)
    for contender in contenders:
        own, row, times = {"ocp": solve, "forward": forward}, {"contender": contender}, []
        run = own.get(contender) or getattr(peers, contender)
        run(build(name, small), lambda _: True)
        for _ in range(2 if contender in own else 1):
            problem = build(name, mesh)
            gc.collect()
            fd.PETSc.garbage_cleanup(mesh.comm)
            began = time.perf_counter()
            row["J"] = run(problem, reached)
            times.append(time.perf_counter() - began)
            row.setdefault("peak MB", round(peak()))
            del problem
        rows.append(row | {"time": min(times), "first time": times[0], "repeats": sum(times[1:])})
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(rows))


def child(name, n, contenders, optimum=None, ranks=1):
    command = [sys.executable, __file__, "--child", json.dumps([name, n, contenders, optimum])]
    launcher = ["mpiexec", "--allow-run-as-root", "--oversubscribe", "-n", str(ranks)] * (ranks > 1)
    began = time.perf_counter()
    output = subprocess.run(launcher + command, stdout=subprocess.PIPE, check=True).stdout
    rows = json.loads(output.splitlines()[-1])
    process = time.perf_counter() - began - sum(row.pop("repeats") for row in rows)
    rows = [
        {"problem": name, "n": n, "ranks": ranks, **row, "process time": process} for row in rows
    ]
    print(*rows, sep="\n", flush=True)
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, nargs="+", default=[256, 512])
    parser.add_argument("--problems", nargs="+", default=[*ACCURACY, "consistent"], help="or cube")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1])
    parser.add_argument("--peers", nargs="*", help="only these; none if the list is empty")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "output")
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        sys.argv[1:] = []
        return measure(*arguments.child)

    peers = {
        "control_bound": ["lbfgsb", "tao", "clarabel", "ipopt"],
        "state_obstacle": ["clarabel", "ipopt"],
    }
    rows = []
    for n in arguments.n:
        unit = child(arguments.problems[0], n, ["forward"])
        own = list(unit)
        for name in arguments.problems:
            ours = [
                row for ranks in arguments.ranks for row in child(name, n, ["ocp"], ranks=ranks)
            ]
            for peer in peers.get(name, []):
                if arguments.peers is not None and peer not in arguments.peers:
                    continue
                (row,) = child(name, n, [peer], ours[0]["J"])
                ours.append(row | {"J error": abs(row["J"] / ours[0]["J"] - 1)})
            own += ours
        rows += [row | {"forward ratio": row["time"] / unit[0]["time"]} for row in own]
    report(rows, arguments.out)


def report(rows, folder):
    sys.argv[1:] = []
    from firedrake import COMM_SELF

    from ocp.io import panels, tables

    folder.mkdir(parents=True, exist_ok=True)
    print(tables.as_text(rows))
    (folder / "speed.md").write_text(tables.as_markdown(rows))
    found = []
    for name in dict.fromkeys(row["problem"] for row in rows):
        series = {}
        for row in rows:
            if row["ranks"] == 1 and (row["problem"] == name or row["contender"] == "forward"):
                sizes, times = series.setdefault(row["contender"], ([], []))
                sizes.append(row["n"])
                times.append(row["time"])
        found.append((f"{name}: time (s)", partial(panels.curves, series=series, logarithmic=True)))
    panels.figure(COMM_SELF, found, folder / "speed.png")


if __name__ == "__main__":
    main()
