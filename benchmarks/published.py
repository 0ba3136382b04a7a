"""Every published table: python benchmarks/published.py [--largest 128] [--only barrier ...]"""

import argparse
import os
import sys
from collections import Counter
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"
ARGUMENTS, sys.argv[1:] = sys.argv[1:], []

import barrier_tables  # noqa: E402
import interior_tables  # noqa: E402
import numpy as np  # noqa: E402

import ocp  # noqa: E402
from ocp.io import tables  # noqa: E402
from ocp.io.problem_file import ProblemFile  # noqa: E402


def _problem(name, n):
    file = ProblemFile(name)
    return file.problem(file.mesh(n), {})


def active_set(largest):
    """Example 4.2 of the notes, from the unconstrained solution."""

    def errors(n):
        problem, iterates = _problem("control_bound", n), []
        y, u = problem.unknowns
        solver = ocp.SemismoothNewton(
            nested=False, safeguard=False, solver_parameters={"pc_type": "cholesky"}
        )
        for each in (ocp.Problem(y, u, problem.pde, problem.cost, problem.bcs), problem):
            ocp.solve(each, solver, monitor=lambda _: iterates.append(u.dat.data_ro.copy()))
        return np.linalg.norm(np.array(iterates[:-1]) - iterates[-1], axis=1)

    published, at_100 = [1.0288, 0.8354, 0.6837, 0.4772, 0.2451, 0.0795, 0.0043], errors(100)
    steps = {
        n: count for n, count in {32: 7, 64: 7, 100: 8, 128: 8, 256: 8}.items() if n <= largest
    }
    ratios = zip(at_100[1:] / at_100[:-1], published, strict=True)
    sizes = [n for n in (32, 64, 128, 256, 512, 1024) if n <= largest]
    flat = [
        ocp.solve(
            _problem("control_bound", n), ocp.SemismoothNewton(nested=False, safeguard=False)
        ).history
        for n in sizes
    ]
    return {
        "active_set_ratios": [{"quotient": round(q, 4), "published": p} for q, p in ratios],
        "active_set_steps": [
            {"n": n, "steps": len(errors(n)), "published": p} for n, p in steps.items()
        ],
        "active_set_from_zero": [
            {"n": n, "steps": len(rows), "most Krylov": max(row["krylov"] for row in rows)}
            for n, rows in zip(sizes, flat, strict=True)
        ],
    }


def penalty(largest):
    """Steps for γ = 1, 10, …, 1e8, and in all on the automatic path."""
    finest = {"state_and_control": "4 3 5 6 6 6 5 5 5", "gradient_bound": "7 7 6 6 5 5 4 3 2"}
    rows, given = [], ocp.MoreauYosida(nested=False, safeguard=False, gammas=10.0 ** np.arange(9))
    for name, published in finest.items():
        for n in (32, 64, 128, 256, 512)[: 5 if name == "state_and_control" else 4]:
            if n <= largest:
                history = ocp.solve(_problem(name, n), given).history
                automatic = ocp.solve(_problem(name, n), ocp.MoreauYosida(nested=False))
                steps = " ".join(map(str, Counter(row["gamma"] for row in history).values()))
                rows.append(
                    {"problem": name, "n": n, "steps": steps, "published for 256": published}
                )
                rows[-1] |= {
                    "most Krylov": max(row["krylov"] for row in history),
                    "automatic": automatic.iterations,
                }
    return {"penalty": rows}


def main():
    groups = {
        "active_set": active_set,
        "penalty": penalty,
        "interior": interior_tables.tables,
        "barrier": barrier_tables.tables,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", type=int, default=1024, help="leave out finer meshes")
    parser.add_argument("--only", nargs="+", choices=list(groups), default=list(groups))
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "output")
    arguments = parser.parse_args(ARGUMENTS)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for group in arguments.only:
        for name, rows in groups[group](arguments.largest).items():
            print(f"\n{name}\n{tables.as_text(rows)}", flush=True)
            (arguments.out / f"{name}.md").write_text(tables.as_markdown(rows))


if __name__ == "__main__":
    main()
