"""A rod heated at one end, where it also radiates: a nonlinear boundary control u(t).

Goldberg and Tröltzsch's example, which is problem 5.1 of H. Mittelmann's parabolic ones.
"""

from firedrake import *

import ocp

LOW, HIGH = exp(1 / 3), exp(2 / 3)


def mesh(n=32):
    return IntervalMesh(n, pi / 4)


def exact(mesh, t):
    return {
        "state": exp(-t) * cos(SpatialCoordinate(mesh)[0]),
        "control": max_value(0, min_value(1, (exp(t) - LOW) / (HIGH - LOW))),
        "objective": 2.7197987962,
    }


def problem(mesh, steps=64, order=1):
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = (
        Function(V, name="y"),
        Function(FunctionSpace(mesh, "R", 0), name="u"),
        TestFunction(V),
    )
    t, (x,) = Constant(0.0), SpatialCoordinate(mesh)
    supply = exp(-4 * t) / 4 - exact(mesh, t)["control"] + u
    price = (HIGH - LOW) / sqrt(2) * u**2 / 2 + LOW / sqrt(2) * u
    return ocp.Problem(
        state=y,
        control=u,
        pde=(ocp.Dt(y) * v + y.dx(0) * v.dx(0)) * dx + (y + y**4 - supply) * v * ds(2),
        cost=(price - exp(-2 * t) * y) * ds(2),
        final_cost=0.5 * (y - (exp(1) + exp(-1)) * cos(x)) ** 2 * dx,
        constraints=[ocp.Bounds(u, 0, 1)],
        time=ocp.Time(t, 1.0, steps, order),
        initial=cos(x),
    )
