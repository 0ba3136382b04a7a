"""Functionals over all steps and cases, with their derivatives."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import ufl

from ...declaration.cost import Cost
from ...linalg.algebra.blocks import RankOne
from ...linalg.algebra.matrices import ROUNDING
from ...linalg.algebra.vectors import Array
from ..assembly import Piece
from ..forms import magnitudes
from ..functionals import Composition, Summand
from ..priors import DiscretePrior, prior_weights, priors_of
from .chain import Block, Chain


class Total:
    """``cost`` summed over the steps, and with these ``shares`` over the cases."""

    def __init__(self, chain: Chain, cost: Cost, shares: Array) -> None:
        self._chain = chain
        self._parts = [
            (Summand(chain.calculus, part), np.outer(shares, self._step_weights(time)).ravel())
            for time, part in cost.parts()
        ]
        self.has_kink = any(summand.has_kink for summand, _ in self._parts)
        self._priors = [
            (
                DiscretePrior(chain.step, term, chain.problem.controls),
                prior_weights(chain.problem, term, self._parts[0][1]),
            )
            for term in priors_of(cost)
        ]
        self._values = [(own.value, weights) for own, weights in self._parts]
        self._values += [(own.value, weights) for own, weights in self._priors]
        self.value = chain.whole.derived(self._value, (own[0] for own in self._values))
        self._slopes = [
            (chain.step_gradient(summand.form, variables), variables, weights)
            for summand, weights in self._parts
            if (variables := chain.held_by(summand.form))
        ]
        self._slopes += [(own.gradient, [chain.controls], weights) for own, weights in self._priors]
        self.gradient = chain.whole.derived(self._gradient, (own[0] for own in self._slopes))

    def _step_weights(self, time: float | None) -> Array:
        problem = self._chain.problem
        scheme = self._chain.stacking.scheme
        if time is None or problem.time is None:
            return scheme.step_weights
        return 1.0 * (np.arange(problem.time.steps) == problem.time.step_at(time))

    def _value(self) -> float:
        return sum(self._chain.sweeps.total(*own) for own in self._values)

    def _gradient(self) -> Array:
        """The entries for the state, then for the controls, then zeros for the adjoint."""
        chain = self._chain
        gradient = np.zeros(self._chain.layout.size)
        for slope, variables, weights in self._slopes:
            columns = chain.sweeps.vectors(slope.compute, slope.sources, weights)
            chain.pull_back(columns, variables, gradient)
        return gradient

    @cached_property
    def terms(self) -> Piece[float]:
        """The sum of the magnitudes of all that is added up in ``value``."""
        chain = self._chain
        parts = [(chain.step.scalar(magnitudes(own.form)), weights) for own, weights in self._parts]
        parts += [(own.value, weights) for own, weights in self._priors]
        return chain.whole.derived(
            lambda: sum(chain.sweeps.total(*part) for part in parts), (part[0] for part in parts)
        )

    def second_derivatives(self, added: ufl.Form | None = None) -> list[Block]:
        """Those of the forms. ``added`` joins the running one, so that one assembly serves both."""
        controls = self._chain.controls
        blocks = [(controls, controls, own.hessian, weights) for own, weights in self._priors]
        for number, (summand, weights) in enumerate(self._parts):
            form = summand.form if number or added is None else summand.form + added
            blocks += self._chain.second_derivatives(form, weights)
        return blocks

    @cached_property
    def low_rank(self) -> Piece[list[RankOne]]:
        """The rest of the Hessian, from functions of integrals."""
        pieces = [
            self._outer_terms(composition, weights)
            for summand, weights in self._parts
            for composition in summand.compositions
            if composition.integrals
        ]
        return self._chain.whole.derived(lambda: [t for own in pieces for t in own()], pieces)

    def _outer_terms(self, composition: Composition, weights: Array) -> Piece[list[RankOne]]:
        chain = self._chain
        used = np.flatnonzero(weights)
        variables = chain.held_by(composition.form)
        slopes = [chain.step_gradient(form, variables) for form in composition.integrals]

        def in_one_column() -> list[tuple[float, Array]]:
            """The eigenvalues, with gradients of unit length so that units do not matter."""
            lengths = np.array([chain.ranks.norm(slope()) for slope in slopes])
            second = composition.second() * np.outer(lengths, lengths)
            values, vectors = np.linalg.eigh(np.nan_to_num(second, posinf=0.0, neginf=0.0))
            units = [slope() / (length or 1) for slope, length in zip(slopes, lengths, strict=True)]
            kept = np.flatnonzero(np.abs(values) > ROUNDING * np.abs(values).max())
            return [(float(values[k]), vectors[:, k] @ units) for k in kept]

        def compute() -> list[RankOne]:
            terms = []
            for column, own in zip(used, chain.sweeps.over(step, step.sources, used), strict=True):
                for value, vector in own:
                    columns = np.zeros((vector.size, weights.size))
                    columns[:, column] = vector
                    whole = chain.pull_back(columns, variables, np.zeros(chain.layout.size))
                    terms.append(RankOne(weights[column] * value, whole))
            return terms

        step = chain.step.derived(in_one_column, [composition.second, *slopes])
        return chain.whole.derived(compute, [step])
