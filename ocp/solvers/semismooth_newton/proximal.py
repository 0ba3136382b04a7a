"""A proximal term for controls that have no curvature of their own, from a start that is close.

Such a control is at a bound but for a few nodes on its switching curve. Newton steps that leave
all of that curve free swing wildly, and steps that hold all of it have no curvature to go by.
So each step solves for ``J + κ/2 ‖u − u_last‖²``, which has the same solution, while κ falls.
"""

from __future__ import annotations

import numpy as np

from ..core.workspace import Workspace

FALL, RISE = 0.3, 2.0  # after a step that changed no more nodes than the last, or more
SETTLED = 0.1  # the fall after a step that changed none, to the power of such steps in a row
ONE_NODE = 10.0  # about the share that a single node meets, times the number of nodes
LEAST = 1e-12  # κ then only keeps the matrix regular


class Proximal:
    """``share`` is κ over the reduced Hessian's top; zero if there is no such term."""

    def __init__(self, work: Workspace) -> None:
        model, self._changes, self._calm = work.model, np.inf, 0
        fields = work.warm and model.quadratic and not work.ranks.any(model.structure.parameters)
        # A band of free nodes, one cell wide, has this share of the curvature.
        self.share = work.norms.h2**0.5 if fields and work.ranks.any(work.flat()) else 0.0
        self._one_node = min(ONE_NODE / model.nodes, 1.0)

    @property
    def predicting(self) -> float:
        """The share in the projection formula. Below a node's own, that node would overshoot."""
        return max(self.share, self._one_node) if self.share else 1.0

    @property
    def damps(self) -> bool:
        return self.share > LEAST

    def adapt(self, changes: int) -> None:
        if self.share:
            self._calm = 0 if changes else self._calm + 1
            factor = (
                SETTLED**self._calm if not changes else FALL if changes <= self._changes else RISE
            )
            self.share, self._changes = max(factor * self.share, LEAST), changes or np.inf
