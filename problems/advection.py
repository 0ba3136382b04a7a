"""Advection–diffusion on quadrilaterals, with a budget on the control's integral."""

from firedrake import *

import ocp


def mesh(n):
    return UnitSquareMesh(n, n, quadrilateral=True)


def problem(mesh, alpha=1e-2, diffusion=0.02):
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    y, u, v = Function(V, name="y"), Function(U, name="u"), TestFunction(V)
    x1, x2 = SpatialCoordinate(mesh)
    wind = as_vector([1, 0.5 - x1])
    return ocp.Problem(
        state=y,
        control=u,
        pde=(Constant(diffusion) * inner(grad(y), grad(v)) + (dot(wind, grad(y)) - u) * v) * dx,
        cost=0.5 * (y - 4 * x1 * x2 * (1 - x2)) ** 2 * dx + 0.5 * Constant(alpha) * u**2 * dx,
        bcs=DirichletBC(V, 0, 1),
        constraints=[ocp.Bounds(u, 0.0, 1.0), ocp.IntegralBounds(u * dx, upper=0.4)],
    )
