"""Drawn problems against plain Firedrake: python benchmarks/own_forms.py [--seed 1] [--count 45]

Each result must agree with a forward solve and with differences of that solve's cost, as in
tests/test_own_forms.py, or be refused by a ProblemError. Nearly all the time goes to compiling.
With --declarations, each of the seeds from --seed on draws cases, schemes, functions of integrals,
Real fields and other meshes in combination, and a refusal counts as a failure.
"""

import argparse
import sys
import time
import traceback
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--count", type=int, default=45)
parser.add_argument("--declarations", action="store_true")


def main(seed, count, declarations):
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    import random_declarations
    import random_forms

    import ocp

    draws, examine = random_forms.draws(seed, count), random_forms.examine
    if declarations:
        draws = [random_declarations.draw(own) for own in range(seed, seed + count)]
        examine = random_declarations.examine
    failed = 0
    for draw in draws:
        start = time.process_time()
        try:
            verdict = f"agrees after {examine(draw).iterations} steps"
        except ocp.ProblemError as error:
            verdict = f"refused: {error}"
            failed += declarations
        except Exception:
            verdict, failed = f"FAILED\n{traceback.format_exc(-4)}", failed + 1
        words = ", ".join(map(str, draw.values()))
        print(
            f"{words} ({time.process_time() - start:.1f} s): {verdict}",
            flush=True,
        )
    print(f"{count - failed} of {count} pass")
    return bool(failed)


if __name__ == "__main__":
    arguments = parser.parse_args()
    sys.argv[1:] = []  # PETSc would read them
    sys.exit(main(arguments.seed, arguments.count, arguments.declarations))
