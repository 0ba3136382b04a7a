"""Multigrid on the coupled state–adjoint system ``[[H, Aᵀ], [A, −C]]``.

Both fields use the state's prolongations: the mesh hierarchy's as far as it goes, and below
it those of smoothed aggregation on ``A``. Coarse blocks are Galerkin products, formed again
only when the block changes. Point-block ILU smooths; MUMPS solves the coarsest level.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from petsctools import OptionsManager

from .blocks import Structure
from .inverses import Inverse, mumps_options, negative_pivots, saddle
from .matrices import Diagonal, Matrix, Sparse
from .packed import Packed
from .vectors import Array, Ranks

COARSEST = 1500  # state unknowns that are left to MUMPS


def multigrid_options(ranks: Ranks) -> dict[str, Any]:
    """ILU is at its best in a sweeping order. Firedrake's is one on a single rank; on several,
    overlapping and reordered subdomains keep the step counts where they are on one."""
    parallel = {
        "mg_levels_pc_type": "asm",
        "mg_levels_pc_asm_overlap": 2,
        "mg_levels_sub_pc_factor_mat_ordering_type": "rcm",
    }
    return {
        "pc_type": "mg",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "bjacobi",
        "mg_levels_sub_pc_type": "ilu",
        "mg_coarse_ksp_type": "preonly",
        **mumps_options("mg_coarse_"),
        **(parallel if ranks.comm.size > 1 else {}),
    }


def with_unit_rows(A: Matrix, held: Array, size: float) -> Matrix:
    """Put ``size`` on the diagonal of the held rows, which are zero. ``A`` must be a new matrix."""
    if not isinstance(A, Sparse):
        return A + Diagonal(A.ranks, size * held)
    A.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    A.mat.setDiagonal(A.vec(size * held), PETSc.InsertMode.ADD_VALUES)
    return A


class Multigrid(Inverse):
    def __init__(self, structure: Structure, options: OptionsManager, A: Matrix) -> None:
        ranks = structure.ranks
        super().__init__(ranks, options, Packed(ranks, A.shape[0], None, blocked=True))
        self._held = [structure.held()]
        self._prolongations: list[Matrix] = []
        self._galerkin: dict[str, list[Matrix]] = {}
        modes = structure.rigid_modes()
        for full in structure.prolongations():
            # Fine Dirichlet nodes take no correction, and neither do the coarse nodes under them.
            sharp = full.mapped(lambda weights: 1.0 * (weights > 0.99))
            held = (sharp.mult_transpose(self._held[-1]) > 0) | (
                abs(full).mult_transpose(~self._held[-1]) == 0
            )
            self._add_level(full.scaled(~self._held[-1], ~held), held)
            modes = [sharp.mult_transpose(mode) for mode in modes]
            if ranks.sum(held.size) <= COARSEST:
                break
        self.geometric = bool(self._prolongations)
        if ranks.sum(self._held[-1].size) > 2 * COARSEST or not self.geometric:
            self._aggregate(A, structure.block_size, modes)
        self._levels = [self.packed] + [
            Packed(ranks, held.size, None, blocked=held is not self._held[-1])
            for held in self._held[1:]
        ]
        self._pairs = [_for_pairs(ranks, P) for P in self._prolongations]

    @property
    def name(self) -> str:
        return "geometric multigrid" if self.geometric else "algebraic multigrid"

    def _add_level(self, prolongation: Matrix, held: Array) -> None:
        self._prolongations.append(prolongation)
        self._held.append(held)

    def _aggregate(self, A: Matrix, block_size: int, modes: list[Array]) -> None:
        A = self._coarsened("A", A)[-1]
        self._galerkin.clear()
        held = self._held[-1]
        symmetric = (A + A.T).scaled(np.sign(A.diagonal()))
        pointers, columns, values = symmetric.csr()
        mat = PETSc.Mat().createAIJ(
            ((held.size, None),) * 2, block_size, csr=(pointers, columns, values), comm=A.ranks.comm
        )
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        if modes:
            mat.setNearNullSpace(_null_space(self.ranks, modes))
        defaults = {"pc_gamg_coarse_eq_limit": COARSEST // 2, "pc_gamg_threshold": 0.01}
        if self.ranks.sum(held.size) <= COARSEST:
            defaults["pc_gamg_coarse_eq_limit"] = 10
        options = OptionsManager(defaults, self.options.options_prefix + "aggregation_")
        pc = PETSc.PC().create(self.ranks.comm)
        pc.setType("gamg")
        pc.setOperators(mat)
        options.set_from_options(pc)
        with options.inserted_options():
            pc.setUp()
        for level in range(pc.getMGLevels() - 1, 0, -1):
            prolongation = Sparse(self.ranks, pc.getMGInterpolation(level)).scaled(~self._held[-1])
            empty = abs(prolongation).mult_transpose(np.ones(prolongation.shape[0])) == 0
            self._add_level(Sparse.from_csr(A.ranks, prolongation.shape, prolongation.csr()), empty)

    def _coarsened(self, name: str, block: Matrix) -> list[Matrix]:
        levels = self._galerkin.get(name)
        if levels is None or levels[0] is not block:
            levels = self._galerkin[name] = [block]
            for prolongation, held in zip(self._prolongations, self._held[1:], strict=True):
                coarse = levels[-1].projected(prolongation)
                if name == "A":
                    coarse = with_unit_rows(coarse, held, self.ranks.max(np.abs(coarse.diagonal())))
                levels.append(coarse)
        return levels

    def update_saddle(self, H: Matrix, A: Matrix, C: Matrix, a: float, b: float) -> None:
        with PETSc.Log.Event("ocp.coarsen"):
            blocks = [self._coarsened(*block) for block in (("H", H), ("A", A), ("C", C))]
        for level, h, a_block, c in zip(self._levels, *blocks, strict=True):
            level.update(saddle(h, a_block, c, a, b))
        self._set_up([level.mat for level in self._levels])

    def _configure(self) -> None:
        self.pc.setType("mg")
        self.pc.setMGLevels(len(self._levels))
        for number, level in enumerate(reversed(self._levels)):
            self.pc.getMGSmoother(number).setOperators(level.mat)
            if number:
                self.pc.setMGInterpolation(number, self._pairs[-number])

    def excess_negatives(self) -> int:
        """Read off the coarsest level: directions of negative curvature are smooth."""
        negatives = negative_pivots(self.pc.getMGCoarseSolve().getPC())
        states = self.ranks.sum(self._held[-1].size)
        return 0 if negatives is None else negatives - int(states)


def _for_pairs(ranks: Ranks, prolongation: Matrix) -> PETSc.Mat:
    """``P ⊗ I₂``."""
    pointers, columns, values = prolongation.csr()
    rows, owned = prolongation.shape
    single = scipy.sparse.csr_array((values, columns, pointers), (rows, int(ranks.sum(owned))))
    pairs = scipy.sparse.kron(single, scipy.sparse.eye_array(2), "csr")
    return Sparse.from_csr(
        ranks, (2 * rows, 2 * owned), (pairs.indptr, pairs.indices, pairs.data)
    ).mat


def _null_space(ranks: Ranks, modes: list[Array]) -> PETSc.NullSpace:
    vectors = [PETSc.Vec().createWithArray(v, comm=ranks.comm) for v in ranks.orthonormal(modes)]
    return PETSc.NullSpace().create(vectors=vectors, comm=ranks.comm)
