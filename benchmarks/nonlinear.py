"""ocp beside Ipopt on nonlinear problems: python benchmarks/nonlinear.py [NAME ...] [--alone]

Ipopt needs Debian's coinor-libipopt-dev and the extra "peers". Output: benchmarks/output/.
"""

import argparse
import os
from pathlib import Path
from statistics import median

os.environ["OMP_NUM_THREADS"] = "1"

from firedrake import assemble
from nonlinear_problems import PROBLEMS, start

import ocp
from ocp.io import tables

SAME = 1e-4  # the relative difference in J up to which two minima count as one


def run(problem, method):
    try:
        result = ocp.solve(problem, getattr(ocp, method)() if method else None)
    except ocp.ConvergenceError as error:
        print(error)
        result = error.result
    return result.converged, len(result.history), result.objective


def rows_of(name, method, alone):
    kind, build = PROBLEMS[name]
    problem, starts = build()
    for number, values in enumerate(starts):
        start(problem, values)
        untouched = abs(assemble(problem.cost))
        solved, steps, cost = run(problem, method)
        row = {"problem": name, "kind": kind, "start": number}
        row |= {"ocp": steps if solved else "failed", "J": cost}
        if not alone:
            from ipopt_peer import ipopt

            start(problem, values)
            scale = max(untouched, abs(cost))
            peer, steps, other = ipopt(problem, scale)
            row |= {"Ipopt": steps if peer else "failed", "Ipopt's J": other}
            if solved and peer and abs(cost - other) > SAME * abs(cost) + 1e-8 * scale:
                row["lower minimum"] = "ocp" if cost < other else "Ipopt"
        print(*row.values(), flush=True)
        yield row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--solver", help="a class of ocp (default: the problem's own)")
    parser.add_argument("--alone", action="store_true", help="leave Ipopt out")
    arguments = parser.parse_args()
    rows = []
    for name in arguments.names:
        try:
            rows += rows_of(name, arguments.solver, arguments.alone)
        except ocp.ProblemError as refusal:
            print(name, refusal)
    (folder := Path(__file__).parent / "output").mkdir(exist_ok=True)
    (folder / "nonlinear.md").write_text(tables.as_markdown(rows))
    for contender in ["ocp"] + ["Ipopt"] * (not arguments.alone):
        steps = [row[contender] for row in rows if row[contender] != "failed"]
        lower = sum(row.get("lower minimum") == contender for row in rows)
        print(
            f"{contender} solves {len(steps)} of {len(rows)}, in a median of {median(steps)} steps "
            f"and at most {max(steps)}; its minimum is the lower one in {lower}"
        )


if __name__ == "__main__":
    main()
