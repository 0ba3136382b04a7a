"""The preconditioner: eliminate Dirichlet nodes and controls, and invert what is left."""

from __future__ import annotations

from functools import partial

import numpy as np
from petsc4py import PETSc

from ..algebra.blocks import Blocks, Structure
from ..algebra.matrices import Diagonal, Matrix, Sparse
from ..algebra.memo import Memo
from ..algebra.units import Units
from ..algebra.vectors import Array
from ..direct.inverses import Inverse, PackedPC, ThreeFieldInverse, TwoFieldInverse
from ..direct.mumps import negative_pivots
from ..multigrid.grids import with_unit_rows
from ..multigrid.local_refinement import LocalMultigrid
from ..options import Options
from . import schur
from .control_hessian import MASS_STEPS, ControlHessian
from .routes import Routes

ROUNDED_ZERO = 1e-15  # what rounding leaves of the zeros that right angles give, over A's size


class Elimination:
    """An inverse of the Newton matrix without its border; exact on the direct route.

    A diagonal control Hessian ``L`` is eliminated exactly, leaving ``[[H, Aᵀ], [A, −C]]`` with
    ``C = B L⁻¹ Bᵀ``. A mass-like one is lumped to form that matrix for multigrid, and inverted by
    a few Chebyshev steps. Any other keeps the control as a third field.
    """

    def __init__(self, structure: Structure, options: Options, multigrid: bool = True) -> None:
        self.structure = structure
        self.options = options
        self.ranks, self.layout = structure.ranks, structure.layout
        self.held = structure.held()
        self.routes = Routes(structure, options)
        self._multigrid = multigrid
        self.inverse: Inverse
        self._two: TwoFieldInverse | None = None
        self._three: ThreeFieldInverse
        self._remember = Memo()
        self._latest: tuple[list[Matrix | bool], Array] = [], np.zeros(0)

    def update(self, blocks: Blocks, free: Array, direct: bool) -> None:
        """Set up for ``blocks``, with the controls outside ``free`` held.

        ``direct`` says that the Hessian has a term that coarse grids cannot represent.
        """
        routes, multigrid = self.routes, self._multigrid
        keep = ~self.held
        size, A = self._remember("A", blocks.A, lambda: self._held_operator(blocks.A))
        self.units = self._remember(
            "units", blocks.A, lambda: Units.of(blocks, self.structure, keep, size)
        )
        sources = self._sources(blocks, free, direct)
        reached = self._remember("reached", blocks.B, lambda: self._reached(blocks.B))
        self._blocks = blocks = self._restricted(blocks, A, free, multigrid)
        L = self.controls = self._remember(
            "controls",
            sources,
            lambda: ControlHessian(blocks.Luu, free.copy(), self.structure.dimension),
        )
        dense = self.structure.spread and self.ranks.any(free)
        if not dense and (L.is_diagonal or (multigrid and L.is_mass_like)):
            H, Lyu = blocks.Lyy, blocks.Lyu
            # Weights above L⁻¹ would take too much from H, and feign negative curvature.
            self._weights = weights = L.lumped_inverse if Lyu.is_zero else L.weights
            make = partial(schur.product, blocks.B, weights)
            if not Lyu.is_zero and self.ranks.any(free):
                H = H - schur.product(Lyu, weights)
                A = A - blocks.B.weighted(right=weights) @ Lyu.T
            elif multigrid:
                make = partial(schur.approximation, blocks.B, L, self.units, direct)
            C = self._remember("C", sources, make)
            if multigrid:
                self._two = routes.multigrid(H, A, direct, reached)
            else:
                self._two = routes.factorisation(self.ranks.any(free))
            self.inverse = self._two
            self._two.update(H, A, C, self.units)
        else:
            multigrid = multigrid and not direct
            self._three = routes.three_field_cycle(A) if multigrid else routes.three_fields
            self.inverse = self._three
            self._two = None
            self._three.update(blocks, free, self.units)

    def _sources(self, blocks: Blocks, free: Array, direct: bool) -> object:
        """An object that stays the same for as long as the controls' blocks do."""
        lift = self.structure.lift
        now = [blocks.A, blocks.B, blocks.Luu, blocks.Lyu, lift, lift.is_zero or blocks.Lyy, direct]
        before, was_free = self._latest
        if now != before or self.ranks.any(free != was_free):
            self._latest = now, free.copy()
        return self._latest

    def _reached(self, B: Matrix) -> Array:
        """The state entries that are held, or at which some control enters the equation."""
        return self.held | (B @ (self.ranks.random(B.shape[1]) * ~self.structure.parameters) != 0)

    def _restricted(self, blocks: Blocks, A: Matrix, free: Array, multigrid: bool) -> Blocks:
        """The blocks on the unknowns. The Dirichlet entries that controls set move to theirs."""
        keep = ~self.held
        H = self._remember("H", blocks.Lyy, lambda: blocks.Lyy.weighted(keep, keep))
        named = {"B": blocks.B, "Lyu": blocks.Lyu, "L": blocks.Luu, "lift": self.structure.lift}
        B, Lyu, L, lift = (self._without_parameters(*pair) for pair in named.items())
        if not lift.is_zero:
            Lyy = blocks.Lyy
            if multigrid and Lyy.is_nonnegative and L.is_nonnegative:
                # Lumped, a mass matrix does not join the boundary to the nodes inside.
                Lyy = Diagonal(self.ranks, Lyy @ np.ones(keep.size) * ~keep)
            L = (L + Lyy.projected(lift) + lift.T @ Lyu + Lyu.T @ lift).simplified()
            Lyu = (Lyu + Lyy @ lift).scaled(keep).simplified()
            B = B + blocks.A @ lift
        return Blocks(A, B.weighted(keep, free), H, Lyu.scaled(keep, free), L)

    def _held_operator(self, A: Matrix) -> tuple[float, Matrix]:
        """The mean size of ``A``'s diagonal, and ``A`` with that alone in the held rows."""
        keep = ~self.held
        size = self.ranks.sum(np.abs(A.diagonal())) / self.ranks.sum(keep.size) or 1.0
        A = with_unit_rows(A.scaled(keep, keep), self.held, size)
        scalar = self.structure.block_size == 1
        if isinstance(A, Sparse) and scalar and self._multigrid:
            A.prune(ROUNDED_ZERO)
        return size, A

    def _without_parameters(self, name: str, block: Matrix) -> Matrix:
        """Dense columns belong to the border; even as stored zeros they would fill ``C``."""
        sparse = ~self.structure.parameters

        def strip() -> Matrix:
            if not isinstance(block, Sparse) or not self.ranks.any(~sparse):
                return block
            kept = block.scaled(sparse if name == "L" else None, sparse)
            assert isinstance(kept, Sparse)
            return kept.pruned(0.0).simplified()

        return self._remember(name, block, strip)

    @property
    def name(self) -> str:
        return self.inverse.name

    @property
    def note(self) -> str:
        if self._multigrid and self.inverse.exact:
            return "coarse grids cannot represent the Hessian"
        local = isinstance(self.inverse, LocalMultigrid)
        return "a stiff penalty acts on a part of the mesh" if local else ""

    @property
    def inertia_is_exact(self) -> bool:
        counts = isinstance(self.inverse, PackedPC) and negative_pivots(self.inverse.pc) is not None
        return (self.exact and counts) or not self.ranks.any(self.controls.free)

    def excess_negatives(self) -> int:
        return self.inverse.excess_negatives()

    @property
    def exact(self) -> bool:
        return self.inverse.exact and (self._two is None or self.controls.is_diagonal)

    def apply(self, residual: Array) -> Array:
        """The step for a residual that vanishes at held entries."""
        layout, B, Lyu = self.layout, self._blocks.B, self._blocks.Lyu
        ry, ru, rp = residual[layout.y], residual[layout.u], residual[layout.p]
        if self._two is None:
            return layout.join(*self._three.apply(ry, ru, rp))
        du = self._weights * ru
        if not Lyu.is_zero:
            ry = ry - Lyu @ du
        step = np.empty(layout.size)
        step[layout.y], step[layout.p] = self._two.apply(ry, rp - B @ du)
        ru = np.subtract(ru, B.mult_transpose(step[layout.p]), out=du)
        if not Lyu.is_zero:
            ru -= Lyu.mult_transpose(step[layout.y])
        step[layout.u] = self.controls.solve(ru)
        return step

    def view(self, viewer: PETSc.Viewer) -> None:
        if self._two is None:
            treatment = "kept as a third field"
        elif self.controls.is_diagonal:
            treatment = "eliminated exactly"
        else:
            treatment = f"eliminated by lumping, and recovered by {MASS_STEPS} Chebyshev steps"
        viewer.printfASCII(f"controls: {treatment}\n")
        viewer.printfASCII(f"inverse: {self.inverse.name}\n")
        viewer.pushASCIITab()
        self.inverse.view(viewer)
        viewer.popASCIITab()
