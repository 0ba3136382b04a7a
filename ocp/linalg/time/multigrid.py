"""The fast route: the Newton system's own Krylov method, with the V-cycle over all steps."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..algebra.blocks import Blocks
from ..algebra.matrices import Matrix
from ..algebra.memo import Memo
from ..algebra.units import Units
from ..algebra.vectors import Array
from ..kkt.control_hessian import MASS_LIKE, ControlHessian
from ..options import Options
from .cycle import HistoryCycle
from .cylinder import Cylinder
from .matrices import Evolution, Repeated, is_repeated
from .scheme import differences

SAMPLES = 4  # steps whose mean stands for an operator that changes in time


def _lumps_well(matrix: Matrix) -> bool:
    """Whether each row sums to about its diagonal or more, as those of a P1 mass matrix do."""
    if isinstance(matrix, Repeated):
        return _lumps_well(matrix.block)
    sums = matrix @ np.ones(matrix.shape[1])
    diagonal = matrix.diagonal()
    return not matrix.ranks.any(sums * np.sign(diagonal) < MASS_LIKE * np.abs(diagonal))


def _unseen_at_first(structure: Cylinder, blocks: Blocks) -> Array:
    """The unknown nodes that the cost leaves out in the first step."""
    first = slice(0, None, structure.scheme.steps)
    return (blocks.Lyy.diagonal()[first] == 0) & ~structure.dirichlet[first]


def suits_multigrid(structure: Cylinder, blocks: Blocks, free: Array, direct: bool) -> bool:
    step, A = structure.step, blocks.A
    assert isinstance(A, Evolution)
    scalar = step.elliptic and step.block_size == 1 and not step.nullspace
    if direct or not scalar or structure.spread or A.further or not structure.scheme.is_uniform:
        return False
    if not structure.lift.is_zero or not blocks.Lyu.is_zero:
        return False
    if structure.ranks.any(blocks.Lyy.diagonal() < 0):  # the smoother would divide by zero
        return False
    # Unless the cost sees an initial control at once, 1/α magnifies the cycle's error on the way.
    if structure.initial_control and structure.ranks.any(_unseen_at_first(structure, blocks)):
        return False
    L = ControlHessian(blocks.Luu, free & ~structure.parameters, structure.dimension)
    return (L.is_diagonal or L.is_mass_like) and _lumps_well(blocks.Lyy) and _lumps_well(A.M[0])


class LumpedElimination:
    """Eliminates the controls, lumps all masses, and leaves the rest to the V-cycle.

    That is for implicit Euler. BDF2 differs from it by a factor of at most two at any frequency.
    """

    name = "multigrid in space"
    note = ""
    exact = inertia_is_exact = False

    def __init__(self, structure: Cylinder, options: Options) -> None:
        self.structure = structure
        self.options = options
        self.layout = structure.layout
        self.held = structure.dirichlet
        self._remember = Memo()
        scheme = structure.scheme
        self._to_euler = (scheme.tau / scheme.weights)[None] if scheme.order > 1 else None

    def _reweighted(self, values: Array) -> Array:
        """The cycle's equations all have the weight τ."""
        if self._to_euler is None:
            return values
        return differences(self.structure.ranks, self._to_euler, values)

    def _cycle(self, A: Evolution) -> HistoryCycle:
        steps, tau = A.weights.size, self.structure.scheme.tau
        count = 1 if is_repeated(A.K) and is_repeated(A.M) else SAMPLES
        first, *others = samples = [(2 * j + 1) * steps // (2 * count) for j in range(count)]
        K = sum((A.K[k] for k in others), A.K[first]).scaled(tau / count)
        mass = np.mean([A.M[k] @ np.ones(K.shape[0]) for k in samples], axis=0)
        return HistoryCycle(self.structure, self.options, K, mass)

    def _units(self, blocks: Blocks) -> Units:
        ranks = self.structure.ranks
        size = ranks.sum(np.abs(blocks.A.diagonal())) / ranks.sum(self.held.size) or 1.0
        return Units.of(blocks, self.structure, ~self.held, size)

    def update(self, blocks: Blocks, free: Array, direct: bool) -> None:
        A = blocks.A
        keep = 1.0 * ~self.held
        assert isinstance(A, Evolution)
        self.inverse = self._remember("cycle", A, lambda: self._cycle(A))
        self.units = self._remember("units", A, lambda: self._units(blocks))
        self.controls = ControlHessian(blocks.Luu, free.copy(), self.structure.dimension)
        self._B = blocks.B
        sizes = abs(blocks.B)
        c = sizes @ (self.controls.lumped_inverse * sizes.mult_transpose(keep))
        c = self._reweighted(self._reweighted(c))
        self.inverse.update(np.maximum(blocks.Lyy @ keep, 0) * keep, c * keep, self.units)

    def apply(self, residual: Array) -> Array:
        layout = self.layout
        B = self._B
        step = np.zeros(residual.size)
        y, u, p = (step[part] for part in (layout.y, layout.u, layout.p))
        np.multiply(self.controls.lumped_inverse, residual[layout.u], out=u)
        source = B @ u
        np.subtract(residual[layout.p], source, out=source)[self.held] = 0
        self.inverse.apply([residual[layout.y], self._reweighted(source)], [y, p])
        del source
        p[:] = self._reweighted(p)
        np.negative(residual[layout.u], out=u)
        B.add_product(p, u, transpose=True)
        np.negative(self.controls.solve(u), out=u)
        return step

    def excess_negatives(self) -> int:
        return self.inverse.excess_negatives()

    def view(self, viewer: PETSc.Viewer) -> None:
        self.inverse.view(viewer)
