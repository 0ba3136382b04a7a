"""An L1 cost that makes the control vanish on a part of the domain.

Example 1 of G. Stadler's paper on elliptic control with an L1 control cost.
"""

from firedrake import *

import ocp


def mesh(n):
    return UnitSquareMesh(n, n)


def problem(mesh, alpha=1e-4, beta=1e-3):
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V, name="y"), Function(V, name="u"), TestFunction(V)
    x1, x2 = SpatialCoordinate(mesh)
    dl, alpha = ocp.lumped(dx), Constant(alpha)
    target = exp(2 * x1) * sin(2 * pi * x1) * sin(2 * pi * x2) / 6
    return ocp.Problem(
        state=y,
        control=u,
        pde=inner(grad(y), grad(v)) * dx - u * v * dl,
        cost=0.5 * (y - target) ** 2 * dl + 0.5 * alpha * u**2 * dl + ocp.L1(u, beta),
        bcs=DirichletBC(V, 0, "on_boundary"),
        constraints=[ocp.Bounds(u, -30.0, 30.0)],
    )
