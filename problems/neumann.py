"""Neumann boundary control with an upper bound.

Of the class (44) in M. Hintermüller, Semismooth Newton Methods and Applications.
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
    target = sin(5 * x1) + cos(4 * x2)
    return ocp.Problem(
        state=y,
        control=u,
        pde=inner(grad(y), grad(v)) * dx + y * v * dl - u * v * ocp.lumped(ds),
        cost=0.5 * (y - target) ** 2 * dl + 0.5 * alpha * u**2 * ocp.lumped(ds),
        constraints=[ocp.Bounds(u, upper=0.5)],
    )
