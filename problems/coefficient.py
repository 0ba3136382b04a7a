"""A diffusion coefficient as the control, with H¹ regularisation."""

from firedrake import *

import ocp


def mesh(n=32):
    return UnitSquareMesh(n, n)


def problem(mesh, alpha=1e-6):
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V, name="y"), Function(V, name="u").assign(1), TestFunction(V)
    x1, x2 = SpatialCoordinate(mesh)
    target = 2 * x1**2 * (1 - x1) * x2 * (1 - x2)
    return ocp.Problem(
        state=y,
        control=u,
        pde=u * inner(grad(y), grad(v)) * dx - v * dx,
        cost=0.5 * (y - target) ** 2 * dx
        + 0.5 * Constant(alpha) * ((u - 1) ** 2 + inner(grad(u), grad(u))) * dx,
        bcs=DirichletBC(V, 0, "on_boundary"),
        constraints=[ocp.Bounds(u, 0.7, 2.0)],
    )
