"""How much more memory the ranks may take, and giving back what they no longer use."""

from __future__ import annotations

import ctypes
import os
import resource
import socket
from contextlib import suppress
from functools import lru_cache
from math import inf
from pathlib import Path

from mpi4py import MPI

from ..errors import TooLarge

GIGABYTE = 1e9
LONGEST_IN_HEAP = 2**25  # bytes; glibc maps longer arrays afresh
# For each version of control groups: the file of a group's limit, and the entry of its statistics
# for memory that cannot be reclaimed.
LIMITS = {"cgroup2": ("memory.max", "anon"), "cgroup": ("memory.limit_in_bytes", "total_rss")}


def _entry(path: Path, name: str) -> int:
    """The bytes after ``name`` in one of the kernel's tables."""
    words = path.read_text().split()
    number, *unit = words[words.index(name) + 1 :][:2]
    return int(number) * (1024 if unit == ["kB"] else 1)


def _text(path: str) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""


@lru_cache(maxsize=1)  # finding them takes as long as a small factorisation
def _control_groups(groups: str, mountinfo: str) -> list[tuple[str, Path]]:
    """The version and folder of this process's groups and all their ancestors; see cgroups(7)."""
    own = dict.fromkeys(LIMITS, Path("/"))
    for line in groups.splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(group)
    # A container may see only the part of the tree below ``root``.
    mounts = {("cgroup2", "/", "/sys/fs/cgroup"), ("cgroup", "/", "/sys/fs/cgroup/memory")}
    for line in mountinfo.splitlines():
        place, _, system = line.partition(" - ")
        root, folder = place.split()[3:][:2]
        version, *_, options = system.split()
        if version == "cgroup2" or (version == "cgroup" and "memory" in options.split(",")):
            mounts.add((version, root, folder))
    found = []
    for version, root, folder in mounts:
        if own[version].is_relative_to(root):
            inner = own[version].relative_to(root)
            found += [(version, folder / part) for part in (inner, *inner.parents)]
    return found


def free_on_machine() -> float:
    """The bytes that all ranks of this machine can still take between them."""
    free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):
        free = _entry(Path("/proc/meminfo"), "MemAvailable:")
    groups = _control_groups(_text("/proc/self/cgroup"), _text("/proc/self/mountinfo"))
    for version, folder in groups:
        limit, used = LIMITS[version]
        with suppress(OSError, ValueError):  # a group without a limit has no number
            left = int((folder / limit).read_text())
            with suppress(OSError, ValueError):
                left -= _entry(folder / "memory.stat", used)
            free = min(free, left)
    return max(free, 0)


def free_in_process() -> float:
    """The bytes that ``ulimit -v`` leaves to this rank."""
    quota, _ = resource.getrlimit(resource.RLIMIT_AS)
    if quota != resource.RLIM_INFINITY:
        with suppress(OSError, ValueError):
            return max(quota - _entry(Path("/proc/self/status"), "VmSize:"), 0)
    return float("inf")


def tightest(comm: MPI.Comm, needed: float) -> tuple[float, float]:
    """The bytes needed and free where room is shortest, if this rank needs ``needed``."""
    reports = comm.allgather((socket.gethostname(), needed, free_on_machine(), free_in_process()))
    machines: dict[str, tuple[float, float]] = {}
    for host, own, free, _ in reports:
        machines[host] = own + machines.get(host, (0.0, 0.0))[0], free
    processes = [(own, free) for _, own, _, free in reports]
    return max([*machines.values(), *processes], key=lambda pair: pair[0] / max(pair[1], 1.0))


def require(comm: MPI.Comm, needed: float, what: str, remedy: str) -> float:
    """Refuse ``what`` unless each rank can take its ``needed`` bytes; else how often they fit."""
    needed, free = tightest(comm, needed)
    if needed > free:
        raise TooLarge(
            f"{what} does not fit in memory: it needs about {needed / GIGABYTE:.3g} GB of memory "
            f"or more, but {free / GIGABYTE:.3g} GB are free. {remedy}"
        )
    return free / max(needed, 1.0)


def give_back(coming: float = inf) -> None:
    """Return the heap's free pages to the system, unless arrays of ``coming`` bytes can use them.

    glibc keeps them, even beside new arrays that are too long for its heap.
    """
    if coming > LONGEST_IN_HEAP and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))
