"""The matrices of expressions that are affine in a Function, interpolated as Firedrake does."""

from __future__ import annotations

from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from finat.ufl import BrokenElement
from ufl.classes import Conditional, Derivative, Expr, GeometricQuantity, SpatialCoordinate

from .. import upstream
from ..declaration.expressions import depends, has_real_field, inputs, is_real, nodes, slope
from ..linalg.algebra.matrices import ACCUMULATED, Diagonal, Matrix, Sparse
from ..linalg.algebra.vectors import Ranks
from ..upstream import Space
from .assembly import Assembler, Piece
from .fields import nodal_values, read, size, standalone, write
from .forms import directions, fields_of, with_fields

# By how much the potentials' degree exceeds the element's.
POTENTIAL_DEGREES = {"Nedelec 1st kind H(curl)": 0, "Nedelec 2nd kind H(curl)": 1, "RTCE": 0}


def linear_map(
    assembler: Assembler, expression: Expr, source: fd.Function, target: Space, **options: Any
) -> Piece[Matrix]:
    """The derivative by ``source`` of ``expression``, interpolated in ``target``.

    The ``options`` are those of Firedrake's ``interpolate``.
    """
    ranks = assembler.ranks
    space = standalone(source.function_space())
    zero = Matrix(ranks, (size(target), size(space)))
    if not depends(expression, [source]):
        return assembler.piece(lambda: zero, ())
    if has_real_field(space):
        split = with_fields(expression, source)
        return assembler.stacked(
            [
                [
                    linear_map(assembler, split, field, target, **options)
                    for field in fields_of(source)
                ]
            ]
        )
    if is_real(source):
        slopes = [slope(expression, source, unit) for unit in directions(source)]
        return assembler.piece(
            lambda: Sparse.from_columns(ranks, [nodal_values(s, target) for s in slopes]),
            (item for s in slopes for item in inputs(s)),
        )
    if expression is source and space == target and not options:
        return assembler.piece(lambda: Diagonal(ranks, np.ones(size(target))), ())
    linear = slope(expression, source, fd.TrialFunction(space))
    if isinstance(linear, ufl.classes.Zero):
        return assembler.piece(lambda: zero, ())
    elsewhere = target.mesh().unique() is not space.mesh().unique()
    if elsewhere or options or upstream.is_discontinuous(target) or _continuous(linear):
        matrix = partial(_direct, ranks, linear, target, **options)
    else:
        matrix = partial(_by_cells, ranks, linear, target)
    return assembler.piece(lambda: matrix().pruned().simplified(), inputs(linear))


def interpolation_matrix(
    assembler: Assembler, operator: ufl.Interpolate, source: fd.Function
) -> Piece[Matrix]:
    """The derivative by ``source`` of a user's ``interpolate(...)``."""
    names = "subset", "allow_missing_dofs"
    options = {name: value for name in names if (value := getattr(operator.options, name))}
    target = standalone(operator.ufl_function_space())
    return linear_map(assembler, operator.ufl_operands[0], source, target, **options)


def discrete_gradient(space: Space) -> Matrix | None:
    """The gradient, from the Lagrange space that it maps into a Nédélec ``space``."""
    element = space.ufl_element()
    if element.family() not in POTENTIAL_DEGREES or element.num_sub_elements:
        return None
    degree = element.degree() + POTENTIAL_DEGREES[element.family()]
    potentials = fd.FunctionSpace(space.mesh(), "CG", degree)
    gradient = _direct(Ranks(space.comm), ufl.grad(fd.TrialFunction(potentials)), space)
    return gradient.pruned(ACCUMULATED)


def _continuous(expression: Expr) -> bool:
    """Whether the cells around a node surely agree on the expression's value."""

    def smooth(node: Expr) -> bool:
        if isinstance(node, fd.Function | ufl.Argument):
            return all(part.ufl_element() in ufl.H1 for part in node.function_space())
        if isinstance(node, SpatialCoordinate):
            return node.ufl_domains()[0].ufl_coordinate_element() in ufl.H1
        return not isinstance(node, Derivative | GeometricQuantity | Conditional)

    return all(map(smooth, nodes(expression)))


def _direct(ranks: Ranks, linear: Expr, target: Space, **options: Any) -> Sparse:
    operator = fd.interpolate(linear, target, **options)
    return Sparse(ranks, fd.assemble(operator, mat_type="aij").petscmat)


def _by_cells(ranks: Ranks, linear: Expr, target: Space) -> Sparse:
    """Where cells disagree, a Function takes one's value, but Firedrake's matrix holds them all.

    So this interpolates in each cell by itself, and asks Firedrake which cell each node takes.
    """
    element = target.ufl_element()
    mesh = target.mesh()
    if mesh.ufl_cell() == ufl.hexahedron:  # which has no broken elements
        variant = "equispaced" if element.variant() == "equispaced" else "gll"
        broken = fd.FunctionSpace(mesh, element.reconstruct(family="DQ", variant=variant))
    else:
        broken = fd.FunctionSpace(mesh, BrokenElement(element))
    first = ranks.offsets(size(broken))[ranks.comm.rank]
    rows = size(target)
    numbers = write(fd.Function(broken), first + np.arange(size(broken), dtype=float))
    taken = np.rint(read(fd.Function(target).interpolate(numbers)))
    csr = np.arange(rows + 1), taken, np.ones(rows)
    choice = Sparse.from_csr(ranks, (rows, size(broken)), csr)
    return Sparse(ranks, choice.mat.matMult(_direct(ranks, linear, broken).mat))
