"""A proximal term for controls that have no curvature of their own, from a start that is close.

Such a control is at a bound but for a few nodes on its switching curve. Newton steps that leave
all of that curve free swing wildly, and steps that hold all of it have no curvature to go by.
So each step solves for ``J + κ/2 ‖u − u_last‖²``, which has the same solution, while κ falls.
"""

from __future__ import annotations

import numpy as np

from ..core.workspace import Workspace
from ..globalisation.regularisation import SMALLEST

FALL, RISE = 0.3, 2.0  # after a step that changed no more nodes than the last, or more
CALM_FALL = 0.1  # the fall after a step that changed none, to the power of such steps in a row
ONE_NODE = 10.0  # about the share that a single node meets, times the number of nodes


class Proximal:
    """``share`` is κ over the reduced Hessian's top; zero if there is no such term."""

    def __init__(self, work: Workspace, allowed: bool) -> None:
        model = work.model
        self._changes = np.inf  # of the last step
        self._calm = 0  # steps in a row without any
        fields = model.quadratic and not work.ranks.any(model.structure.parameters)
        needed = (
            allowed
            and work.warm
            and fields
            and work.ranks.any(model.box.used & (model.blocks().Luu.diagonal() <= 0))
        )
        # A band of free nodes, one cell wide, has this share of the curvature.
        self.share = work.norms.h2**0.5 if needed else 0.0
        self._one_node = min(ONE_NODE / model.nodes, 1.0)

    @property
    def predicting(self) -> float:
        """The share in the projection formula. Below a node's own, that node would overshoot."""
        return max(self.share, self._one_node) if self.share else 1.0

    @property
    def damps(self) -> bool:
        return self.share > SMALLEST

    def end(self) -> None:
        """The descent has found the switching curve."""
        self.share = 0.0

    def adapt(self, changes: int) -> None:
        if self.share:
            self._calm = 0 if changes else self._calm + 1
            factor = (
                CALM_FALL**self._calm if not changes else FALL if changes <= self._changes else RISE
            )
            self.share = max(factor * self.share, SMALLEST)
            self._changes = changes or np.inf
