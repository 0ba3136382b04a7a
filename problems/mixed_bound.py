"""Mixed constraints: a bound on y + εw, and a bound on the length of a vector control.

A source w and a flux q heat a plate. The first constraint is the Lavrentiev regularisation of the
state bound y ≤ 0.4; unlike that one's, its multiplier is a function.
"""

from firedrake import *

import ocp


def mesh(n):
    return UnitSquareMesh(n, n)


def problem(mesh, alpha=1e-3, epsilon=1e-3):
    V, Q = FunctionSpace(mesh, "CG", 1), VectorFunctionSpace(mesh, "DG", 0)
    y, v = Function(V, name="y"), TestFunction(V)
    w, q = Function(V, name="w"), Function(Q, name="q")
    x1, x2 = SpatialCoordinate(mesh)
    dl, alpha = ocp.lumped(dx), Constant(alpha)
    target = sin(2 * pi * x1) * sin(pi * x2)
    return ocp.Problem(
        state=y,
        control=[w, q],
        pde=inner(grad(y) - q, grad(v)) * dx - w * v * dl,
        cost=0.5 * ((y - target) ** 2 + alpha * w**2) * dl + 5 * alpha * inner(q, q) * dx,
        bcs=DirichletBC(V, 0, "on_boundary"),
        constraints=[ocp.Bounds(y + Constant(epsilon) * w, upper=0.4), ocp.NormBound(q, 1.0)],
    )
