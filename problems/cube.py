"""Bounds on control and state in the unit cube."""

from firedrake import *

import ocp


def mesh(n=16):
    return UnitCubeMesh(n, n, n)


def problem(mesh, alpha=1e-3):
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V, name="y"), Function(V, name="u"), TestFunction(V)
    x1, x2, x3 = SpatialCoordinate(mesh)
    dl = ocp.lumped(dx)
    target = sin(2 * pi * x1) * sin(pi * x2) * (1 + x3)
    return ocp.Problem(
        state=y,
        control=u,
        pde=inner(grad(y), grad(v)) * dx - u * v * dl,
        cost=0.5 * (y - target) ** 2 * dl + 0.5 * Constant(alpha) * u**2 * dl,
        bcs=DirichletBC(V, 0, "on_boundary"),
        constraints=[ocp.Bounds(u, -10.0, 10.0), ocp.Bounds(y, upper=0.06)],
    )
