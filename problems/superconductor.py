"""A simplified Ginzburg–Landau equation with bounds on control and state.

The first distributed control problem of H. Mittelmann's collection.
"""

from firedrake import *

import ocp


def mesh(n):
    return UnitSquareMesh(n, n)


def problem(mesh, alpha=1e-3):
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V, name="y"), Function(V, name="u"), TestFunction(V)
    x1, x2 = SpatialCoordinate(mesh)
    dl, alpha = ocp.lumped(dx), Constant(alpha)
    target = 1 + 2 * (x1 * (x1 - 1) + x2 * (x2 - 1))
    return ocp.Problem(
        state=y,
        control=u,
        pde=inner(grad(y), grad(v)) * dx + (y**3 - y - u) * v * dl,
        cost=0.5 * (y - target) ** 2 * dl + 0.5 * alpha * u**2 * dl,
        bcs=DirichletBC(V, 0, "on_boundary"),
        constraints=[ocp.Bounds(u, 1.5, 4.5), ocp.Bounds(y, upper=0.185)],
    )
