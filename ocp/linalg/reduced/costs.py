"""The one estimate of time and memory by which routes are chosen. Only ratios of times matter."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..algebra.blocks import Structure
from ..algebra.matrices import Matrix, Sparse
from ..direct.memory import tightest

# Seconds, as measured on one core.
CALL = 5e-5  # Python's share of a solve in one time step
ENTRY = 1e-9  # for each entry of the factors in a solve
SET_UP = 2e-6  # to order, copy and scale an entry of A for a factorisation of the Newton matrix
DISSECTION = 3e-9  # for each unit of that factorisation's ``_operations``
GRAM = 7e-11  # for a multiplication and an addition in a product of dense matrices
NEGLIGIBLE = 0.1  # a factorisation this quick is taken anyway: it minds no penalty and no fold


def _operations(unknowns: float, separator: float, dimension: int) -> float:
    """Of nested dissection, up to a factor."""
    return unknowns * separator ** (2 - 1 / (dimension - 1)) if dimension > 1 else unknowns


def _fill(unknowns: float, width: float, separator: float, dimension: int) -> float:
    """The entries of both factors."""
    dense = separator ** (1 - 1 / (dimension - 1)) if dimension > 1 else 0.0
    return 2 * unknowns * (width * np.log2(2 + separator) + dense)


class Costs:
    """For the state operator ``A``, in ``cases`` independent runs of ``steps`` steps each.

    With a ``share``, it is for a coarser mesh that has so much of the nodes.
    """

    expected_products = 50  # in a Newton step; with fewer, a small gain would cost the inertia

    def __init__(
        self, structure: Structure, A: Matrix, steps: int, cases: int, share: float = 1.0
    ) -> None:
        self.structure = structure
        self.ranks = ranks = structure.ranks
        step, block = structure.in_space(A)
        dimension = structure.dimension
        nodes = max(ranks.sum(step.layout.states), 1.0)
        width = ranks.sum(block.count) / nodes if isinstance(block, Sparse) else 1.0
        nodes *= share
        separator = nodes ** (1 - 1 / dimension) * width ** (1 / dimension)
        columns = steps * cases
        self.state_route = "time stepping" if steps > 1 else "state solver"
        self.states = nodes * columns
        self._entries = self.states * width
        self._sweep = columns * ENTRY * _fill(nodes, width, separator, dimension)
        if structure.state_solvers:  # it takes one right side at a time, and iterates
            self._sweep = columns * CALL + SET_UP * self._entries / 4
        self.product = 2 * (columns * CALL + self._sweep)  # with the reduced Hessian
        one_step = SET_UP * nodes * width + DISSECTION * _operations(nodes, separator, dimension)
        self._state = cases * one_step / 4
        if steps > 1:
            separator = min(nodes, steps * separator)
            width *= 2
            dimension += 1
        separator *= cases  # shared controls join the cases at every node
        self.direct = SET_UP * self.states * width
        self.direct += DISSECTION * cases * _operations(self.states, separator, dimension)
        self._bytes = 2 * 8 * _fill(self.states, width, separator, dimension)

    @cached_property
    def fallback(self) -> float:
        """The time of factorising the Newton matrix; infinite if that is ruled out."""
        needed, free = tightest(self.ranks.comm, self._bytes / self.ranks.comm.size)
        return self.direct if needed < free and not self.structure.state_solvers else np.inf

    @property
    def affordable(self) -> float:
        """The time for a coarse level in each Newton step: about that of a state solve."""
        return max(SET_UP * self._entries / 4, NEGLIGIBLE)

    def dense(self, controls: int) -> float:
        """The time of forming and factorising the reduced Hessian of so many controls."""
        return controls * (self._sweep + GRAM * controls * (self.states / 2 + controls))

    def reduced(self, controls: int) -> float:
        """The expected time of a Newton step in the reduced space."""
        return self._state + min(self.expected_products * self.product, self.dense(controls))
