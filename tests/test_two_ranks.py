import subprocess
from pathlib import Path

from helpers import launch

# Rank 0 reports as it goes, since the whole takes minutes. The other rank writes to a file.
RUN = """
import os, sys, pytest
if os.environ.get("OMPI_COMM_WORLD_RANK", os.environ.get("PMI_RANK")) != "0":
    os.dup2(os.open(sys.argv[1], os.O_WRONLY), 1)
sys.exit(pytest.main(["-xq", "--color=no", "-m", "mpi", "-p", "no:cacheprovider", sys.argv[2]]))
"""


def test_everything_marked_mpi_passes_on_two_ranks(capfd, tmp_path):
    (log := tmp_path / "rank-1.log").touch()
    with capfd.disabled():
        print("\non two ranks:", flush=True)
        command = launch("-u", "-c", RUN, log, Path(__file__).parent, ranks=2)
        status = subprocess.run(**command, stdin=subprocess.DEVNULL, timeout=1800).returncode
    assert status == 0, f"on rank 1:\n{log.read_text()[-6000:]}"
