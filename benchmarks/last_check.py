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
    outcome = action(*arguments)
    return time.process_time() - start, outcome


def main(n, rounds):
    import ocp
    from ocp.discrete import plain
    from ocp.io.problem_file import ProblemFile
    from ocp.solvers.driver.last_check import confirm

    file, solver = ProblemFile("control_bound"), ocp.SemismoothNewton()
    mesh, shares = file.mesh(n), []
    ocp.solve(file.problem(mesh, {}), solver)
    for _ in range(rounds):
        problem = file.problem(mesh, {})
        whole, result = seconds(ocp.solve, problem, solver)
        check, _ = seconds(confirm, problem, result, solver)
        cost, _ = seconds(plain.smooth_cost, problem)
        shares.append(check / (whole - check))
        print(f"solve {whole:.3f} s, with the check {check:.3f} s and the objective {cost:.3f} s")
    print(f"the check adds {statistics.median(shares):.1%} (median)")


if __name__ == "__main__":
    arguments = parser.parse_args()
    sys.argv[1:] = []  # PETSc would read them
    main(arguments.n, arguments.rounds)
