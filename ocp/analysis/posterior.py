"""The Laplace approximation: the Gaussian whose precision is the reduced Hessian."""

from __future__ import annotations

from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
from scipy.sparse import csr_array, vstack

from ..declaration.expressions import is_real
from ..declaration.problem import Problem
from ..discrete.stacked.views import Field
from ..errors import ProblemError
from ..io.files import PathLike
from ..linalg.algebra.blocks import Blocks
from ..linalg.algebra.vectors import Array, Ranks
from ..linalg.reduced.hessian import ReducedHessian
from ..linalg.reduced.state import StateInverse
from .fields import entries_of, like
from .gaussian import MOST_UNREGULARISED, Gaussian, Product, Undetermined
from .optimum import Optimum, leaving_no_trace
from .reduced import StateSolves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STIFF = 1e8  # a stiffer penalty's rounding would drown the other eigenvalues
SHARE = 0.1  # a control with this share of an undetermined direction is named


def uncertainty(problem: Problem) -> Uncertainty:
    """The Laplace approximation of the controls' posterior, for a problem that was just solved.

    The cost is read as minus the logarithm of the posterior's density, so a misfit must be
    ``0.5 * ((y - data) / noise) ** 2``. Active bounds and constraints are taken to hold exactly.
    """
    with leaving_no_trace(problem):
        optimum = Optimum(problem, STIFF)
        free = _FreeControls(optimum)
        prior = free.own_hessian()
        point = optimum.point()
        penalties = optimum.penalties(point)
        blocks = penalties.added_to(point.blocks).plus(None, None, penalties.terms)
        penalised, unpenalised = map(free.reduced_hessian, (blocks, point.blocks))
        try:
            gaussian = Gaussian(optimum.ranks.comm, prior, penalised, unpenalised)
        except Undetermined as error:
            raise ProblemError(free.complaint(error)) from None
        return Uncertainty(optimum, gaussian)


class _FreeControls:
    """Arrays with an entry for each free control of any rank, which all ranks hold."""

    def __init__(self, optimum: Optimum) -> None:
        self.optimum = optimum
        self.model = optimum.model
        self.comm = optimum.ranks.comm
        self.free = optimum.free

    def gathered(self, values: Array) -> Array:
        return np.concatenate(self.comm.allgather(values[self.free]))

    def own_hessian(self) -> csr_array:
        """The cost's second derivative by the controls alone."""
        optimum, layout = self.optimum, self.model.layout
        z = layout.join(optimum.z[layout.y], optimum.z[layout.u])
        pointers, columns, values = self.model.linearise(z).blocks.Luu.csr()
        everywhere = np.concatenate(self.comm.allgather(self.free))
        rows = csr_array((values, columns, pointers), (self.free.size, everywhere.size))
        R = vstack(self.comm.allgather(rows[self.free]), "csr")[:, everywhere]
        return csr_array(R + R.T) / 2

    def reduced_hessian(self, blocks: Blocks) -> Product:
        optimum, structure, layout = self.optimum, self.model.structure, self.model.layout
        inverse: StateInverse = StateSolves(optimum.work.equation, blocks.A)
        if len(structure.pins()) == len(structure.nullspace):  # A alone can be factorised
            inverse = optimum.work.system.state_inverse(blocks.A)
        hessian = ReducedHessian(structure, blocks, inverse)
        own = _own_part(optimum)

        def product(columns: Array) -> Array:
            controls = np.zeros((columns.shape[1], layout.controls))
            controls[:, self.free] = columns[own].T
            images = [blocks.hessian(layout, d) for d in hessian.with_states(controls)]
            adjoints = inverse.backward(np.array([image[layout.y] for image in images]).T)
            for du, image, p in zip(controls, images, adjoints.T, strict=True):
                blocks.B.add_product(-p, image[layout.u], transpose=True)
                if not structure.lift.is_zero:
                    blocks.A.add_product(-p, image[layout.y], transpose=True)
                du[:] = structure.reduce(image)[layout.u]
            return self.gathered(controls.T)

        return product

    def complaint(self, error: Undetermined) -> str:
        controls, spans = self.model.problem.controls, self.model.stacking.spans
        owners = self.gathered(np.repeat(range(len(spans)), [s.stop - s.start for s in spans]))
        shares = np.bincount(owners, error.direction**2, len(spans)) ** 0.5
        named = np.flatnonzero(shares >= SHARE * shares.max())
        names = " and ".join(controls[number].name() for number in named)
        remedy = "Add a prior to the cost, such as ocp.Matern or 0.5 * ((u - mean) / sigma)**2 * dx"
        if error.too_many:
            return (
                f"uncertainty: nothing regularises {names}, and data cannot be expected to "
                f"determine more than {MOST_UNREGULARISED:,} values by themselves. {remedy}"
            )
        what = f"a combination of {names}" if named.size > 1 else names
        return (
            f"uncertainty: the data do not determine {what}, and nothing regularises it. {remedy}"
        )


