"""Questions about UFL expressions and forms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

KINKS = (ufl.classes.Abs, ufl.classes.Condition, ufl.classes.MaxValue, ufl.classes.MinValue)


def nodes(thing: Any) -> Iterator[Any]:
    """Every subexpression of a form or an expression; nothing for a plain number."""
    if isinstance(thing, ufl.Form):
        for integral in thing.integrals():
            yield from unique_pre_traversal(integral.integrand())
    elif isinstance(thing, ufl.classes.Expr):
        yield from unique_pre_traversal(thing)


def inputs(thing: Any) -> set[Any]:
    """The Functions and Constants in ``thing``."""
    return {node for node in nodes(thing) if isinstance(node, fd.Function | fd.Constant)}


def depends(thing: Any, functions: Sequence[Any]) -> bool:
    return not inputs(thing).isdisjoint(functions)


def has_kink(form: Any, functions: Sequence[Any]) -> bool:
    """Whether ``functions`` pass through ``abs``, ``max_value``, a condition or the like."""
    return any(isinstance(node, KINKS) and depends(node, functions) for node in nodes(form))


def is_affine(expression: Any, functions: Sequence[Any]) -> bool:
    for function in functions:
        if depends(expression, [function]):
            direction = ufl.Coefficient(function.function_space())
            slope = expand_derivatives(ufl.derivative(expression, function, direction))
            if depends(slope, functions):
                return False
    return not has_kink(expression, functions)


def is_real(function: Any) -> bool:
    return bool(function.ufl_element().family() == "Real")


def mesh_of(function: Any) -> Any:
    return function.function_space().mesh().unique()


def is_lagrange(space: Any) -> bool:
    """Whether the space's unknowns are values at points."""
    families = ("Lagrange", "Q", "Discontinuous Lagrange", "DQ", "Real")
    return all(
        part.ufl_element().family() in families
        and part.ufl_element().variant() in (None, "equispaced", "spectral", "point")
        for part in space
    )


def pieces(function: Any, path: tuple[int, ...] = ()) -> Iterator[tuple[Any, tuple[int, ...]]]:
    """``function`` and all its ``.sub(i)``, each with the indices that lead to it."""
    yield function, path
    space = function.function_space()
    if len(space) > 1 or (space.component is None and space.value_shape):
        for index in range(len(space) if len(space) > 1 else space.block_size):
            yield from pieces(function.sub(index), (*path, index))


def locate(function: Any, roots: Sequence[Any]) -> tuple[Any, tuple[int, ...]] | None:
    """Which of ``roots`` has ``function`` as a piece, and where."""
    for root in roots:
        for piece, path in pieces(root):
            if piece is function:
                return root, path
    return None


def descend(whole: Any, path: Sequence[int]) -> Any:
    """``whole.sub(i).sub(j)…`` of a Function or a space."""
    for index in path:
        whole = whole.sub(index)
    return whole
