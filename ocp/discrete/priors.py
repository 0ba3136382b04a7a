"""A Matérn prior as ``½ rᵀ K M⁻¹ K r``, with ``r = u − mean`` and a lumped mass ``M``.

UFL cannot express it, since a Laplacian of continuous elements is no function.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl

from .. import upstream
from ..declaration.cost import Cost
from ..declaration.expressions import inputs, mesh_of
from ..declaration.matern import Matern
from ..declaration.statement import Statement
from ..linalg.algebra.matrices import Matrix, Sparse, stack
from ..linalg.algebra.vectors import Array
from .assembly import Assembler
from .fields import nodal_values, read, size, write
from .masses import nodal_weights


def priors_of(cost: Cost) -> list[Matern]:
    return [term for term in cost.priors if isinstance(term, Matern)]


def prior_weights(problem: Statement, term: Matern, weights: Array) -> Array:
    """From those of the cost's columns. A steady control's prior counts once."""
    return weights / weights.sum() if problem.is_steady(term.control) else weights


def _mass(term: Matern) -> Array:
    return nodal_weights(term.control.function_space(), [ufl.dx(mesh_of(term.control))])


def _mean(term: Matern) -> Array:
    return nodal_values(term.mean, term.control.function_space())


def _constants(term: Matern) -> list[fd.Constant]:
    return [fd.Constant(value) for value in term.coefficients()]


def plain_value(term: Matern) -> Callable[[], float]:
    """The term for what the control holds at each call, without a matrix."""
    space = term.control.function_space()
    deviation = fd.Function(space)
    assemble = upstream.assembler(
        term.operator(deviation, fd.TestFunction(space), _constants(term))
    )
    mass = _mass(term)
    mean = _mean(term)

    def value() -> float:
        write(deviation, read(term.control) - mean)
        return float(space.comm.allreduce(np.sum(read(assemble()) ** 2 / mass))) / 2

    return value


class DiscretePrior:
    """Pieces for one step. Derivatives are by all ``controls``."""

    def __init__(self, step: Assembler, term: Matern, controls: Sequence[fd.Function]) -> None:
        self.ranks = step.ranks
        self.term = term
        self._sizes = [size(u.function_space()) for u in controls]
        self._number = [u is term.control for u in controls].index(True)
        self._mass = _mass(term)
        scales = inputs(term.sigma) | inputs(term.length)
        self._K = step.piece(self._operator, scales)
        self._mean = step.piece(lambda: _mean(term), inputs(term.mean))
        sources = {term.control, *scales, *self._mean.sources}
        self.value = step.piece(self._value, sources)
        self.gradient = step.piece(self._gradient, sources)
        self.hessian = step.piece(self._hessian, scales)

    def _operator(self) -> Matrix:
        space = self.term.control.function_space()
        arguments = fd.TrialFunction(space), fd.TestFunction(space)
        form = self.term.operator(*arguments, _constants(self.term))
        return Sparse(self.ranks, upstream.assemble(form, mat_type="aij").petscmat)

    def _image(self) -> Array:
        return self._K() @ (read(self.term.control) - self._mean())

    def _value(self) -> float:
        return self.ranks.sum(self._image() ** 2 / self._mass) / 2

    def _gradient(self) -> Array:
        parts = [np.zeros(n) for n in self._sizes]
        parts[self._number] = self._K() @ (self._image() / self._mass)
        return np.concatenate(parts)

    def _hessian(self) -> Matrix:
        blocks = [[Matrix(self.ranks, (m, n)) for n in self._sizes] for m in self._sizes]
        blocks[self._number][self._number] = self._K() @ self._K().scaled(1 / self._mass)
        return stack(blocks)
