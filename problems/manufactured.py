"""A problem with a known solution and two-sided bounds, for convergence rates."""

from firedrake import *

import ocp


def mesh(n):
    return UnitSquareMesh(n, n)


def exact(mesh, alpha=1e-2):
    """State and adjoint are chosen; the control is the projection of p/α."""
    x1, x2 = SpatialCoordinate(mesh)
    wave = sin(2 * pi * x1) * sin(pi * x2)
    return {
        "state": sin(pi * x1) * sin(pi * x2) + x1,
        "control": min_value(max_value(wave, -0.4), 0.6),
        "adjoint": alpha * wave,
    }


def problem(mesh, alpha=1e-2, degree=1):
    """The control is P1, or DG0 for degree=0. All integrals use plain dx."""
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "CG" if degree else "DG", degree)
    y, u, v = Function(V, name="y"), Function(U, name="u"), TestFunction(V)
    alpha = Constant(alpha)
    known = exact(mesh, alpha)
    source = -div(grad(known["state"])) - known["control"]
    target = known["state"] - div(grad(known["adjoint"]))
    return ocp.Problem(
        state=y,
        control=u,
        pde=inner(grad(y), grad(v)) * dx - u * v * dx - source * v * dx(degree=6),
        cost=0.5 * (y - target) ** 2 * dx(degree=6) + 0.5 * alpha * u**2 * dx,
        bcs=DirichletBC(V, known["state"], "on_boundary"),
        constraints=[ocp.Bounds(u, -0.4, 0.6)],
    )
