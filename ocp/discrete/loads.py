"""The Cofunction terms ``Σ wₖ(u) ℓₖ`` of the equation, with their derivatives."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from .. import upstream
from ..declaration.expressions import depends, inputs, is_affine, number, slope
from ..declaration.loads import Load
from ..declaration.statement import Statement
from ..linalg.algebra.matrices import Matrix, Sparse
from ..linalg.algebra.vectors import Array
from .assembly import Assembler, Piece
from .fields import read
from .forms import directions


def load_vector(loads: Sequence[Load]) -> Array:
    return np.sum([number(weight) * read(cofunction) for weight, cofunction in loads], axis=0)


class Loads:
    """``lagrangian`` is ``⟨p, Σ wₖ ℓₖ⟩`` as a form, for the weights that have curvature."""

    def __init__(self, assembler: Assembler, problem: Statement) -> None:
        self._assembler, self._loads = assembler, problem.loads
        self._pairings = [
            (load, fd.Constant(0.0))
            for load in self._loads
            if not is_affine(load.weight, problem.controls)
        ]
        self.pairings = {pairing for _, pairing in self._pairings}
        assembler.unknowns |= self.pairings
        self.lagrangian = ufl.Form([])
        for load, pairing in self._pairings:
            measure = ufl.dx(problem.mesh, degree=0, scheme="default")
            self.lagrangian += load.weight * pairing / upstream.assemble(1 * measure) * measure

    def pair_with(self, adjoint: Array) -> None:
        for load, pairing in self._pairings:
            pairing.assign(self._assembler.ranks.dot(adjoint, read(load.cofunction)))
            self._assembler.invalidate([pairing])

    def _vector(self, loads: list[Load]) -> Piece[Array]:
        sources = [x for weight, cofunction in loads for x in (*inputs(weight), cofunction)]
        return self._assembler.piece(lambda: load_vector(loads), sources)

    def added_to_vector(self, integrals: Piece[Array]) -> Piece[Array]:
        if not self._loads:
            return integrals
        own = self._vector(self._loads)
        return self._assembler.derived(lambda: integrals() + own(), [integrals, own])

    def added_to_jacobian(self, integrals: Piece[Matrix], control: fd.Function) -> Piece[Matrix]:
        scaled = [load for load in self._loads if depends(load.weight, [control])]
        if not scaled:
            return integrals
        columns = [
            self._vector([Load(slope(weight, control, unit), ell) for weight, ell in scaled])
            for unit in directions(control)
        ]
        ranks = self._assembler.ranks
        return self._assembler.derived(
            lambda: integrals() + Sparse.from_columns(ranks, [column() for column in columns]),
            [integrals, *columns],
        )
