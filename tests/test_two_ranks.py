from pathlib import Path

from helpers import python


def test_everything_marked_mpi_passes_on_two_ranks():
    folder = Path(__file__).parent
    done = python("-m", "pytest", "-xq", "-m", "mpi", "-p", "no:cacheprovider", folder, ranks=2)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
