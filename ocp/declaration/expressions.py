"""Questions about UFL expressions and forms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import TypeAlias, TypeVar

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.checks import is_scalar_constant_expression
from ufl.classes import Expr, FixedIndex, Indexed
from ufl.corealg.traversal import unique_pre_traversal

from ..upstream import Space
from .arithmetic import number as number
from .elements import LAGRANGE, POINT_VARIANTS, component_path, factors, is_mixed


class Composite(ABC):
    """A functional that is more than one form."""

    @abstractmethod
    def symbols(self) -> Iterator[ufl.Form | Expr]:
        """Its forms, and the expressions that combine their values."""


Symbolic: TypeAlias = ufl.Form | Expr | Composite | float | None
Path = tuple[int, ...]  # the indices i, j of .sub(i).sub(j)
T = TypeVar("T", fd.Function, Space)

KINKS = (ufl.classes.Abs, ufl.classes.Condition, ufl.classes.MaxValue, ufl.classes.MinValue)


def nodes(thing: Symbolic) -> Iterator[Expr]:
    """Every subexpression of a form or an expression; nothing for a plain number."""
    if isinstance(thing, ufl.Form):
        for integral in thing.integrals():
            yield from unique_pre_traversal(integral.integrand())
    elif isinstance(thing, Expr):
        yield from unique_pre_traversal(thing)
    elif isinstance(thing, Composite):
        for part in thing.symbols():
            yield from nodes(part)


def direct_nodes(expression: Expr) -> Iterator[Expr]:
    """``nodes``, without what only stands inside ``interpolate(...)``."""
    seen = set()
    pending = [expression]
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            yield node
            if not isinstance(node, ufl.classes.BaseFormOperator):
                pending += node.ufl_operands


def integrals_of(thing: Symbolic) -> list[ufl.Integral]:
    parts = thing.symbols() if isinstance(thing, Composite) else [thing]
    return [i for part in parts if isinstance(part, ufl.Form) for i in part.integrals()]


def inputs(thing: Symbolic) -> set[fd.Function | fd.Constant]:
    """The Functions and Constants in ``thing``."""
    return {node for node in nodes(thing) if isinstance(node, fd.Function | fd.Constant)}


def depends(thing: Symbolic, functions: Sequence[fd.Function]) -> bool:
    return not inputs(thing).isdisjoint(functions)


def has_operator(thing: Symbolic) -> bool:
    """Whether it holds ``interpolate(...)`` or an external operator."""
    return any(isinstance(node, ufl.classes.BaseFormOperator) for node in nodes(thing))


def has_argument(thing: Symbolic) -> bool:
    """Whether it holds a test or trial function."""
    return any(isinstance(node, ufl.Argument) for node in nodes(thing))


def has_kink(thing: Symbolic, functions: Sequence[fd.Function]) -> bool:
    """Whether ``functions`` pass through ``abs``, ``max_value``, a condition or the like."""
    return any(isinstance(node, KINKS) and depends(node, functions) for node in nodes(thing))


def slope(expression: Expr, function: fd.Function, direction: Expr) -> Expr:
    """The evaluated derivative of an expression."""
    return expand_derivatives(ufl.derivative(expression, function, direction))


def is_affine(expression: Expr, functions: Sequence[fd.Function]) -> bool:
    return not has_kink(expression, functions) and not any(
        depends(slope(expression, f, ufl.Coefficient(f.function_space())), functions)
        for f in functions
        if depends(expression, [f])
    )


def is_number(value: Expr | float) -> bool:
    """Whether it is a scalar that is the same everywhere: of Constants and Real Functions."""
    return bool(
        is_scalar_constant_expression(value) if isinstance(value, Expr) else isinstance(value, Real)
    )


def is_real(function: fd.Function | Space) -> bool:
    return bool(function.ufl_element().family() == "Real")


def has_real_field(space: Space) -> bool:
    """Whether it is a mixed space with a Real one among its fields."""
    return is_mixed(space) and any(map(is_real, space))


def mesh_of(function: fd.Function) -> fd.MeshGeometry:
    return function.function_space().mesh().unique()


def is_lagrange(space: Space) -> bool:
    """Whether each field is a polynomial in each cell, with values at points as its unknowns."""
    return all(
        factor.family() in LAGRANGE and factor.variant() in POINT_VARIANTS
        for factor in factors(space.ufl_element())
    )


def pieces(function: fd.Function, path: Path = ()) -> Iterator[tuple[fd.Function, Path]]:
    """``function`` and all its ``.sub(i)``, each with the indices that lead to it."""
    yield function, path
    space = function.function_space()
    if is_mixed(space) or (space.component is None and space.rank and not is_real(space)):
        for index in range(len(space) if is_mixed(space) else space.block_size):
            yield from pieces(function.sub(index), (*path, index))


def locate(part: Expr, roots: Sequence[fd.Function]) -> tuple[fd.Function, Path] | None:
    """Which of ``roots`` has ``part`` as a ``.sub(i)`` or as a component ``[i]``, and where."""
    indexed = isinstance(part, Indexed)
    indices = part.ufl_operands[1] if indexed else ()
    for root in roots:
        if (
            indexed
            and part.ufl_operands[0] is root
            and all(isinstance(i, FixedIndex) for i in indices)
        ):
            path = component_path(root.function_space(), tuple(map(int, indices)))
            return None if path is None else (root, path)
        for piece, path in pieces(root):
            if piece is part:
                return root, path
    return None


def descend(whole: T, path: Path) -> T:
    """``whole.sub(i).sub(j)…`` of a Function or a space."""
    for index in path:
        whole = whole.sub(index)
    return whole
