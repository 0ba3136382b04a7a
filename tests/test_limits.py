"""What guards the loops in C and the memory."""

import resource
from pathlib import Path

import numpy as np
import pytest
from firedrake import COMM_SELF, COMM_WORLD
from petsc4py import PETSc

import ocp
from ocp.linalg.algebra.matrices import Sparse
from ocp.linalg.algebra.vectors import Ranks
from ocp.linalg.direct import memory
from ocp.linalg.time.rows import Rows


@pytest.mark.parametrize("entries", [0, 1, 32, 33, 2**20 + 5])
def test_a_row_of_any_length_acts_on_all_steps(entries):
    """One pointer for each entry of the longest would overflow the stack."""
    values = np.sin(np.arange(entries))
    csr = [0, entries], np.arange(entries), values
    row = Sparse.from_csr(Ranks(COMM_SELF), (1, entries + 1), csr)
    x = np.random.default_rng(0).random((entries + 1, 11))
    assert (Rows(row) @ x)[0] == pytest.approx(values @ x[:-1], abs=1e-9)


@pytest.mark.parametrize(
    "spoilt", [np.ones(2, "f4"), np.ones(2, int), np.ones(4)[::2], [1.0, 1.0]], ids=repr
)
def test_c_gets_no_array_that_it_would_misread(spoilt):
    native, good = Ranks(COMM_SELF).native, np.ones(2)
    with pytest.raises(TypeError, match="weights must be a contiguous array of float64"):
        native("history_scale", 1, 2, good, spoilt, good, good.copy())
    rows = np.array([0, 0], PETSc.IntType), np.zeros(0, PETSc.IntType), spoilt
    with pytest.raises(TypeError, match="v must be a contiguous array"):
        native("add_correction", 1, rows, good, good.copy())


def test_c_writes_to_no_array_that_is_for_reading():
    good = np.ones(2)
    good.flags.writeable = False
    with pytest.raises(TypeError, match="image must be a contiguous, writable"):
        Ranks(COMM_SELF).native("history_scale", 1, 2, good, good, good, good)


V2, V1 = "/sys/fs/cgroup", "/sys/fs/cgroup/memory"
GROUPS = {
    "an ancestor's limit": {
        "/proc/self/cgroup": "0::/slurm/job/step\n",
        f"{V2}/slurm/job/step/memory.max": "max\n",
        f"{V2}/slurm/job/memory.max": "5000\n",
        f"{V2}/slurm/job/memory.stat": "anon 1000\nfile 900\n",
        f"{V2}/slurm/memory.max": "9000\n",
    },
    "version 1": {
        "/proc/self/cgroup": "5:cpu:/other\n4:memory,hugetlb:/job/step\n0::/\n",
        f"{V1}/job/step/memory.limit_in_bytes": "9223372036854771712\n",
        f"{V1}/job/memory.limit_in_bytes": "5000\n",
        f"{V1}/job/memory.stat": "rss 0\ntotal_rss 1000\n",
    },
    "a container's mount": {
        "/proc/self/cgroup": "4:memory:/docker/a/job\n",
        "/proc/self/mountinfo": "3 2 0:3 /docker/a /groups rw master:1 - cgroup cgroup rw,memory\n",
        "/groups/job/memory.limit_in_bytes": "4000\n",
    },
}


@pytest.mark.parametrize("files", GROUPS.values(), ids=GROUPS)
def test_the_tightest_control_group_counts(files, monkeypatch):
    def read(path):
        if str(path) not in files:
            raise FileNotFoundError(path)
        return files[str(path)]

    monkeypatch.setattr(Path, "read_text", read)
    assert memory.free_on_machine() == 4000


@pytest.mark.mpi
def test_a_mesh_beyond_one_rank_s_ulimit_is_refused_on_all(monkeypatch):
    if COMM_WORLD.rank == COMM_WORLD.size - 1:
        monkeypatch.setattr(resource, "getrlimit", lambda _: (10**6, 10**6))
    with pytest.raises(ocp.ProblemError, match=r"lshape refined 1 times.*does not fit in memory"):
        ocp.read_mesh("lshape", refine=1)
