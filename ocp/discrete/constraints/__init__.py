"""Constraints other than the controls' own bounds: values ``g(z)`` that must lie in a convex set.

Each has weights ``w``, a projection ``Π`` onto its set and the derivative of ``s − Π(s)``.
That is all that a penalty, its multiplier and its Hessian need.
"""

from .affine import ExpressionConstraint, NormConstraint
from .base import DiscreteConstraint
from .integral import IntegralConstraint
from .nodal import NodalConstraint

__all__ = [
    "DiscreteConstraint",
    "ExpressionConstraint",
    "IntegralConstraint",
    "NodalConstraint",
    "NormConstraint",
]
