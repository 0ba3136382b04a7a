"""The equation −Δy − eʸ = u, which has no solution for some controls and several for others."""

from firedrake import *

import ocp


def mesh(n):
    return UnitSquareMesh(n, n)


def problem(mesh, alpha=1e-4, height=3.0):
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V, name="y"), Function(V, name="u"), TestFunction(V)
    x1, x2 = SpatialCoordinate(mesh)
    dl = ocp.lumped(dx)
    target = Constant(height) * sin(pi * x1) * sin(pi * x2)
    return ocp.Problem(
        state=y,
        control=u,
        pde=inner(grad(y), grad(v)) * dx - (exp(y) + u) * v * dl,
        cost=0.5 * (y - target) ** 2 * dl + 0.5 * Constant(alpha) * u**2 * dl,
        bcs=DirichletBC(V, 0, "on_boundary"),
        constraints=[ocp.Bounds(u, upper=30.0)],
    )
