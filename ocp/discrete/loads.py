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
from ..linalg.algebra.matrices import Matrix, Sparse, stack
from ..linalg.algebra.vectors import Array
from .assembly import Assembler, Piece
from .fields import read, size
from .forms import directions


def load_vector(loads: Sequence[Load]) -> Array:
    return np.sum([number(weight) * read(cofunction) for weight, cofunction in loads], axis=0)


class Loads:
    """``lagrangian`` is ``⟨p, Σ wₖ ℓₖ⟩`` as a form, for the weights that have curvature."""

    def __init__(self, assembler: Assembler, problem: Statement, adjoint: fd.Function) -> None:
        self._assembler = assembler
        self._loads = problem.loads
        self._controls = problem.controls
        self.lagrangian = ufl.Form([])
        for weight, cofunction in self._loads:
            if not is_affine(weight, problem.controls):
                measure = ufl.dx(problem.mesh, degree=0, scheme="default")
                pairing = self._pairing(adjoint, cofunction)
                self.lagrangian += weight * pairing / upstream.assemble(1 * measure) * measure

    def _pairing(self, adjoint: fd.Function, cofunction: fd.Cofunction) -> fd.Constant:
        pairing = fd.Constant(0.0)
        dot = self._assembler.ranks.dot
        self._assembler.define(
            pairing,
            lambda: pairing.assign(dot(read(adjoint), read(cofunction))),
            [adjoint, cofunction],
        )
        return pairing

    def _vector(self, loads: list[Load]) -> Piece[Array]:
        sources = [x for weight, cofunction in loads for x in (*inputs(weight), cofunction)]
        return self._assembler.piece(lambda: load_vector(loads), sources)

    def added_to_vector(self, integrals: Piece[Array]) -> Piece[Array]:
        if not self._loads:
            return integrals
        own = self._vector(self._loads)
        return self._assembler.derived(lambda: integrals() + own(), [integrals, own])

    def added_to_jacobian(self, integrals: Piece[Matrix]) -> Piece[Matrix]:
        """For the derivative by all controls."""
        if not any(depends(load.weight, self._controls) for load in self._loads):
            return integrals
        blocks = list(map(self._jacobian, self._controls))
        return self._assembler.derived(
            lambda: integrals() + stack([[block() for block in blocks]]), [integrals, *blocks]
        )

    def _jacobian(self, control: fd.Function) -> Piece[Matrix]:
        assembler = self._assembler
        ranks = self._assembler.ranks
        scaled = [load for load in self._loads if depends(load.weight, [control])]
        if not scaled:
            shape = read(self._loads[0].cofunction).size, size(control.function_space())
            return assembler.piece(lambda: Matrix(ranks, shape), ())
        columns = [
            self._vector([Load(slope(weight, control, unit), ell) for weight, ell in scaled])
            for unit in directions(control)
        ]
        return assembler.derived(
            lambda: Sparse.from_columns(ranks, [column() for column in columns]), columns
        )
