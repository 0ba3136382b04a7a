"""Directions of the controls, each kept with its state, and the Hessian on their span.

For a linear equation they serve every Newton step: the model can be minimised over them for any
penalty and any shift without a solve of the equation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from ..algebra.blocks import Blocks, RankOne
from ..algebra.vectors import EPS, INDEPENDENT, Array, Layout, Ranks

BATCH = 64  # vectors that are worked on together; more take memory, and fewer lose BLAS's speed


class Subspace:
    """``rows`` holds the directions, and ``gram`` their products in the present Hessian."""

    def __init__(self, ranks: Ranks, layout: Layout, capacity: int) -> None:
        self.ranks = ranks
        self.layout = layout
        self.capacity = capacity
        self.gram = np.zeros((0, 0))
        self._storage = np.empty((0, layout.x.stop))
        self._terms: Sequence[RankOne] = ()
        # Of the last Hessian: its diagonal, the rest's product with a probe, and that one's error.
        self._diagonal = self._couplings = self._rounding = np.zeros(0)

    def __len__(self) -> int:
        return len(self.gram)

    @property
    def rows(self) -> Array:
        return self._storage[: len(self)]

    def products(self, vectors: Array, part: slice | None = None) -> Array:
        """Of each direction, or of its ``part``, with ``vectors``."""
        return self.ranks.comm.allreduce(self.rows[:, part or slice(None)] @ vectors)

    def clear(self) -> None:
        self.gram = np.zeros((0, 0))

    def release(self) -> None:
        vars(self).pop("_blocks", None)

    def set_hessian(self, blocks: Blocks) -> None:
        """A Hessian that differs only on its diagonal, as by a penalty, needs only those rows."""
        layout, ranks = self.layout, self.ranks
        sparse = replace(blocks, terms=())
        probe = ranks.random(layout.x.stop)
        diagonal = np.concatenate([blocks.Lyy.diagonal(), blocks.Luu.diagonal()])
        image = sparse.hessian(layout, probe)[layout.x]
        couplings = image - diagonal * probe
        rounding = BATCH * EPS * (np.abs(image) + np.abs(diagonal))
        self._blocks = blocks
        if len(self) and ranks.any(np.abs(couplings - self._couplings) > rounding + self._rounding):
            self.gram = self._columns(self.rows)
        elif len(self):
            self.gram += self._diagonal_part(diagonal - self._diagonal)
            self.gram += self._low_rank_part(blocks.terms) - self._low_rank_part(self._terms)
        self._diagonal = diagonal
        self._couplings = couplings
        self._rounding = rounding
        self._terms = blocks.terms

    def _diagonal_part(self, diagonal: Array) -> Array:
        total = np.zeros(self.gram.shape)
        entries = np.flatnonzero(diagonal)
        for start in range(0, entries.size, BATCH**2):
            some = entries[start : start + BATCH**2]
            values = self.rows[:, some]
            total += values * diagonal[some] @ values.T
        return self.ranks.comm.allreduce(total)

    def _low_rank_part(self, terms: Sequence[RankOne]) -> Array:
        total = np.zeros(self.gram.shape)
        for term in terms:
            products = self.products(term.vector[self.layout.x])
            total += term.weight * np.outer(products, products)
        return total

    def image(self, direction: Array) -> Array:
        return self._blocks.hessian(self.layout, direction)[self.layout.x]

    def _columns(self, directions: Array) -> Array:
        """The Gram matrix's columns for these directions."""
        columns = []
        for start in range(0, len(directions), BATCH):
            images = np.array([self.image(d) for d in directions[start : start + BATCH]])
            columns.append(self.products(images.T))
        return np.hstack(columns)

    def extend(self, directions: Array) -> None:
        old = len(self)
        new = old + len(directions)
        if new > len(self._storage):  # its pages take no memory until they are written to
            self._storage = np.empty((self.capacity, self.layout.x.stop))
        self._storage[old:new] = directions
        self.gram = np.pad(self.gram, (0, new - old))
        columns = self._columns(directions)
        self.gram[:, old:] = columns
        self.gram[old:] = columns.T

    def hold(self, controls: Array) -> None:
        """Keep only the combinations that leave these controls, given by a mask, where they are."""
        values = self.rows[:, self.layout.u][:, controls].T
        values = values[values.any(axis=1)]
        count = int(self.ranks.sum(len(values)))
        if count >= len(self):
            self.clear()
        elif count:
            self._eliminate(np.vstack(self.ranks.comm.allgather(values)))
            self.rows[:, self.layout.u][:, controls] = 0

    def _eliminate(self, conditions: Array) -> None:
        """Each independent condition uses up one direction, which corrects all others."""
        conditions /= np.linalg.norm(conditions, axis=1, keepdims=True)
        R, order = scipy.linalg.qr(conditions, mode="r", pivoting=True)
        rank = int(np.sum(np.abs(R.diagonal()) > INDEPENDENT))
        pivots, others = order[:rank], order[rank:]
        factors = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank, rank:]).T
        factors = factors[np.argsort(others)]
        others = np.sort(others)
        used = self.rows[pivots]
        for start in range(0, others.size, BATCH):
            some = slice(start, min(start + BATCH, others.size))
            self._storage[some] = self._storage[others[some]] - factors[some] @ used
        half = self.gram[others] - factors @ self.gram[pivots]
        self.gram = half[:, others] - half[:, pivots] @ factors.T
