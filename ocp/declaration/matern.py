"""A Gaussian prior for a field, stated by its standard deviation and its correlation length."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import firedrake as fd
import ufl
from ufl.classes import Expr

from .. import upstream
from ..errors import ProblemError
from .cost import Prior, check_scalar
from .elements import degree_of, is_mixed
from .expressions import Symbolic, has_argument, is_lagrange, is_real, mesh_of, number
from .measures import whole

# For each dimension, the Robin coefficient over κ that gives a flat boundary the interior's
# variance: it solves ∫ dk / (s (s + b)²) = ∫ dk / (2 s³), s² = 1 + |k|², over the boundary's
# wave vectors k. The idea is in Daon and Stadler, Inverse Problems and Imaging 12 (2018).
ROBIN = {1: 2**0.5 - 1, 2: 0.55, 3: 1.0}


@dataclass(frozen=True, eq=False)
class Matern(Prior):
    """The term ``½ ‖(δ − γΔ)(control − mean)‖²`` of the cost: minus the log of a Matérn prior.

    See Lindgren, Rue and Lindström, J. R. Stat. Soc. B 73 (2011). It counts once for a steady
    control, and is integrated over time for any other.

    Parameters
    ----------
    control
        A control in a continuous Lagrange space. The components of a vector are independent.
    sigma
        The standard deviation at each point: a number or a scalar Constant.
    length
        The distance at which the correlation has fallen to about 0.14. It should span some cells.
    mean
        A number, Function or expression.
    """

    control: fd.Function
    sigma: float | Expr
    length: float | Expr
    mean: float | Expr = 0.0

    def __post_init__(self) -> None:
        space = self.control.function_space() if isinstance(self.control, fd.Function) else None
        if (
            space is None
            or is_mixed(space)
            or is_real(space)
            or not is_lagrange(space)
            or upstream.is_discontinuous(space)
        ):
            raise ProblemError(
                'Matern: control must be a Function in a "CG" space. For a parameter, add '
                "0.5 * ((u - mean) / sigma)**2 * dx, over the domain's size, to the cost"
            )
        for name in ("sigma", "length"):
            if getattr(self, name) is None:
                raise ProblemError(f"Matern: {name} must be a number or a scalar Constant")
            check_scalar(getattr(self, name), f"Matern: {name}")
        shape = self.mean.ufl_shape if isinstance(self.mean, Expr) else ()
        if not isinstance(self.mean, Expr):
            check_scalar(self.mean, "Matern: mean, if it is no Function or expression,")
        if self.mean is None or has_argument(self.mean) or shape not in ((), space.value_shape):
            raise ProblemError("Matern: mean must be a number, or data of the control's shape")
        self.coefficients()

    def data(self) -> tuple[Symbolic, ...]:
        return self.sigma, self.length, self.mean

    def times(self, factor: float | Expr) -> Matern:
        if not number(factor) > 0:
            raise ProblemError("Matern can only be added to a cost, with a positive factor")
        return replace(self, sigma=self.sigma / factor**0.5)

    def moved(self, move: Callable[[Symbolic], Symbolic]) -> Matern:
        return Matern(move(self.control), *map(move, self.data()))

    def coefficients(self) -> tuple[float, float, float]:
        """δ, γ and the Robin coefficient, for the present values of the data."""
        sigma, length = number(self.sigma), number(self.length)
        if not (0 < sigma < math.inf and 0 < length < math.inf):
            raise ProblemError(
                f"Matern: sigma and length must be positive and finite, not {sigma} and {length}"
            )
        dimension = mesh_of(self.control).topological_dimension
        nu = 2 - dimension / 2
        kappa = math.sqrt(8 * nu) / length
        gamma = math.sqrt(math.gamma(nu) / (4 * math.pi) ** (dimension / 2)) / (sigma * kappa**nu)
        return gamma * kappa**2, gamma, ROBIN[dimension] * gamma * kappa

    def operator(self, w: Expr, v: Expr, coefficients: Sequence[fd.Constant]) -> ufl.Form:
        """The weak form of ``(δ − γΔ) w``, with the Robin condition."""
        delta, gamma, robin = coefficients
        mesh = mesh_of(self.control)
        rule = {"degree": 2 * degree_of(self.control.ufl_element()), "scheme": "default"}
        inside = delta * ufl.inner(w, v) + gamma * ufl.inner(ufl.grad(w), ufl.grad(v))
        form = inside * ufl.dx(mesh, **rule)
        for kind, _ in whole(mesh, "exterior"):
            form += robin * ufl.inner(w, v) * ufl.Measure(kind, mesh)(**rule)
        return form
