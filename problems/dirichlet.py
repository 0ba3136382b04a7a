"""Dirichlet boundary control with bounds on control and state.

The first boundary control problem of H. Mittelmann's collection.
"""

from firedrake import *

import ocp


def mesh(n):
    return UnitSquareMesh(n, n)


def problem(mesh, alpha=1e-2):
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V, name="y"), Function(V, name="u"), TestFunction(V)
    x1, x2 = SpatialCoordinate(mesh)
    dl, alpha = ocp.lumped(dx), Constant(alpha)
    target = 3 + 5 * x1 * (x1 - 1) * x2 * (x2 - 1)
    return ocp.Problem(
        state=y,
        control=u,
        pde=inner(grad(y), grad(v)) * dx - 20 * v * dl,
        cost=0.5 * (y - target) ** 2 * dl + 0.5 * alpha * u**2 * ocp.lumped(ds),
        bcs=DirichletBC(V, u, "on_boundary"),
        constraints=[ocp.Bounds(u, 0.0, 10.0), ocp.Bounds(y, upper=3.5)],
    )
