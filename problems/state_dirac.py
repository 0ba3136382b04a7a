"""A state bound on the unit disc whose multiplier is a Dirac measure at the origin.

Test problem I of F. Kruse, Interior Point Methods for Optimal Control Problems with
Pointwise State Constraints. For alpha = 1e-2 the optimal cost is 6.25/π.
"""

import numpy as np
from firedrake import *

import ocp


def mesh(n):
    """About n cells along a radius."""
    return UnitDiskMesh(max(round(np.log2(n)), 0))


def snap(points):
    """Move the boundary points of a refined mesh onto the circle."""
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def radius(mesh):
    x = SpatialCoordinate(mesh)
    return sqrt(dot(x, x) + 1e-60)


def exact(mesh, alpha=1e-2):
    r = radius(mesh)
    return {
        "state": (1 + r**2 * (ln(r) - 1)) / (8 * pi * alpha),
        "control": -ln(r) / (2 * pi * alpha),
        "objective": 1 / (16 * pi * alpha),
    }


def problem(mesh, alpha=1e-2):
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V, name="y"), Function(V, name="u"), TestFunction(V)
    dl, alpha = ocp.lumped(dx), Constant(alpha)
    target = exact(mesh, alpha)["state"]
    return ocp.Problem(
        state=y,
        control=u,
        pde=inner(grad(y), grad(v)) * dx - u * v * dl,
        cost=0.5 * (y - target) ** 2 * dl + 0.5 * alpha * u**2 * dl,
        bcs=DirichletBC(V, 0, "on_boundary"),
        constraints=[ocp.Bounds(y, lower=(1 - 2 * radius(mesh)) / (8 * pi * alpha))],
    )
