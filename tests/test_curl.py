"""A state in H(curl), whose equation does not smooth gradients."""

from functools import cache

import numpy as np
import pytest
from firedrake import *
from helpers import routes, with_two_ranks

import ocp
from ocp.discrete.fields import read, write
from ocp.discrete.interpolation import discrete_gradient

EXACT = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@cache
def square(n):
    """Two meshes might be divided among the ranks in two ways."""
    return UnitSquareMesh(n, n)


def eddy_currents(n, alpha, options=None, family="CG", upper=5, walls="on_boundary", air=1):
    mesh = square(n)
    V = FunctionSpace(mesh, "N1curl", 1)
    U = VectorFunctionSpace(mesh, family, int(family == "CG"))
    y, u, v, (x1, x2) = Function(V), Function(U), TestFunction(V), SpatialCoordinate(mesh)
    misfit = y - 4 * as_vector([sin(5 * x1 + 2 * x2), cos(3 * x1 - 4 * x2)])
    conductivity = conditional(x1 < 0.5, 1, Constant(air))
    return ocp.Problem(
        y,
        u,
        (curl(y) * curl(v) + inner(conductivity * y - u, v)) * dx,
        (inner(misfit, misfit) + Constant(alpha) * inner(u, u)) * dx(degree=4),
        DirichletBC(V, 0, walls) if walls else None,
        ocp.Bounds(u, -5, upper),
        state_parameters=options,
    )


@pytest.mark.parametrize("family", with_two_ranks(["N1curl", "N2curl", "RTCE"], "N2curl"))
def test_the_gradients_are_the_kernel_of_the_curl(family):
    """On a square, that kernel has the dimension of the potentials, less one for the constants."""
    squares = family == "RTCE"
    V = FunctionSpace(UnitSquareMesh(3, 3, quadrilateral=squares), family, 1 + squares)
    G = discrete_gradient(V)
    y = write(Function(V), G @ G.ranks.random(G.shape[1]))
    assert norm(y) > 0.1 and norm(curl(y)) < 1e-10
    curls = 36 if squares else 18
    assert G.ranks.sum(G.shape[1]) - 1 == V.dim() - curls


VARIANTS = {
    "walls": {},
    "no boundary condition": {"walls": None},
    "one bound": {"upper": None},
    "constant in cells": {"family": "DG"},
}


@pytest.mark.parametrize("variant", with_two_ranks(VARIANTS, "walls"))
def test_the_optimum_is_that_of_a_descent_with_factors(variant):
    own, plain = (eddy_currents(8, 1e-3, options, **VARIANTS[variant]) for options in (EXACT, None))
    result = ocp.solve(own)
    assert result.objective == pytest.approx(ocp.solve(plain, ocp.Descent()).objective, rel=1e-7)
    assert np.allclose(read(own.control), read(plain.control), atol=1e-2)
    assert "state solver" in routes(result)


@pytest.mark.parametrize("n", [8, 32])
def test_few_steps_suffice_on_any_mesh(n):
    result = ocp.solve(eddy_currents(n, 1e-3, EXACT))
    assert {row["method"] for row in result.history} == {"SemismoothNewton"}
    assert result.iterations <= 7 and result.linear_iterations <= 12 * result.iterations


def test_active_sets_settle_soon_with_factors_too():
    result = ocp.solve(eddy_currents(16, 1e-3))
    assert routes(result) == {"mumps"} and result.iterations <= 7


def test_air_beside_the_conductor_is_too_stiff_for_the_gradients_but_is_solved():
    own, plain = (ocp.solve(eddy_currents(6, 1e-3, o, air=1e-4)) for o in (EXACT, None))
    assert own.objective == pytest.approx(plain.objective, rel=1e-7)
