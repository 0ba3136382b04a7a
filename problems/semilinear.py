"""A semilinear equation with a lower bound on the state.

Test problem III of F. Kruse, Interior Point Methods for Optimal Control Problems with
Pointwise State Constraints.
"""

from firedrake import *

import ocp


def mesh(n):
    return UnitSquareMesh(n, n)


def problem(mesh, alpha=1e-5):
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V, name="y"), Function(V, name="u"), TestFunction(V)
    x1, x2 = SpatialCoordinate(mesh)
    dl, alpha = ocp.lumped(dx), Constant(alpha)
    target = 3 * sin(4 * pi * x1) * cos(8 * pi * x2) * exp(2 * x1)
    return ocp.Problem(
        state=y,
        control=u,
        pde=inner(grad(y), grad(v)) * dx + (y + y**3 - u) * v * dl,
        cost=0.5 * (y - target) ** 2 * dl + 0.5 * alpha * u**2 * dl,
        bcs=DirichletBC(V, 0, "on_boundary"),
        constraints=[ocp.Bounds(y, lower=-2.0)],
    )
