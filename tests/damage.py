"""Damage each mesh file of a folder in seeded ways: python damage.py FOLDER ROUNDS

A cut, a changed count and an unknown node must be refused. Other changes may leave a sound file,
so they may also give a mesh of the same size. No attempt may take long or much memory.
"""

import random
import re
import resource
import sys
import time
import warnings
from pathlib import Path

import ocp

SPARE_MEMORY, SECONDS = 2**29, 5
NUMBERS = [
    b"-1",
    b"0",
    b"2",
    b"17",
    b"0.5",
    b"2147483648",
    b"9" * 30,
    b"nan",
    b"1e308",
    b"1,5",
    b"",
]
HUGE = [1000, 2**31 - 1, 2**40, 2**63 - 1]


def changed(data, start, end, new):
    return data[:start] + new + data[end:]


def damaged(data, rng):
    """Pairs of a damaged file and whether it must be refused."""
    yield data[: rng.randrange(data.index(b"$EndElements") + len("$EndElement"))], True
    start = rng.choice([m.end() for m in re.finditer(rb"\$(Nodes|Elements)\n", data)])
    version, binary = data.split()[1], data.split()[2] == b"1"
    if binary and version == b"4.1":
        start += 8 * rng.randrange(2)
        yield changed(data, start, start + 8, rng.choice(HUGE).to_bytes(8, sys.byteorder)), True
    else:
        end = re.compile(rb"\d+").match(data, start).end()
        yield changed(data, start, end, b"%d" % rng.choice([0, *HUGE])), True
    if binary:
        end = data.index(b"\n$EndElements")
        yield changed(data, end - 4, end, rng.choice(HUGE[:2]).to_bytes(4, sys.byteorder)), True
        start = rng.randrange(len(data))
        yield changed(data, start, start + 1, rng.randbytes(1)), False
    else:
        last = re.search(rb"(\d+)\s+\$EndElements", data)
        yield changed(data, *last.span(1), b"%d" % rng.choice([0, -3, *HUGE])), True
        number = rng.choice(list(re.finditer(rb"(?<=\s)-?\d[\d.e-]*", data)))
        yield changed(data, *number.span(), rng.choice(NUMBERS)), False


def main(folder, rounds):
    sys.modules["gmsh"] = None
    warnings.simplefilter("ignore", UserWarning)
    cells = {path: ocp.read_mesh(path).cell_set.size for path in sorted(folder.glob("*.msh"))}
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + SPARE_MEMORY,) * 2)
    rng, victim, refused, read, longest = random.Random(0), folder / "damaged", 0, 0, 0.0
    for path in list(cells) * rounds:
        for data, must_refuse in damaged(path.read_bytes(), rng):
            victim.write_bytes(data)
            began = time.process_time()
            try:
                count = ocp.read_mesh(victim).cell_set.size
            except ocp.ProblemError:
                refused += 1
            else:
                read += 1
                assert not must_refuse and count == cells[path], path
            longest = max(longest, time.process_time() - began)
            assert longest < SECONDS, path
    print(f"{refused} refused, {read} read, and none took over {longest:.2f} s")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
