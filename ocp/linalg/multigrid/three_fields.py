"""A V-cycle on state, control and adjoint, for a control that cannot be eliminated.

With an H¹ cost each of the three equations has an elliptic operator of its own: ``A``, ``L_uu``
and ``Aᵀ``. What couples them is of lower order, so on fine levels it is weak, and the smoother
takes one equation after the other. The levels end where the coupling has become strong, and that
one is factorised. A smaller regularisation thus gives a finer coarsest level, and the same
number of steps. The control has prolongations of its own, and may lie in any space.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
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
from .grids import Grids
from .pcmg import local_ilu

WEAK_COUPLING = 0.05  # the largest ``coupling`` of a level that is smoothed
# Held controls can leave coarse ones that depend on each other. This share of the diagonal
# keeps the coarsest matrix regular.
INDEPENDENCE = 1e-9


def coupling(blocks: Blocks, free: Array) -> float:
    """A bound on the share of a control's error that returns to it through state and adjoint.

    It is the largest row sum of the reduced Hessian without ``L_uu``, scaled by ``L_uu``, if
    ``A`` and ``L_uu`` are replaced by their diagonals, as they are for a smoother.
    """
    ranks, a, own = blocks.A.ranks, np.abs(blocks.A.diagonal()), blocks.Luu.diagonal()
    if ranks.any(a == 0) or ranks.any(own[free] <= 0):
        return np.inf
    B, Lyu, control = abs(blocks.B), abs(blocks.Lyu), free / np.sqrt(np.where(free, own, 1.0))
    state = B @ control / a
    adjoint = (abs(blocks.Lyy) @ state + Lyu @ control) / a
    return ranks.max((B.mult_transpose(adjoint) + Lyu.mult_transpose(state)) * control)


class Smoother:
    """An incomplete factorisation of one operator."""

    def __init__(self, matrix: Matrix, options: Options, name: str) -> None:
        assert isinstance(matrix, Sparse | Diagonal)
        self.ranks, mat = matrix.ranks, matrix.petsc()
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


@dataclass(frozen=True)
class Level:
    blocks: Blocks
    state: Smoother
    control: Smoother
    P: Matrix  # from the next level down, for state and adjoint
    Pu: Matrix

    def smoothed(self, layout: Layout, residual: Array) -> Array:
        """The control's equation, then the state's, then the adjoint's."""
        blocks, step = self.blocks, np.empty(layout.size)
        du, dy = step[layout.u], step[layout.y]
        du[:] = self.control(residual[layout.u])
        dy[:] = self.state(residual[layout.p] - blocks.B @ du)
        rest = residual[layout.y] - blocks.Lyy @ dy
        if not blocks.Lyu.is_zero:
            rest -= blocks.Lyu @ du
        step[layout.p] = self.state(rest, transpose=True)
        return step

    def cycle(self, rhs: Array, below: Callable[[Array], Array]) -> Array:
        fine, coarse = (Layout(self.P.shape[i], self.Pu.shape[i]) for i in range(2))
        transfers = [(self.P, "y"), (self.Pu, "u"), (self.P, "p")]
        step = self.smoothed(fine, rhs)
        residual = rhs - self.blocks.apply(fine, step)
        correction = below(
            coarse.join(*(P.mult_transpose(residual[getattr(fine, f)]) for P, f in transfers))
        )
        for P, field in transfers:
            step[getattr(fine, field)] += P @ correction[getattr(coarse, field)]
        step += self.smoothed(fine, rhs - self.blocks.apply(fine, step))
        return step


class ThreeFieldCycle:
    """A ``ThreeFieldInverse``. ``direct`` serves where not even the finest level is weak."""

    def __init__(
        self, structure: Structure, grids: Grids, options: Options, direct: ThreeFieldPC
    ) -> None:
        self._direct = direct
        self.structure, self.grids, self.options = structure, grids, options
        self.ranks, self._remember = grids.ranks, Memo()
        self._bottoms: dict[int, ThreeFieldPC] = {}
        self._levels: list[Level] = []
        self._control_prolongations: list[Matrix] | None = None

    @property
    def exact(self) -> bool:
        return not self._levels and self._bottom.exact

    @property
    def name(self) -> str:
        return self.grids.name if self._levels else self._bottom.name

    @PETSc.Log.EventDecorator("ocp.coarsen")
    def update(self, blocks: Blocks, free: Array, units: Units) -> None:
        if self._control_prolongations is None:
            self._control_prolongations = list(self._coarsened_controls(blocks.Luu))
        self._levels, remember = [], self._remember
        operators = self.grids.operators(blocks.A)
        transfers = zip(self.grids.prolongations, self._control_prolongations, strict=False)
        for number, (P, Pu) in enumerate(transfers):
            if not coupling(blocks, free) <= WEAK_COUPLING:
                break
            A, H, L, Pu = blocks.A, blocks.Lyy, blocks.Luu, Pu.scaled(free)
            state = remember(f"A {number}", A, partial(Smoother, A, self.options, "state"))
            if self.ranks.any(~free):
                L = L.scaled(free, free) + Diagonal(self.ranks, ~free)
            control = Smoother(L, self.options, "control")
            self._levels.append(Level(replace(blocks, Luu=L), state, control, P, Pu))
            blocks = Blocks(
                operators[number + 1],
                P.T @ (blocks.B @ Pu),
                remember(f"H {number}", H, partial(H.projected, P)),
                P.T @ (blocks.Lyu @ Pu),
                L.projected(Pu),
            )
            free = blocks.Luu.diagonal() != 0
        depth, self._layout = len(self._levels), Layout(*blocks.B.shape)
        if depth:
            shift = Diagonal(self.ranks, INDEPENDENCE * np.abs(blocks.Luu.diagonal()))
            blocks = replace(blocks, Luu=blocks.Luu + shift)
        if depth and depth not in self._bottoms:
            options = self.options.manager(mumps_options(), "mg_coarse_")
            self._bottoms = {depth: ThreeFieldPC(self.ranks, options, *blocks.B.shape)}
        self._bottom = self._bottoms[depth] if depth else self._direct
        self._bottom.update(blocks, free, units)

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

    @PETSc.Log.EventDecorator("ocp.cycle")
    def apply(self, y: Array, u: Array, p: Array) -> tuple[Array, Array, Array]:
        layout = Layout(y.size, u.size)
        step = self._solve(0, layout.join(y, u, p))
        return step[layout.y], step[layout.u], step[layout.p]

    def _solve(self, number: int, rhs: Array) -> Array:
        if number < len(self._levels):
            return self._levels[number].cycle(rhs, partial(self._solve, number + 1))
        layout = self._layout
        return layout.join(*self._bottom.apply(rhs[layout.y], rhs[layout.u], rhs[layout.p]))

    def excess_negatives(self) -> int:
        """Read off the coarsest level: above it ``L_uu`` outweighs the rest of the Hessian."""
        return self._bottom.excess_negatives()

    def view(self, viewer: PETSc.Viewer) -> None:
        if self._levels:
            sizes = ", ".join(str(int(self.ranks.sum(level.P.shape[0]))) for level in self._levels)
            viewer.printfASCII(f"V-cycle, smoothing on levels of {sizes} state unknowns\n")
            for name in ("state", "control"):
                viewer.printfASCII(f"smoother of the {name}:\n")
                getattr(self._levels[0], name).pc.view(viewer)
            viewer.printfASCII("coarsest level:\n")
        self._bottom.view(viewer)
