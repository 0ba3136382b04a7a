"""A bound on the state's gradient in each cell, with control bounds.

Problem 5.2 of M. Hintermüller, Semismooth Newton Methods and Applications.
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
    target = sin(2 * pi * x1) * exp(2 * x2) / 6
    lower = conditional(x1 > 0.5 + 1e-12, -0.5 - abs(x1 - 0.5) - abs(x2 - 0.5), 0)
    return ocp.Problem(
        state=y,
        control=u,
        pde=inner(grad(y), grad(v)) * dx - u * v * dl,
        cost=0.5 * (y - target) ** 2 * dl + 0.5 * alpha * u**2 * dl,
        bcs=DirichletBC(V, 0, "on_boundary"),
        constraints=[
            ocp.Bounds(u, lower, 0.1 + abs(cos(2 * pi * x1))),
            ocp.NormBound(grad(y), 0.1),
        ],
    )
