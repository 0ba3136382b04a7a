"""The preconditioner of the reduced Hessian: the inverse of its part that is not compact."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import count, islice

import numpy as np

from ..algebra.blocks import Blocks, Structure
from ..algebra.matrices import Diagonal, Matrix, Sparse
from ..algebra.projection import MOST_PRODUCTS
from ..algebra.vectors import EPS, Array
from ..kkt.control_hessian import ControlHessian
from ..options import Options
from .gradients import Gradients
from .state import LOOSE, StepInverse

ROUGH = 3e-2  # of a solve with the Hessian on gradients, which only resembles the whole one


def control_inverse(
    structure: Structure,
    blocks: Blocks,
    free: Array,
    prefix: str,
    gradients: Gradients | None = None,
) -> Callable[[Array], Array]:
    """It is positive on the ``free`` controls, even if ``L_uu`` is not, and zero on the others.

    The Hessian on the state's ``gradients`` holds ``L_uu`` and more, and is inverted in its place.
    """
    ranks, lift, L = structure.ranks, structure.lift, blocks.Luu
    if not lift.is_zero:
        L = L + Diagonal(ranks, abs(lift).mult_transpose(np.abs(blocks.Lyy.diagonal())))
    own = ControlHessian(L, free, structure.dimension)
    sizes = np.abs(own.diagonal)
    weights = free / np.where(sizes > 0, sizes, ranks.max(sizes) or 1.0)
    jacobi = partial(np.multiply, weights)
    if gradients and own.is_mass_like and (whole := gradients.hessian(blocks, free)):
        return partial(conjugate_gradients, whole, own.solve, ROUGH, most=MOST_PRODUCTS)
    if not own.positive or own.is_diagonal or not isinstance(L, Sparse):
        return jacobi
    if own.is_mass_like:
        return partial(conjugate_gradients, L, jacobi, LOOSE, most=MOST_PRODUCTS)
    # A seminorm is singular. The shift stands for what the state adds to the constants' curvature.
    smoothest = ranks.count(free) ** (-2 / structure.dimension)
    shifted = L + Diagonal(ranks, max(LOOSE * smoothest, EPS**0.5) * sizes)
    parameters = {"step_pc_type": "gamg", "step_ksp_type": "cg"} if structure.state_solvers else {}
    if structure.fourth_order:  # a prior is regular, and a shift would hide its smooth modes
        shifted = L
        parameters = {}
    inverse = StepInverse(shifted, free, Options(parameters, prefix + "controls_"))

    def solve(residual: Array) -> Array:
        step = inverse(residual, False, LOOSE)
        return step if ranks.dot(step, residual) > 0 else weights * residual

    return solve


def conjugate_gradients(
    L: Matrix,
    precondition: Callable[[Array], Array],
    rtol: float,
    rhs: Array,
    most: int | None = None,
) -> Array:
    """It ends at ``rtol``, or after the ``most`` steps. A mass matrix needs only a few."""
    dot = L.ranks.dot
    x = np.zeros(rhs.size)
    residual = rhs.copy()
    direction = precondition(residual)
    first = square = dot(residual, direction)
    for _ in islice(count(), most):
        if not square > rtol**2 * first:
            break
        image = L @ direction
        if not (curvature := dot(direction, image)) > 0:
            return precondition(rhs)
        x += square / curvature * direction
        residual -= square / curvature * image
        steepest = precondition(residual)
        before = square
        square = dot(steepest, residual)
        direction = steepest + square / before * direction
    return x
