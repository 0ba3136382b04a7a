"""A lower bound on the state that is active on a whole region.

Test problem II of F. Kruse, Interior Point Methods for Optimal Control Problems with
Pointwise State Constraints.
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
    target = -(sin(2 * pi * x1) + x2) / 2
    return ocp.Problem(
        state=y,
        control=u,
        pde=inner(grad(y), grad(v)) * dx + (y - u) * v * dl,
        cost=0.5 * (y - target) ** 2 * dl + 0.5 * alpha * u**2 * dl,
        bcs=DirichletBC(V, 0, "on_boundary"),
        constraints=[ocp.Bounds(y, lower=-0.01)],
    )
