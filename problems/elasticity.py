"""A P2 cantilever held up by a vector force, with a bound on its vertical displacement."""

from firedrake import *

import ocp


def mesh(n=16):
    return RectangleMesh(2 * n, n, 2.0, 1.0)


def problem(mesh, alpha=1.0):
    V, U = VectorFunctionSpace(mesh, "CG", 2), VectorFunctionSpace(mesh, "DG", 0)
    y, u, v = Function(V, name="y"), Function(U, name="u"), TestFunction(V)
    stress = 2 * sym(grad(y)) + div(y) * Identity(2)
    weight = Constant((0.0, -0.01))
    return ocp.Problem(
        state=y,
        control=u,
        pde=inner(stress, grad(v)) * dx - inner(u + weight, v) * dx,
        cost=0.5e-3 * inner(y, y) * dx + 0.5 * Constant(alpha) * inner(u, u) * dx,
        bcs=DirichletBC(V, 0, 1),
        # The displacement's bound holds at the P2 nodes, and not between them.
        constraints=[ocp.Bounds(u, -0.008, 0.008), ocp.Bounds(y.sub(1), lower=-0.05)],
    )
