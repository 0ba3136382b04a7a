"""Between two Newton steps, relaxation near the edge of a state bound's active set."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...discrete.constraints import NodalConstraint
from ...discrete.model import Model
from ...linalg.algebra.vectors import Array
from ...linalg.kkt.band_relaxation import BandRelaxation, NodalBounds
from ...linalg.multigrid.grids import COARSEST
from ..core.penalty import Term
from .iterate import Iterate


class Edges:
    """Remembers the active sets of the last Newton step, and relaxes those that it changed."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.layout = model.layout
        self._last: tuple[Array, Array] | None = None  # the state's sides, and the free controls

    @cached_property
    def _relaxation(self) -> BandRelaxation | None:
        model = self.model
        suitable = (
            model.quadratic
            and not model.box.sparse
            and all(isinstance(constraint, NodalConstraint) for constraint in model.constraints)
            and model.ranks.sum(self.layout.states) > COARSEST  # below it, steps cost as little
            and BandRelaxation.suits(model.structure, model.blocks())
        )
        return BandRelaxation(model.structure, model.blocks()) if suitable else None

    def remember(self, terms: Sequence[Term], free: Array) -> None:
        """These are the active sets of the next Newton step."""
        if terms and self._relaxation:
            self._last = self._sides(terms), free

    def step(self, here: Iterate, whole: bool) -> Array | None:
        """A step that relaxes the nodes that have changed, or the ``whole`` edge; or None."""
        terms, free = here.penalised.live, here.free
        if not terms or not self._last or not (relaxation := self._relaxation):
            return None
        sides = self._sides(terms)
        changed = (sides != self._last[0]) | (free != self._last[1])
        if whole:
            changed |= (sides != 0) & relaxation.grown(sides == 0)
        if not self.model.ranks.any(changed):
            return None
        if not (band := relaxation.band(here.point.residual, self._bounds(here.z, terms), changed)):
            return None
        here.rest()
        return relaxation.step(band)

    def _sides(self, terms: Sequence[Term]) -> Array:
        sides = np.zeros(self.layout.states, np.int8)
        for term in terms:
            assert isinstance(term.constraint, NodalConstraint)
            sides[term.constraint.entries] += term.constraint.side(term.base).astype(np.int8)
        return sides

    def _bounds(self, z: Array, terms: Sequence[Term]) -> NodalBounds:
        """Where several constraints bound a node on the same side, the tightest counts."""
        box = self.model.box
        u = z[self.layout.u]
        gaps = np.full((2, u.size), np.inf)
        weights = np.zeros((2, u.size))
        for term in terms:
            constraint = term.constraint
            assert isinstance(constraint, NodalConstraint)
            own = constraint.entries
            for side, gap in enumerate((term.s - constraint.lower, constraint.upper - term.s)):
                tighter = gap < gaps[side, own]
                gaps[side, own] = np.where(tighter, gap, gaps[side, own])
                weights[side, own] = np.where(
                    tighter, term.gamma * constraint.weights, weights[side, own]
                )
        lower, upper = (np.where(box.used, bound - u, 0.0) for bound in (box.lower, box.upper))
        return NodalBounds(-gaps[0], gaps[1], weights[0], weights[1], lower, upper)
