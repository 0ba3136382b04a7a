"""The value of an expression that is the same everywhere, as a compiled kernel would find it."""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
import numpy as np
import scipy.special
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.classes import Expr

OPERATIONS: dict[str, Callable[..., np.ndarray]] = {
    "Sum": np.add,
    "Product": np.multiply,
    "Division": np.divide,
    "Power": np.power,
    "Abs": np.abs,
    "Conj": np.conj,
    "Real": np.real,
    "Imag": np.imag,
    "Sqrt": np.sqrt,
    "Exp": np.exp,
    "Ln": np.log,
    "Cos": np.cos,
    "Sin": np.sin,
    "Tan": np.tan,
    "Cosh": np.cosh,
    "Sinh": np.sinh,
    "Tanh": np.tanh,
    "Acos": np.arccos,
    "Asin": np.arcsin,
    "Atan": np.arctan,
    "Atan2": np.arctan2,
    "Erf": scipy.special.erf,
    "BesselJ": scipy.special.jv,
    "BesselY": scipy.special.yv,
    "BesselI": scipy.special.iv,
    "BesselK": scipy.special.kv,
    "MinValue": np.fmin,
    "MaxValue": np.fmax,
    "EQ": np.equal,
    "NE": np.not_equal,
    "LT": np.less,
    "LE": np.less_equal,
    "GT": np.greater,
    "GE": np.greater_equal,
    "AndCondition": np.logical_and,
    "OrCondition": np.logical_or,
    "NotCondition": np.logical_not,
    "Conditional": np.where,
}


def number(value: Expr | float) -> float:
    """The present value of something that ``is_number``; NaN where it is undefined.

    UFL's own evaluation raises at an overflow, even in a branch that is not taken.
    """
    if not isinstance(value, Expr):
        return float(value)
    if not isinstance(value, classes.Terminal):
        value = expand_indices(expand_derivatives(value))
    with np.errstate(all="ignore"):
        return float(_evaluated(value))


def _evaluated(node: Expr) -> np.ndarray:
    if isinstance(node, fd.Function | fd.Constant):
        return node.dat.data_ro.reshape(node.ufl_shape)
    if isinstance(node, classes.Terminal):
        return np.array(float(node))
    if isinstance(node, classes.Indexed):
        whole, indices = node.ufl_operands
        return _evaluated(whole)[tuple(map(int, indices))]
    if isinstance(node, classes.Variable | classes.Restricted):
        return _evaluated(node.ufl_operands[0])
    return OPERATIONS[type(node).__name__](*map(_evaluated, node.ufl_operands))
