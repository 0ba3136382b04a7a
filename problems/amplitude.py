"""The amplitude u(t) of a heat source of fixed shape, with a smooth known solution.

After an example of DOpElib.
"""

from firedrake import *

import ocp


def mesh(n=16):
    return SquareMesh(n, n, pi)


def shape(mesh):
    x1, x2 = SpatialCoordinate(mesh)
    return sin(x1) * sin(x2)


def exact(mesh, t):
    return {
        "state": (3 - 2 * t - 3 * exp(-2 * t)) / 4 * shape(mesh),
        "control": 1 - t,
        "objective": 1 / 6 + 26 / (3 * pi**2),
    }


def problem(mesh, steps=32, order=1, degree=1):
    V = FunctionSpace(mesh, "CG", degree)
    y, u, v = (
        Function(V, name="y"),
        Function(FunctionSpace(mesh, "R", 0), name="u"),
        TestFunction(V),
    )
    t = Constant(0.0)
    target = exact(mesh, t)["state"] + (12 - 8 * t) / pi**2 * shape(mesh)
    return ocp.Problem(
        state=y,
        control=u,
        pde=(ocp.Dt(y) - u * shape(mesh)) * v * dx + inner(grad(y), grad(v)) * dx,
        cost=0.5 * (y - target) ** 2 * dx + 0.5 * u**2 / pi**2 * dx,  # the area is π²
        bcs=DirichletBC(V, 0, "on_boundary"),
        time=ocp.Time(t, 1.0, steps, order),
    )
