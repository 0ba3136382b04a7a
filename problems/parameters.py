"""Three scalar amplitudes, fitted to observations at points."""

from firedrake import *

import ocp


def mesh(n):
    return UnitSquareMesh(n, n)


def problem(mesh, alpha=1e-6):
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    y, v, x = Function(V, name="y"), TestFunction(V), SpatialCoordinate(mesh)
    amplitudes = [Function(R, name=f"a{k}") for k in (1, 2, 3)]
    source = sum(a * x[0] ** k * x[1] for k, a in enumerate(amplitudes))

    points = VertexOnlyMesh(mesh, [(0.2, 0.3), (0.4, 0.8), (0.55, 0.45), (0.8, 0.7), (0.9, 0.2)])
    P = FunctionSpace(points, "DG", 0)
    measured = Function(P).interpolate(SpatialCoordinate(points)[0] ** 2)
    misfit = 0.5 * (interpolate(y, P) - measured) ** 2 * dx(points)
    return ocp.Problem(
        state=y,
        control=amplitudes,
        pde=inner(grad(y), grad(v)) * dx - source * v * dx,
        cost=misfit + 0.5 * Constant(alpha) * sum(a**2 for a in amplitudes) * dx(mesh),
        bcs=DirichletBC(V, 0, "on_boundary"),
        constraints=[ocp.Bounds(a, -5.0, 40.0) for a in amplitudes],
    )
