"""A sparse Cholesky factor that also gives the diagonal of its matrix's inverse.

MUMPS needs a solve for each entry of that diagonal, and hides its factor. This is the multifrontal
method (Liu, SIAM Review 34, 1992) in the order of George's nested dissection, with the recurrences
of Takahashi, Fagan and Chen (1973). It works on one rank, and its arithmetic is dense BLAS.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from ..algebra.vectors import EPS, Array

LEAF = 128  # nodes that are not divided; smaller parts would spend their time in Python


@dataclass
class Front:
    own: Array  # the nodes that it eliminates
    children: list[Front]
    boundary: Array  # the later nodes that those are joined to
    inverse: Array  # of the factor's block for ``own``
    coupling: Array  # the factor's block below that


def _halves(graph: csr_array) -> Array:
    """For each node −1 or 1, or 0 if it separates those: the middle level of a search."""
    count, labels = connected_components(graph)
    if count > 1:
        return np.where(labels < max(np.median(labels), 1), -1, 1)
    farthest = np.argmax(dijkstra(graph, indices=0, unweighted=True))
    levels = dijkstra(graph, indices=farthest, unweighted=True)
    return np.sign(levels - np.ceil(np.median(levels)))


class Dissection:
    """``L Lᵀ = matrix + diag(added)``, where ``added`` replaces the pivots that are not positive.

    The matrix is symmetric, with a positive diagonal. ``L`` is triangular in the fronts' order.
    """

    def __init__(self, matrix: csr_array) -> None:
        self.matrix = matrix
        self.diagonal = matrix.diagonal()
        self.added = np.zeros(self.diagonal.size)
        self._fronts: list[Front] = []
        self._done = np.zeros(self.diagonal.size, bool)
        self._place = np.zeros(self.diagonal.size, int)  # of each node in the present front
        self._eliminate(np.arange(self.diagonal.size), abs(matrix))

    def _eliminate(self, nodes: Array, graph: csr_array) -> tuple[Front, Array]:
        """The last front of these nodes, and its Schur complement."""
        sides = _halves(graph) if nodes.size > LEAF else np.zeros(nodes.size)
        parts = [np.flatnonzero(sides == side) for side in (-1, 1)]
        below = [self._eliminate(nodes[part], graph[part][:, part]) for part in parts if part.size]
        own = nodes[sides == 0]
        rows = self.matrix[own].tocoo()
        later = ~self._done[rows.col]
        self._done[own] = True
        joined = np.unique(np.concatenate([rows.col, *(child.boundary for child, _ in below)]))
        boundary = joined[~self._done[joined]]

        n = own.size
        dense = np.zeros((n + boundary.size,) * 2)
        self._place[np.append(own, boundary)] = np.arange(len(dense))
        dense[self._place[rows.col[later]], rows.row[later]] = rows.data[later]
        for child, complement in below:
            dense[np.ix_(*[self._place[child.boundary]] * 2)] += complement
        inverse = solve_triangular(self._cholesky(dense[:n, :n], own), np.eye(n), lower=True)
        coupling = dense[n:, :n] @ inverse.T
        front = Front(own, [child for child, _ in below], boundary, inverse, coupling)
        self._fronts.append(front)
        return front, dense[n:, n:] - coupling @ coupling.T

    def _cholesky(self, block: Array, own: Array) -> Array:
        least = EPS**0.5 * self.diagonal[own]
        with suppress(np.linalg.LinAlgError):
            factor = np.linalg.cholesky(block)
            if (factor.diagonal() ** 2 > least).all():
                return factor
        factor = np.zeros(block.shape)
        for k, node in enumerate(own):
            column = block[k:, k] - factor[k:, :k] @ factor[k, :k]
            if column[0] <= least[k]:
                self.added[node] = self.diagonal[node] - column[0]
                column[0] = self.diagonal[node]
            factor[k:, k] = column / np.sqrt(column[0])
        return factor

    def forward(self, columns: Array) -> Array:
        """``L⁻¹ columns``."""
        x = np.array(columns, order="C")
        for front in self._fronts:
            x[front.own] = solved = front.inverse @ x[front.own]
            x[front.boundary] -= front.coupling @ solved
        return x

    def backward(self, columns: Array) -> Array:
        """``L⁻ᵀ columns``."""
        x = np.array(columns, order="C")
        for front in reversed(self._fronts):
            x[front.own] = front.inverse.T @ (x[front.own] - front.coupling.T @ x[front.boundary])
        return x

    def inverse_diagonal(self) -> Array:
        diagonal = np.empty(self.diagonal.size)
        waiting = [(self._fronts[-1], np.zeros((0, 0)))]
        while waiting:
            front, outer = waiting.pop()  # with the inverse's block for its boundary
            multipliers = front.coupling @ front.inverse
            mixed = -outer @ multipliers
            inner = front.inverse.T @ front.inverse - multipliers.T @ mixed
            diagonal[front.own] = inner.diagonal()
            whole = np.block([[inner, mixed.T], [mixed, outer]])
            self._place[np.append(front.own, front.boundary)] = np.arange(len(whole))
            for child in front.children:
                waiting.append((child, whole[np.ix_(*[self._place[child.boundary]] * 2)]))
        return diagonal
