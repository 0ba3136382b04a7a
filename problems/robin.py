"""Two controls with their own bounds, a Robin datum and a source, observed on the boundary."""

from firedrake import *

import ocp


def mesh(n):
    return UnitSquareMesh(n, n)


def problem(mesh, alpha=1e-3):
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    y, v = Function(V, name="y"), TestFunction(V)
    ambient, source = Function(V, name="ambient"), Function(U, name="source")
    _, x2 = SpatialCoordinate(mesh)
    alpha = Constant(alpha)
    return ocp.Problem(
        state=y,
        control=[ambient, source],
        pde=inner(grad(y), grad(v)) * dx + 5 * (y - ambient) * v * ds(1) - source * v * dx,
        cost=0.5 * (y - 4 * x2**2) ** 2 * ds(2)
        + 0.5 * alpha * (ambient**2 * ds(1) + source**2 * dx),
        constraints=[ocp.Bounds(ambient, 0.0, 2.0), ocp.Bounds(source, -10.0, 10.0)],
    )
