"""What the last check adds to a solve: python benchmarks/last_check.py [--n 512] [--rounds 5]

Each round solves a fresh control_bound with compiled kernels. The times are the process's own CPU
time, so other work on the machine disturbs their ratio little.
"""

import argparse
import os
import statistics
import sys
import time

os.environ["OMP_NUM_THREADS"] = "1"
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--n", type=int, default=512)
parser.add_argument("--rounds", type=int, default=5)


def seconds(action, *arguments):
    start = time.process_time()
    action(*arguments)
    return time.process_time() - start


def main(n, rounds):
    import ocp
    from ocp.io.problem_file import ProblemFile
    from ocp.solvers.driver import run

    file, solver = ProblemFile("control_bound"), ocp.SemismoothNewton()
    mesh = file.mesh(n)
    ocp.solve(file.problem(mesh, {}), solver)
    confirm, checks, shares = run.confirm, [], []
    run.confirm = lambda *arguments: checks.append(seconds(confirm, *arguments))
    for _ in range(rounds):
        whole = seconds(ocp.solve, file.problem(mesh, {}), solver)
        shares.append(checks[-1] / (whole - checks[-1]))
        print(f"solve {whole:.3f} s, of which the check takes {checks[-1]:.3f} s")
    print(f"the check adds {statistics.median(shares):.1%} (median)")


if __name__ == "__main__":
    arguments = parser.parse_args()
    sys.argv[1:] = []  # PETSc would read them
    main(arguments.n, arguments.rounds)
