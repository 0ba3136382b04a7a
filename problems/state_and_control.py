"""Two-sided, variable bounds on both the state and the control.

Problem 5.1 of M. Hintermüller, Semismooth Newton Methods and Applications.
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
    limit = 5e-3 * (1 + abs(0.5 - x1) / 4)
    return ocp.Problem(
        state=y,
        control=u,
        pde=inner(grad(y), grad(v)) * dx - u * v * dl,
        cost=0.5 * (y - target) ** 2 * dl + 0.5 * alpha * u**2 * dl,
        bcs=DirichletBC(V, 0, "on_boundary"),
        constraints=[ocp.Bounds(u, 0.0, 0.1 + abs(cos(2 * pi * x1))), ocp.Bounds(y, -limit, limit)],
    )
