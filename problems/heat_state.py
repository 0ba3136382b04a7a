"""The heat equation with a bounded temperature, following a target that rises and falls."""

from firedrake import *

import ocp


def mesh(n=32):
    return UnitSquareMesh(n, n)


def problem(mesh, steps=32, order=1, alpha=1e-4):
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V, name="y"), Function(V, name="u"), TestFunction(V)
    x1, x2 = SpatialCoordinate(mesh)
    t, dl = Constant(0.0), ocp.lumped(dx)
    shape = Function(V).interpolate(sin(5 * x1) + cos(4 * x2))
    return ocp.Problem(
        state=y,
        control=u,
        pde=ocp.Dt(y) * v * dl + inner(grad(y), grad(v)) * dx - u * v * dl,
        cost=0.5 * (y - sin(pi * t) * shape) ** 2 * dl + 0.5 * Constant(alpha) * u**2 * dl,
        bcs=DirichletBC(V, 0, "on_boundary"),
        constraints=[ocp.Bounds(y, -0.3, 0.25)],
        time=ocp.Time(t, end=1.0, steps=steps, order=order),
    )
