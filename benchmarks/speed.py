"""ocp beside a forward solve and its peers: python benchmarks/speed.py [--n 256 512] [--peers]

Each contender runs in a process of its own, after a small solve that compiles its kernels.
Run it on an idle Linux machine; only ratios within one run mean anything.
"""

import argparse
import ctypes
import gc
import json
import os
import subprocess
import sys
import time
from functools import partial
from operator import itemgetter
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"
ACCURACY = {"control_bound": 1e-8, "state_obstacle": 1e-6}  # in J, relative
PEERS = {
    "control_bound": ["lbfgsb", "tao", "clarabel", "ipopt"],
    "state_obstacle": ["clarabel", "ipopt"],
}
TRIES, PATIENCE = 3, 20  # in a round each contender gets this many problems, or this many seconds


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


def memory(field):
    """All ranks' resident (VmRSS) or peak (VmHWM) memory, in bytes."""
    from firedrake import COMM_WORLD

    lines = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return COMM_WORLD.allreduce(1024 * int(lines[field].split()[0]))


def measure(name, n, contender, optimum):
    """Runs in the child. Memory is that of the first solve, which builds all caches."""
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

    def timed():
        problem = build(name, mesh)
        gc.collect()
        fd.PETSc.garbage_cleanup(mesh.comm)
        if not times:
            nodes, building = problem.state.function_space().dim(), memory("VmHWM")
            ctypes.CDLL(None).malloc_trim(0)  # or the solve would hide in what the mesh has freed
            Path("/proc/self/clear_refs").write_text("5")  # resets the peak
            before = memory("VmRSS")
        began = time.perf_counter()
        row["J"] = run(problem, reached)
        elapsed = mesh.comm.allreduce(time.perf_counter() - began, op=max)
        if not times:
            row["peak MB"] = round(max(building, memory("VmHWM")) / 1e6)
            row["added kB/node"] = round((memory("VmHWM") - before) / nodes / 1e3, 2)
            row["finished"] = time.time()
        return elapsed

    file, row, times = ProblemFile("cube" if name == "cube" else "control_bound"), {}, []
    run = {"ocp": solve, "forward": forward}.get(contender) or getattr(peers, contender)
    run(build(name, file.mesh(16 if name == "cube" else 64)), lambda _: True)
    mesh = file.mesh(n)
    while len(times) < TRIES and sum(times) < PATIENCE:
        times.append(timed())
    if mesh.comm.rank == 0:
        print(json.dumps({"time": min(times), "first time": times[0]} | row))


def child(name, n, contender, optimum=None, ranks=1):
    command = [sys.executable, __file__, "--child", json.dumps([name, n, contender, optimum])]
    launcher = ["mpiexec", "--allow-run-as-root", "--oversubscribe", "-n", str(ranks)] * (ranks > 1)
    began = time.time()
    output = subprocess.run(launcher + command, stdout=subprocess.PIPE, check=True).stdout
    row = {"problem": name, "n": n, "ranks": ranks, "contender": contender}
    row |= json.loads(output.splitlines()[-1])
    row["process time"] = row.pop("finished") - began
    if contender not in ("ocp", "forward"):
        row["J error"] = abs(row["J"] / optimum - 1)
    print(row, flush=True)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, nargs="+", default=[256, 512])
    parser.add_argument("--problems", nargs="+", default=[*ACCURACY, "consistent"], help="or cube")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1])
    parser.add_argument("--rounds", type=int, default=1, help="take turns, against drift")
    parser.add_argument("--peers", nargs="*", help="only these; none if the list is empty")
    parser.add_argument("--peers-up-to", type=int, default=512, help="their largest n")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "output")
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        sys.argv[1:] = []
        return measure(*arguments.child)
    if "cube" in arguments.problems and len(arguments.problems) > 1:
        parser.error("cube has a forward solve and sizes of its own; run it by itself")

    rows = []
    for n in arguments.n:
        best, optima = {}, {}
        for _ in range(arguments.rounds):
            for case in cases(arguments, n):
                name, contender, ranks = case
                if contender != "ocp" and case in best and best[case]["time"] > PATIENCE:
                    continue
                row = child(name, n, contender, optima.get(name), ranks)
                if contender == "ocp":
                    optima[name] = row["J"]
                best[case] = min(row, best.get(case, row), key=itemgetter("time"))
        unit = best[arguments.problems[0], "forward", 1]["time"]
        rows += [row | {"forward ratio": row["time"] / unit} for row in best.values()]
    report(rows, arguments.out)


def cases(arguments, n):
    """Problem, contender and ranks of one round."""
    yield from ((arguments.problems[0], "forward", k) for k in sorted({1, *arguments.ranks}))
    for name in arguments.problems:
        yield from ((name, "ocp", ranks) for ranks in arguments.ranks)
        for peer in PEERS.get(name, []) if n <= arguments.peers_up_to else []:
            if arguments.peers is None or peer in arguments.peers:
                yield name, peer, 1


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
