"""The ``ocp`` command. Firedrake is imported only once the arguments have been accepted."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence

from ..io.catalogue import bundled, headline
from .arguments import parse


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status is 0 for success, 1 for a failed solve or check, and 2 for bad input."""
    arguments, petsc_options = parse(sys.argv[1:] if argv is None else argv)
    if arguments.command == "list":
        if os.environ.get("OMPI_COMM_WORLD_RANK", os.environ.get("PMI_RANK", "0")) == "0":
            print("\n".join(f"{name:<20}{headline(path)}" for name, path in bundled().items()))
        return 0
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    sys.argv[1:] = petsc_options  # Firedrake hands these to PETSc
    import firedrake  # noqa: F401

    from .commands import run

    return run(arguments)