def _own_part(optimum: Optimum) -> slice:
    """This rank's free controls among those of all ranks."""
    offsets = optimum.ranks.offsets(int(optimum.free.sum()))
    rank = optimum.ranks.comm.rank
    return slice(offsets[rank], offsets[rank + 1])


class Uncertainty:
    """What ``ocp.uncertainty`` gives. It stays valid when the problem changes.

    Attributes
    ----------
    mean
        The optimal controls, shaped as ``result.control``.
    eigenvalues
        Those of the data's part of the Hessian against the controls' own, largest first. Above 1
        the data know more than the prior. It is infinite where there is no prior.
    """

    def __init__(self, optimum: Optimum, gaussian: Gaussian) -> None:
        model = optimum.model
        self._gaussian = gaussian
        self._free = optimum.free
        self._own = _own_part(optimum)
        self._regions = model.box.regions
        self._controls = model.fields(optimum.z)[1:-1]
        self._listed = isinstance(model.problem.control, list)
        self.mean = self._controls if self._listed else self._controls[0]
        self.eigenvalues = gaussian.eigenvalues

    def _shaped(self, base: Array | float, values: Array) -> Field:
        entries = base + np.zeros(self._free.size)
        entries[self._free] += values[self._own]
        return like(self.mean, entries)

    @cached_property
    def std(self) -> Field:
        """The standard deviation of each entry, shaped as ``result.control``."""
        return self._shaped(0.0, np.sqrt(self._gaussian.variances()))

    def sample(self, seed: int = 0) -> Field:
        """A draw, shaped as ``result.control``. Free controls may leave their bounds in it."""
        if not isinstance(seed, Integral) or seed < 0:
            raise ProblemError(f"sample: seed must be an integer of at least 0, not {seed!r}")
        deviation = self._gaussian.sample(np.random.default_rng(seed))
        return self._shaped(entries_of(self.mean), deviation)

    @cached_property
    def covariance(self) -> Array:
        """The matrix for the controls in the space ``"R"``, in their order, on all ranks."""
        real = [np.full(entries_of(u).size, is_real(u.function_space())) for u in self._controls]
        parts = self._gaussian.comm.allgather(np.array([np.concatenate(real), self._free]))
        numbers, free = np.hstack(parts)
        matrix = np.zeros((numbers.sum(),) * 2)
        spread = np.ix_(free[numbers], free[numbers])
        matrix[spread] = self._gaussian.covariance(np.flatnonzero(numbers[free]))
        return matrix

    def plot(self, path: PathLike | None = None) -> Figure | None:
        """The spectrum, the standard deviation and a few samples. See ``Result.plot``."""
        from .pictures import plot_uncertainty  # Matplotlib is slow to import

        return plot_uncertainty(self, self._regions, path)

    def __str__(self) -> str:
        """Each parameter with its error bar, and for each field the range of those. Collective."""
        ranks = Ranks(self._gaussian.comm)
        lines = []
        for u, std in zip(self._controls, self.std if self._listed else [self.std], strict=True):
            if isinstance(u, fd.Function) and is_real(u):
                pairs = zip(u.dat.data_ro.flat, std.dat.data_ro.flat, strict=True)
                for index, (value, bar) in zip(np.ndindex(u.ufl_shape), pairs, strict=True):
                    lines.append(f"{u.name()}{list(index) or ''} = {value:.6g} ± {bar:.2g}")
            else:
                low = ranks.min(entries_of(std))
                high = ranks.max(entries_of(std))
                lines.append(f"{u.name()}: standard deviation from {low:.2g} to {high:.2g}")
        informed = np.count_nonzero(self.eigenvalues > 1)
        lines.append(
            f"the data outweigh the prior in {informed} of {self._gaussian.size} directions"
        )
        return "\n".join(lines)
