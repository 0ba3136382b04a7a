"""A derivative has the rule that Firedrake gives to the form, however that comes about."""

import numpy as np
import pytest
from firedrake import *
from forward import confirmed
from helpers import poisson
from random_forms import global_parameters, mesh_of

import ocp
from ocp import upstream
from ocp.declaration.quadrature import with_fixed_quadrature
from ocp.discrete.assembly import Assembler
from ocp.discrete.fields import read, write
from ocp.linalg.algebra.vectors import Ranks


def coefficient(y, *element, **options):
    return Function(FunctionSpace(y.function_space().mesh().unique(), *element, **options)).assign(
        1
    )


# In each, a term without y decides the rule of a term with it.
FORMS = {
    "the sum's degree": lambda y, v, x: (sin(9 * x) * y + x**6) * v * dx,
    "a tag's degree": lambda y, v, x: sin(9 * x) * y * v * dx + x**6 * v * dx(7),
    "a field's degree": lambda y, v, x: (sin(9 * x) * inner(y, v) + x**6 * v[1]) * dx,
    "a quadrature element": lambda y, v, x: (y + coefficient(y, "Quadrature", 1)) * v * dx,
    "a tag's quadrature element": lambda y, v, x: (
        y * v * dx + coefficient(y, "Quadrature", 1) * v * dx(7)
    ),
    "a macro element": lambda y, v, x: (
        (y + coefficient(y, "CG", 1, variant="iso")) * v * ocp.lumped(dx)
    ),
    "quadrature_degree": lambda y, v, x: y * v * dx,
    "max_quadrature_degree": lambda y, v, x: y * v * dx,
    "quadrature_rule": lambda y, v, x: y * v * dx(degree=1),
}
GLOBAL = {"quadrature_degree": 1, "max_quadrature_degree": 1, "quadrature_rule": "KMV"}


@pytest.mark.parametrize("source", FORMS)
def test_the_matrix_of_an_affine_form_gives_its_differences(source):
    mesh = mesh_of("interval")
    V, ranks = FunctionSpace(mesh, "CG", 1), Ranks(mesh.comm)
    y = Function(V * V if "field" in source else V)
    form = FORMS[source](y, TestFunction(y.function_space()), SpatialCoordinate(mesh)[0])
    with global_parameters(**{k: v for k, v in GLOBAL.items() if k == source}):
        matrix = Assembler(ranks, [y]).jacobian([with_fixed_quadrature(form)], y, y)()
        before = read(upstream.assemble(form))
        write(y, ranks.random(before.size))
        assert np.allclose(matrix @ read(y), read(upstream.assemble(form)) - before, 0, 1e-14)


def test_global_parameters_may_change_between_solves():
    problem = poisson(
        mesh_of("interval"), pde=lambda y, u, v: (y.dx(0) * v.dx(0) + (9 * y - u) * v) * dx
    )
    exact = confirmed(problem).objective
    with global_parameters(quadrature_degree=1):
        assert confirmed(problem).objective != pytest.approx(exact, rel=1e-3)
    assert ocp.solve(problem).objective == pytest.approx(exact, rel=1e-12)
