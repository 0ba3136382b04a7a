"""Seeded random linear-quadratic problems. All data are Functions, so kernels are shared."""

from functools import cache

import numpy as np
from firedrake import *

import ocp


@cache
def square(n, levels=0):
    return MeshHierarchy(UnitSquareMesh(n, n), levels)[-1] if levels else UnitSquareMesh(n, n)


def smooth(space, rng):
    """A random trigonometric polynomial of size about one, the same on any number of ranks."""
    mesh = space.mesh()
    points = Function(VectorFunctionSpace(mesh, space.ufl_element()))
    x = points.interpolate(SpatialCoordinate(mesh)).dat.data_ro.reshape(
        -1, mesh.geometric_dimension
    )
    waves, phases = rng.uniform(-7, 7, (x.shape[1], 4)), rng.uniform(0, 7, 4)
    function = Function(space)
    function.dat.data[:] = np.cos(x @ waves + phases) @ rng.uniform(0.2, 0.8, 4)
    return function


def shaped(function, formula):
    result = Function(function.function_space())
    result.dat.data[:] = formula(function.dat.data_ro)
    return result


def random_problem(seed, mesh, control="lumped", kinds=("control",), alpha=None):
    """Advection–diffusion–reaction, with bounds that the zero control meets strictly."""
    rng = np.random.default_rng(seed)
    V = FunctionSpace(mesh, "CG", 1)
    U = FunctionSpace(mesh, "DG", 0) if control == "DG0" else V
    y, u, v = Function(V, name="y"), Function(U, name="u"), TestFunction(V)
    dm = ocp.lumped(dx) if control == "lumped" else dx
    drawn = 10 ** rng.uniform(-6, -1)
    alpha = Constant(drawn if alpha is None else alpha)
    wind = Constant(rng.uniform(-3, 3, mesh.geometric_dimension) * rng.integers(2))
    diffusion, reaction = (
        shaped(smooth(V, rng), lambda s: np.exp(s / 2)),
        Constant(rng.uniform(0, 5)),
    )
    target, size = smooth(V, rng), 10 ** rng.uniform(0, 1.5)
    lower = shaped(smooth(U, rng), lambda s: -size * (0.05 + s**2))
    upper = shaped(smooth(U, rng), lambda s: size * (0.05 + s**2))
    sides = [(lower, upper), (lower, upper), (lower, None), (None, upper)][rng.integers(4)]
    room = size * 10 ** rng.uniform(-3, -2)
    ceiling = shaped(smooth(V, rng), lambda s: room * (1 + s**2 / 4))
    choices = {
        "control": lambda: ocp.Bounds(u, *sides),
        "state": lambda: ocp.Bounds(y, -room, ceiling),
        "gradient": lambda: ocp.NormBound(grad(y), 5 * room),
        "integral": lambda: ocp.IntegralBounds(u * dm, -0.01 * size, 0.01 * size),
    }
    cost = 0.5 * (y - target) ** 2 * dm + 0.5 * alpha * u**2 * dm
    return ocp.Problem(
        state=y,
        control=u,
        pde=(diffusion * inner(grad(y), grad(v)) + dot(wind, grad(y)) * v + reaction * y * v) * dx
        - u * v * dm,
        cost=cost + ocp.L1(u, 10 ** rng.uniform(-3.5, -2)) if "L1" in kinds else cost,
        bcs=DirichletBC(V, 0, "on_boundary"),
        constraints=[choices[kind]() for kind in kinds if kind != "L1"],
    )
