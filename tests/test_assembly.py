"""ocp's short cuts in assembly, against Firedrake's own matrices."""

import numpy as np
import pytest
from firedrake import *

from ocp.declaration.quadrature import with_fixed_quadrature
from ocp.discrete import forms
from ocp.discrete.assembly import Assembler
from ocp.linalg.algebra.matrices import Diagonal, Sparse
from ocp.linalg.algebra.vectors import Ranks

pytestmark = pytest.mark.mpi


def assert_same(ours, form):
    theirs = Sparse(ours.ranks, assemble(form, mat_type="aij").petscmat)
    x, y = (ours.ranks.random(size) for size in theirs.shape[::-1])
    for mine, expected in ((ours @ x, theirs @ x), (ours.mult_transpose(y), theirs.T @ y)):
        assert ours.ranks.norm(mine - expected) <= 1e-13 * ours.ranks.norm(abs(theirs) @ x)


def jacobian(form, column):
    assembler = Assembler(Ranks(column.comm), [column])
    form = with_fixed_quadrature(form)
    row = Function(form.arguments()[0].function_space())
    return assembler, assembler.jacobian([form], row, column), derivative(form, column)


@pytest.mark.parametrize(
    "mesh, rows, columns",
    [
        (lambda: UnitSquareMesh(5, 4), ("CG", 2), ("CG", 2)),
        (lambda: UnitSquareMesh(5, 4, quadrilateral=True), ("CG", 1), ("DG", 0)),
        (lambda: PeriodicUnitSquareMesh(4, 4), ("DG", 0), ("CG", 1)),
        (lambda: UnitCubeMesh(2, 2, 2), ("CG", 1), ("CG", 1)),
        (lambda: UnitIntervalMesh(2), ("CG", 1), ("CG", 1)),
    ],
    ids=["P2", "quadrilaterals", "periodic", "cube", "two cells"],
)
def test_reserved_matrices_are_firedrakes(mesh, rows, columns):
    mesh = mesh()
    v = TestFunction(VectorFunctionSpace(mesh, *rows, dim=2))
    w = Function(FunctionSpace(mesh, *columns))
    assembler, matrix, reference = jacobian(w**2 * (v[0] + 2 * v[1]) * (dx + ds), w)
    for value in (0, 1, 2):  # the zeros of the first must not fix the pattern
        w.assign(value)
        assembler.invalidate([w])
        assert_same(matrix(), reference)


def test_data_may_fill_the_zeros_of_a_constant_matrix():
    V = FunctionSpace(UnitSquareMesh(4, 4), "CG", 1)
    y, v, reaction = Function(V), TestFunction(V), Constant(0)
    assembler, matrix, reference = jacobian((inner(grad(y), grad(v)) + reaction * y * v) * dx, y)
    assert_same(matrix(), reference)
    reaction.assign(30)
    assembler.poll()
    assert_same(matrix(), reference)


def test_only_true_multiples_of_the_mass_matrix_share_it():
    mesh = UnitSquareMesh(4, 4)
    V, c, x = FunctionSpace(mesh, "CG", 1), Constant(3), SpatialCoordinate(mesh)
    y, v = Function(V), TestFunction(V)
    for form, shared in [
        (-y * v * dx + y * v / c**2 * dx(degree=5), True),
        (y * v * dx(degree=1), False),
        (x[0] * y * v * dx, False),
        (y * v * (dx + ds), False),
    ]:
        assembler, matrix, reference = jacobian(form, y)
        factor = forms.mass_factor(forms.derivative(with_fixed_quadrature(form), y))
        assert (factor is not None) == shared
        for value in (3, 0.5):
            c.assign(value)
            assembler.poll()
            assert_same(matrix(), reference)


def test_weighted_matrices_act_as_scaled_ones():
    V = FunctionSpace(UnitSquareMesh(4, 3), "CG", 1)
    form = (TrialFunction(V).dx(0) + TrialFunction(V)) * TestFunction(V) * dx
    ranks = Ranks(V.comm)
    A = Sparse(ranks, assemble(form).petscmat)
    x = ranks.random(A.shape[0])
    lazy, formed = A.weighted(-2.0).weighted(x, x - 1.5), A.scaled(-2 * x, x - 1.5)
    for act in (
        lambda M: M @ x,
        lambda M: M.mult_transpose(x),
        lambda M: M.diagonal(),
        lambda M: abs(M) @ x,
        lambda M: (M + Diagonal(ranks, x)).T @ x,
    ):
        assert np.allclose(act(lazy), act(formed), rtol=0, atol=1e-14)
    assert all(map(np.array_equal, A.csr(), A.mat.getValuesCSR()))
