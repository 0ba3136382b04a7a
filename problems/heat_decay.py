"""The heat equation with a bounded source and a known solution, which decays quickly.

After the example of D. Meidner and B. Vexler (2008). The optimal cost is 4.21069.
"""

from firedrake import *

import ocp

END, RATE, LOWER, UPPER = 0.1, -(5**0.5), -70.0, -1.0


def mesh(n=32):
    return UnitSquareMesh(n, n)


def mode(mesh, t):
    x1, x2 = SpatialCoordinate(mesh)
    return exp(RATE * pi**2 * t) * sin(pi * x1) * sin(pi * x2)


def exact(mesh, t):
    unbounded = -(pi**4) * (mode(mesh, t) - mode(mesh, END))
    return {
        "state": -(pi**2) / (2 + RATE) * mode(mesh, t),
        "control": max_value(LOWER, min_value(UPPER, unbounded)),
        "objective": 4.21069,
    }


def problem(mesh, steps=32, order=1):
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V, name="y"), Function(V, name="u"), TestFunction(V)
    t, dl = Constant(0.0), ocp.lumped(dx)
    known = exact(mesh, t)
    source = -(pi**4) * mode(mesh, t) - known["control"]
    return ocp.Problem(
        state=y,
        control=u,
        pde=(ocp.Dt(y) - source - u) * v * dl + inner(grad(y), grad(v)) * dx,
        cost=0.5 * ((y - 2 * pi**2 * mode(mesh, END)) ** 2 + u**2 / pi**4) * dl,
        bcs=DirichletBC(V, 0, "on_boundary"),
        constraints=[ocp.Bounds(u, LOWER, UPPER)],
        time=ocp.Time(t, END, steps, order),
        initial=known["state"],
    )
