"""A bound on the temperature of a rod, whose multiplier is a measure on the line x = 0."""

from firedrake import *

import ocp


def mesh(n=32):
    return IntervalMesh(n, -1, 1)


def exact(mesh, t):
    (x,) = SpatialCoordinate(mesh)
    strength = 8 * max_value(0, 2 * t - 1) * (1 - t)  # the multiplier is twice this, times δ(x)
    return {
        "state": (1 + t) * (1 - x**2),
        "control": -strength * (1 - abs(x)),
        "objective": 164 / 45,
    }


def problem(mesh, steps=64, order=1):
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V, name="y"), Function(V, name="u"), TestFunction(V)
    t, (x,), dl = Constant(0.0), SpatialCoordinate(mesh), ocp.lumped(dx)
    known = exact(mesh, t)
    source = 1 - x**2 + 2 * (1 + t) - known["control"]
    target = known["state"] + conditional(t > 0.5, 24 - 32 * t, 0) * (1 - abs(x))
    return ocp.Problem(
        state=y,
        control=u,
        pde=(ocp.Dt(y) - source - u) * v * dl + y.dx(0) * v.dx(0) * dx,
        cost=0.5 * ((y - target) ** 2 + u**2) * dl,
        bcs=DirichletBC(V, 0, "on_boundary"),
        constraints=[ocp.Bounds(y, upper=known["state"] + x**2 + max_value(0, 1 - 2 * t))],
        time=ocp.Time(t, 1.0, steps, order),
        initial=known["state"],
    )
