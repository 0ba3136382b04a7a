"""A rod that must stay above a moving profile, with the temperatures of its ends as controls.

Betts and Campbell's example. On 20 cells the optimal cost tends to 0.46816 as the steps shrink.
"""

from firedrake import *

import ocp


def mesh(n=20):
    return IntervalMesh(n, pi)


def problem(mesh, steps=100, order=1):
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    y, v = Function(V, name="y"), TestFunction(V)
    left, right = Function(R, name="left"), Function(R, name="right")
    t, (x,), dl = Constant(0.0), SpatialCoordinate(mesh), ocp.lumped(dx)
    return ocp.Problem(
        state=y,
        control=[left, right],
        pde=ocp.Dt(y) * v * dl + y.dx(0) * v.dx(0) * dx,
        cost=y**2 * dl + 1e-3 * (left**2 * ds(1) + right**2 * ds(2)),
        bcs=[DirichletBC(V, left, 1), DirichletBC(V, right, 2)],
        constraints=[ocp.Bounds(y, lower=sin(x) * sin(pi * t / 5) - 0.7)],
        time=ocp.Time(t, 5.0, steps, order),
    )
