"""What a solve returns."""

from __future__ import annotations

from typing import TYPE_CHECKING

import firedrake as fd
from mpi4py import MPI

from .io import storage, tables
from .io.files import PathLike
from .solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Solution):
    """A solution with its own copies of all fields, or the last iterate of a failed solve.

    Attributes
    ----------
    state, control, adjoint
        Functions. ``control`` is a list if the problem gave one. The adjoint is ``p`` in the
        Lagrangian ``cost + ⟨p, pde⟩``. In a time-dependent problem all but the steady controls
        are sequences of Functions, with ``times`` and ``at(time)``; the state's begins at 0.
        With ``Cases``, the state and the adjoint are lists, with an item for each case.
    objective
        Your cost, with ``L1`` terms but with no penalty or barrier.
    converged, residuals
        The verdict, and the relative residuals of the optimality conditions behind it.
    iterations, linear_iterations
        The Newton systems and the Krylov steps on the finest mesh.
    history
        A dict for each Newton step, those on coarser meshes included.
    solver, options, time
        The method's name, its options, and the seconds that the solve took.
    """

    def _repr_html_(self) -> str:
        verdict, lines = self._summary()
        lines.insert(0, ("control", ", ".join(control.name() for control in self.controls)))
        return tables.as_html([{"": name, verdict: text} for name, text in lines])

    def save(self, path: PathLike) -> None:
        """Write everything to one HDF5 file, which ``ocp.load`` reads on any number of ranks."""
        storage.save(self, path)

    def plot(self, path: PathLike | None = None) -> Figure | None:
        """A Matplotlib figure of the fields and the history, written to ``path`` if given.

        Under MPI all ranks call it, and rank 0 alone gets the figure. For a time-dependent result,
        a path that ends in .gif gets an animation.
        """
        from .io.plots import plot_result  # Matplotlib is slow to import, and few solves need it
        from .io.time.pictures import plot_trajectories

        return (plot_trajectories if self.in_time else plot_result)(self, path)


def load(path: PathLike, comm: MPI.Comm = fd.COMM_WORLD) -> Result:
    """Read what ``Result.save`` wrote, on any number of ranks. The fields get a new mesh."""
    return Result(**vars(storage.load(path, comm)))
