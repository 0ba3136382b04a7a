"""Control in one part of an L-shaped domain, observation in another, by Gmsh names."""

import numpy as np
from firedrake import *

import ocp


def mesh(n=32):
    """The bundled mesh has about 8 cells along a side of length one."""
    return ocp.read_mesh("lshape", refine=max(round(np.log2(n / 8)), 0))


def problem(mesh, alpha=1e-4):
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    y, u, v = Function(V, name="y"), Function(U, name="u"), TestFunction(V)
    return ocp.Problem(
        state=y,
        control=u,
        pde=inner(grad(y), grad(v)) * dx - u * v * dx("east"),
        cost=0.5 * (y - 1) ** 2 * dx("corner") + 0.5 * Constant(alpha) * u**2 * dx("east"),
        bcs=DirichletBC(V, 0, "notch"),
        constraints=[ocp.Bounds(u, 0.0, 10.0)],
    )
