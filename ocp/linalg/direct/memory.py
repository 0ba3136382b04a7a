"""How much more memory the ranks may take, and giving back what they no longer use."""

from __future__ import annotations

import ctypes
import os
import resource
import socket
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

# A control group's quota, its statistics, and their entry for memory that cannot be reclaimed.
CONTROL_GROUPS = (
    ("memory.max", "memory.stat", "anon"),
    ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss"),
)


def _entry(path: Path, name: str) -> int:
    """The number after ``name`` in one of the kernel's tables."""
    words = path.read_text().split()
    return int(words[words.index(name) + 1])


def free_on_machine() -> float:
    """The bytes that all ranks of this machine can still take between them."""
    free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):
        free = 1024 * _entry(Path("/proc/meminfo"), "MemAvailable:")
    for quota, statistics, used in CONTROL_GROUPS:
        with suppress(OSError, ValueError):
            root = Path("/sys/fs/cgroup")
            free = min(free, int((root / quota).read_text()) - _entry(root / statistics, used))
    return max(free, 0)


def free_in_process() -> float:
    """The bytes that ``ulimit -v`` leaves to this rank."""
    quota, _ = resource.getrlimit(resource.RLIMIT_AS)
    if quota != resource.RLIM_INFINITY:
        with suppress(OSError, ValueError):
            return max(quota - 1024 * _entry(Path("/proc/self/status"), "VmSize:"), 0)
    return float("inf")


def tightest(comm: MPI.Comm, needed: float) -> tuple[float, float]:
    """The bytes needed and free where room is shortest, if this rank needs ``needed``."""
    reports = comm.allgather((socket.gethostname(), needed, free_on_machine(), free_in_process()))
    machines: dict[str, tuple[float, float]] = {}
    for host, own, free, _ in reports:
        machines[host] = own + machines.get(host, (0.0, 0.0))[0], free
    processes = [(own, free) for _, own, _, free in reports]
    return max([*machines.values(), *processes], key=lambda pair: pair[0] / max(pair[1], 1.0))


def give_back() -> None:
    """Return the heap's free pages to the system. glibc keeps them, even beside new long arrays."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))
