"""This tree's times over a release's: python benchmarks/release.py REVISION [ROW ...]

The rows are those of classes.py and parabolic.py. Both versions solve at once on one core, so a
machine whose speed drifts slows them alike, and the ratios of their processor times repeat to
about 3%. It needs Linux, and the revision in this clone.
"""

import argparse
import gc
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"
ROOT = Path(__file__).parents[1]


def rows():
    """For each name, what makes its problem: a small one for the kernels, or the real one."""
    from class_problems import CASES, TABLE
    from classes import WARM_UP
    from parabolic import GROWING, variant

    def stationary(case):
        return lambda real: case.problem(case.mesh(case.n if real else WARM_UP[case.dimension]))

    def in_time(name, *size):
        return lambda real: variant(name, *(size if real else (32, 16)))

    sizes = [(name, 64, steps) for steps in (64, 640) for name in GROWING]
    sizes += [("heat", 32, 32), ("heat", 128, 128), ("heat_state", 128, 128)]
    found = {name: stationary(CASES[name]) for name in TABLE}
    return found | {"{}:{}:{}".format(*size).replace(" ", "_"): in_time(*size) for size in sizes}


def measure(name):
    """Runs in the child, which begins its solve when it reads a line."""
    import ocp

    warnings.filterwarnings("ignore", ".*holds at the nodes only")
    make = rows()[name]
    ocp.solve(make(False))
    problem = make(True)
    gc.collect()
    print("ready", flush=True)
    input()
    began = time.process_time()
    result = ocp.solve(problem)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps([time.process_time() - began, peak, result.iterations, result.objective]))


def compare(name, release):
    children = [
        subprocess.Popen(
            [sys.executable, __file__, "--child", name],
            env=os.environ | {"PYTHONPATH": str(tree)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            bufsize=1,
        )
        for tree in (ROOT, release)
    ]
    for child in children:
        if "ready\n" not in child.stdout:
            sys.exit(f"{name} fails in one of the versions")
    for child in children:
        child.stdin.write("\n")
    ours, theirs = (json.loads(child.communicate()[0].splitlines()[-1]) for child in children)
    seconds, memory, _, cost = (a / b for a, b in zip(ours, theirs, strict=True))
    print(
        f"{name:<20} time {seconds:.2f} of {theirs[0]:.1f} s, memory {memory:.2f}, "
        f"{ours[2]} Newton steps for {theirs[2]}, J differs by {abs(cost - 1):.0e}",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("rows", nargs="*", help="by default all")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    sys.argv[1:] = []
    if arguments.child:
        return measure(arguments.revision)
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    known = rows()
    if bad := [name for name in arguments.rows if name not in known]:
        parser.error(f"{bad[0]} is no row; the rows are {', '.join(known)}")
    with tempfile.TemporaryDirectory() as release:
        export = ["git", "-C", ROOT, "archive", arguments.revision]
        archive = subprocess.run(export, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        for name in arguments.rows or known:
            compare(name, release)


if __name__ == "__main__":
    main()
