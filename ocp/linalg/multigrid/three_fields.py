"""Multigrid on state, control and adjoint, for a control that cannot be eliminated.

With an H¹ cost each of the three equations has an elliptic operator of its own: ``A``, ``L_uu``
and ``Aᵀ``. What couples them is of lower order, so on fine levels it is weak, and the smoother
takes one equation after the other. The levels end where the coupling has become strong, and that
one is factorised. A smaller regularisation thus gives a finer coarsest level, and the same
number of steps. The control has prolongations of its own, and may lie in any space.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from petsc4py import PETSc

from ..algebra.blocks import Blocks, Structure
from ..algebra.matrices import Diagonal, Matrix, Sparse
from ..algebra.memo import Memo
from ..algebra.units import Units
from ..algebra.vectors import Array, Layout
from ..direct.inverses import ThreeFieldPC
from ..direct.mumps import mumps_options
from ..errors import LinearSolveError
from ..options import Options
from .aggregation import aggregation
from .cycle import Cycle, Level
from .grids import Grids
from .ilu import local_ilu

WEAK_COUPLING = 0.05  # the largest ``coupling`` of a level that is smoothed
# Held controls can leave coarse ones that depend on each other. This share of the diagonal
# keeps the coarsest matrix regular.
INDEPENDENCE = 1e-9


def coupling(blocks: Blocks, free: Array) -> float:
    """A bound on the share of a control's error that returns to it through state and adjoint.

    It is the largest row sum of the reduced Hessian without ``L_uu``, scaled by ``L_uu``, if
    ``A`` and ``L_uu`` are replaced by their diagonals, as they are for a smoother.
    """
    ranks = blocks.A.ranks
    a = np.abs(blocks.A.diagonal())
    own = blocks.Luu.diagonal()
    if ranks.any(a == 0) or ranks.any(own[free] <= 0):
        return np.inf
    B, Lyu = abs(blocks.B), abs(blocks.Lyu)
    control = free / np.sqrt(np.where(free, own, 1.0))
    state = B @ control / a
    adjoint = (abs(blocks.Lyy) @ state + Lyu @ control) / a
    return ranks.max((B.mult_transpose(adjoint) + Lyu.mult_transpose(state)) * control)


class Smoother:
    """An incomplete factorisation of one operator."""

    def __init__(self, matrix: Matrix, options: Options, name: str) -> None:
        assert isinstance(matrix, Sparse | Diagonal)
        self.ranks = matrix.ranks
        mat = matrix.petsc()
        manager = options.manager(local_ilu(self.ranks), f"mg_levels_{name}_")
        self.pc = PETSc.PC().create(self.ranks.comm)
        self.pc.setOperators(mat)
        manager.set_from_options(self.pc)
        with manager.inserted_options():
            self.pc.setUp()
            self.pc.setUpOnBlocks()
        if self.ranks.any(self.pc.getFailedReason()):
            raise LinearSolveError("the smoother has a zero pivot")
        self._vecs = mat.createVecs()

    def __call__(self, residual: Array, transpose: bool = False) -> Array:
        """The result is a view, which the next call overwrites."""
        source, target = self._vecs
        source.array[:] = residual
        (self.pc.applyTranspose if transpose else self.pc.apply)(source, target)
        return np.asarray(target.array_r)


class ThreeFieldLevel(Level[Array]):
    """Block Gauss–Seidel over the fields. ``P`` prolongs state and adjoint, and ``Pu`` controls."""

    _x: Array

    def __init__(
        self, blocks: Blocks, state: Smoother, control: Smoother, P: Matrix, Pu: Matrix
    ) -> None:
        self.blocks = blocks
        self.state = state
        self.control = control
        self.layout = fine = Layout(P.shape[0], Pu.shape[0])
        below = Layout(P.shape[1], Pu.shape[1])
        self._transfers = (P, fine.y, below.y), (Pu, fine.u, below.u), (P, fine.p, below.p)

    def start(self, rhs: Array) -> None:
        self._rhs = rhs

    def smooth(self, backward: bool) -> None:
        if backward:
            self._x += self._smoothed(self._rhs - self.blocks.apply(self.layout, self._x))
        else:
            self._rest = self._rhs.copy()
            self._x = self._smoothed(self._rest)

    def restricted_residual(self) -> Array:
        """The smoother has already taken three of the products off the right side."""
        blocks, layout = self.blocks, self.layout
        y, u, p = (-self._x[part] for part in (layout.y, layout.u, layout.p))
        residual = self._rest
        del self._rest
        blocks.A.add_products(y, residual[layout.p], p, residual[layout.y])
        blocks.Luu.add_product(u, residual[layout.u])
        blocks.Lyu.add_product(y, residual[layout.u], transpose=True)
        blocks.B.add_product(p, residual[layout.u], transpose=True)
        return np.concatenate([P.mult_transpose(residual[own]) for P, own, _ in self._transfers])

    def correct(self, coarse: Array) -> None:
        for P, own, below in self._transfers:
            self._x[own] += P @ coarse[below]

    def finish(self) -> Array:
        x = self._x
        del self._x, self._rhs
        return x

    def view(self, viewer: PETSc.Viewer) -> None:
        for name, smoother in (("state", self.state), ("control", self.control)):
            viewer.printfASCII(f"smoother of the {name}:\n")
            smoother.pc.view(viewer)

    def _smoothed(self, residual: Array) -> Array:
        """The control's equation, then the state's, then the adjoint's.

        What each passes on to the next is taken off ``residual``.
        """
        blocks, layout = self.blocks, self.layout
        step = np.empty(layout.size)
        du, dy = step[layout.u], step[layout.y]
        du[:] = self.control(residual[layout.u])
        blocks.B.add_product(-du, residual[layout.p])
        dy[:] = self.state(residual[layout.p])
        blocks.Lyy.add_product(-dy, residual[layout.y])
        blocks.Lyu.add_product(-du, residual[layout.y])
        step[layout.p] = self.state(residual[layout.y], transpose=True)
        return step


class ThreeFieldCycle(Cycle[Array]):
    """A ``ThreeFieldInverse``. ``direct`` serves where not even the finest level is weak."""

    levels: list[ThreeFieldLevel]
    coarse: ThreeFieldPC

    def __init__(
        self, structure: Structure, grids: Grids, options: Options, direct: ThreeFieldPC
    ) -> None:
        self._direct = direct
        self.structure = structure
        self.grids = grids
        self.options = options
        self.ranks = grids.ranks
        self._remember = Memo()
        self._coarse_solvers: dict[int, ThreeFieldPC] = {}
        self.levels = []
        self._control_prolongations: list[Matrix] | None = None

    @property
    def name(self) -> str:
        return self.grids.name if self.levels else self.coarse.name

    @PETSc.Log.EventDecorator("ocp.coarsen")
    def update(self, blocks: Blocks, free: Array, units: Units) -> None:
        if self._control_prolongations is None:
            self._control_prolongations = list(self._coarsened_controls(blocks.Luu))
        self.levels = []
        remember = self._remember
        operators = self.grids.operators(blocks.A)
        transfers = zip(self.grids.prolongations, self._control_prolongations, strict=False)
        for number, (P, Pu) in enumerate(transfers):
            if not coupling(blocks, free) <= WEAK_COUPLING:
                break
            A, H, L = blocks.A, blocks.Lyy, blocks.Luu
            Pu = Pu.scaled(free)
            state = remember(f"A {number}", A, partial(Smoother, A, self.options, "state"))
            if self.ranks.any(~free):
                L = L.scaled(free, free) + Diagonal(self.ranks, ~free)
            control = Smoother(L, self.options, "control")
            self.levels.append(ThreeFieldLevel(replace(blocks, Luu=L), state, control, P, Pu))
            blocks = Blocks(
                operators[number + 1],
                P.T @ (blocks.B @ Pu),
                remember(f"H {number}", H, partial(H.projected, P)),
                P.T @ (blocks.Lyu @ Pu),
                L.projected(Pu),
            )
            free = blocks.Luu.diagonal() != 0
        depth = len(self.levels)
        self._layout = Layout(*blocks.B.shape)
        if depth:
            shift = Diagonal(self.ranks, INDEPENDENCE * np.abs(blocks.Luu.diagonal()))
            blocks = replace(blocks, Luu=blocks.Luu + shift)
        if depth and depth not in self._coarse_solvers:
            options = self.options.manager(mumps_options(), "mg_coarse_")
            self._coarse_solvers = {depth: ThreeFieldPC(self.ranks, options, *blocks.B.shape)}
        self.coarse = self._coarse_solvers[depth] if depth else self._direct
        self.coarse.update(blocks, free, units)

    def _coarsened_controls(self, L: Matrix) -> Iterator[Matrix]:
        """The meshes' prolongations as far as they go, and then those of aggregation on ``L``."""
        wanted = len(self.grids.prolongations)
        geometric = list(islice(self.structure.control_prolongations(), wanted))
        yield from geometric
        if len(geometric) < wanted and isinstance(L, Sparse):
            # Only its couplings count, since the diagonal changes from step to step.
            sizes = abs(L)
            graph = Diagonal(self.ranks, (1 + INDEPENDENCE) * (sizes @ np.ones(L.shape[1]))) - sizes
            for P in geometric:
                graph = graph.projected(P)
            coarsest = int(self.ranks.sum(self.grids.held[-1].size))
            yield from aggregation(graph, 1, [], self.options.prefix, 4 * coarsest)

    def apply(self, y: Array, u: Array, p: Array) -> tuple[Array, Array, Array]:
        layout = Layout(y.size, u.size)
        step = self.solve(layout.join(y, u, p))
        return step[layout.y], step[layout.u], step[layout.p]

    def _solve_coarsest(self, rhs: Array) -> Array:
        layout = self._layout
        return layout.join(*self.coarse.apply(rhs[layout.y], rhs[layout.u], rhs[layout.p]))
