"""The Galerkin projection of the Newton system on one coarse mesh, which is factorised."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..algebra.blocks import Blocks, RankOne, Structure
from ..algebra.matrices import Diagonal, Matrix
from ..algebra.memo import Memo
from ..algebra.vectors import EPS, INDEPENDENT, Array, Layout
from ..kkt.elimination import Elimination
from ..kkt.full_space import FullSpace
from ..options import Options
from .controls import conjugate_gradients
from .costs import Costs
from .state import TIGHT


class CoarseLevel:
    """``states`` and ``controls`` are the prolongations."""

    def __init__(self, fine: Structure, states: Matrix, controls: Matrix, options: Options) -> None:
        self.fine = fine
        self.ranks = ranks = fine.ranks
        dirichlet = abs(states).mult_transpose(fine.dirichlet) > INDEPENDENT
        self.states = states.scaled(~fine.dirichlet, ~dirichlet)
        self.controls = controls
        self.layout = Layout(states.shape[1], controls.shape[1])
        self.structure = Structure(
            ranks,
            self.layout,
            dirichlet,
            lift=Matrix(ranks, (self.layout.states, self.layout.controls)),
            parameters=controls.mult_transpose(fine.parameters) > 0,
            nullspace=self._preimages(fine.nullspace),
            transpose_nullspace=self._preimages(fine.transpose_nullspace),
            dimension=fine.dimension,
        )
        core = Elimination(self.structure, options, multigrid=False)
        self.system = FullSpace(self.structure, options, core)
        self._remember = Memo()

    @classmethod
    def below(cls, fine: Structure, A: Matrix, options: Options) -> CoarseLevel | None:
        """The finest level that is affordable, if there is one."""
        affordable = Costs(fine, A, 1, 1).affordable
        states = controls = None
        for P, Q in zip(fine.state_prolongations(), fine.control_prolongations(), strict=False):
            states = P if states is None else states @ P
            controls = Q if controls is None else controls @ Q
            share = fine.ranks.sum(P.shape[1]) / fine.ranks.sum(fine.layout.states)
            if Costs(fine, A, 1, 1, share).direct <= affordable:
                return cls(fine, states, controls, options)
        return None

    def _preimages(self, vectors: Sequence[Array]) -> list[Array]:
        """The coarse vectors that prolong to these, by least squares."""
        if not vectors:
            return []
        normal = self.states.transposed() @ self.states
        diagonal = normal.diagonal()
        jacobi = partial(np.multiply, (diagonal > 0) / np.where(diagonal > 0, diagonal, 1.0))
        sources = map(self.states.mult_transpose, vectors)
        return self.ranks.orthonormal(
            [conjugate_gradients(normal, jacobi, TIGHT, source) for source in sources]
        )

    def factor(self, blocks: Blocks, free: Array) -> None:
        """Coarse controls are cut off where the fine ones are held."""
        remember, P = self._remember, self.states
        self._free_controls = Q = self.controls.scaled(free)
        A = remember("A", blocks.A, lambda: blocks.A.projected(P))
        Lyy = remember("Lyy", blocks.Lyy, lambda: blocks.Lyy.projected(P))
        B = remember("B", blocks.B, lambda: P.T @ blocks.B) @ Q
        Lyu = remember("Lyu", blocks.Lyu, lambda: P.T @ blocks.Lyu) @ Q
        Luu = blocks.Luu.projected(Q)
        if not self.fine.lift.is_zero:
            E = self.fine.lift @ Q
            cross = E.T @ blocks.Lyu @ Q
            B += P.T @ (blocks.A @ E)
            Lyu += P.T @ (blocks.Lyy @ E)
            Luu += blocks.Lyy.projected(E) + cross + cross.T
        # Functions that are cut off may be dependent.
        Luu += Diagonal(self.ranks, EPS**0.5 * np.abs(Luu.diagonal()))
        terms = tuple(
            RankOne(term.weight, self.restrict(self.fine.reduce(term.vector.copy())))
            for term in blocks.terms
        )
        coarse_free = abs(Q).mult_transpose(free) > INDEPENDENT
        self.system.factor(Blocks(A, B, Lyy, Lyu, Luu, terms=terms), coarse_free, False)

    def restrict(self, residual: Array) -> Array:
        fine, P = self.fine.layout, self.states
        y, p = (P.mult_transpose(residual[part]) for part in (fine.y, fine.p))
        return self.layout.join(y, self._free_controls.mult_transpose(residual[fine.u]), p)

    def correction(self, residual: Array) -> Array:
        layout, P = self.layout, self.states
        d = self.system.solve(self.restrict(residual), TIGHT, None)
        return self.fine.layout.join(
            P @ d[layout.y], self._free_controls @ d[layout.u], P @ d[layout.p]
        )
