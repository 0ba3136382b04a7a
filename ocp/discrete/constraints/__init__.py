"""Constraints other than the controls' own bounds: values ``g(z)`` that must lie in a convex set.

Each has weights ``w``, a projection ``Π`` onto its set and the derivative of ``s − Π(s)``.
That is all that a penalty, its multiplier and its Hessian need.
"""

from ...declaration.constraints import Bounds, IntegralBounds
from ...declaration.expressions import is_affine
from ...declaration.shapes.moving import Moving
from ..control_bounds import ControlBounds
from ..stacked.chain import Chain
from .affine import ExpressionConstraint, NormConstraint
from .base import DiscreteConstraint
from .integral import IntegralConstraint, integral_constraints
from .moving import MovingExpressionConstraint, MovingNormConstraint
from .nodal import NodalConstraint
from .points import points_of

__all__ = [
    "DiscreteConstraint",
    "ExpressionConstraint",
    "IntegralConstraint",
    "NodalConstraint",
    "NormConstraint",
    "discretised",
]


def discretised(chain: Chain, box: ControlBounds) -> list[DiscreteConstraint]:
    """The problem's constraints, but for those in ``box``."""
    problem = chain.problem
    found = list[DiscreteConstraint]()
    for constraint in problem.constraints:
        if constraint in box.constraints:
            continue
        if isinstance(constraint, IntegralBounds):
            found += integral_constraints(chain, constraint)
        elif isinstance(constraint, Bounds) and problem.bounded(constraint):
            found.append(NodalConstraint(chain, constraint))
        elif isinstance(constraint, Moving) and not is_affine(
            problem.expression(constraint), problem.variables
        ):
            bounds = isinstance(constraint, Bounds)
            moving = MovingExpressionConstraint if bounds else MovingNormConstraint
            found.append(moving(chain, constraint, points_of(problem, constraint, box.regions)))
        else:
            kind = ExpressionConstraint if isinstance(constraint, Bounds) else NormConstraint
            found.append(kind(chain, constraint, points_of(problem, constraint, box.regions)))
    return found
