"""Time and memory against the number of cases: python benchmarks/cases.py [--n 32] [4 10 20 40]

Each count runs in a process of its own. Memory is the rise of its peak during the solve.
"""

import argparse
import resource
import subprocess
import sys
import time

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("counts", type=int, nargs="*", default=[4, 10, 20, 40])
parser.add_argument("--n", type=int, default=32)
parser.add_argument("--limit", type=float, default=float("inf"), help="of the temperature")


def measure(count, n, limit):
    import ocp
    from ocp.io.problem_file import ProblemFile

    file, parameters = ProblemFile("uncertain_load"), {"samples": count, "limit": limit}
    ocp.solve(file.problem(file.mesh(8), parameters | {"samples": 2}))  # compiles the kernels
    problem = file.problem(file.mesh(n), parameters)
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    result = ocp.solve(problem)
    seconds = time.process_time() - start
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    routes = ", ".join(dict.fromkeys(row["linear_solver"] for row in result.history))
    each = f"{seconds / count:.3f} s and {megabytes / count:.1f} MB"
    steps = f"{result.iterations} steps by {routes}"
    print(f"{count:3} cases: {seconds:6.2f} s and {megabytes:4.0f} MB; for each {each}; {steps}")


if __name__ == "__main__":
    arguments = parser.parse_args()
    sys.argv[1:] = []  # PETSc would read them
    if len(arguments.counts) == 1:
        measure(*arguments.counts, arguments.n, arguments.limit)
    else:
        for count in arguments.counts:
            options = ["--n", str(arguments.n), "--limit", str(arguments.limit)]
            subprocess.run([sys.executable, __file__, str(count), *options], check=True)
