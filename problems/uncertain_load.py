"""The cooling of a plate whose hot spot may lie in several places.

One pattern of cooling must keep the temperature below its limit in every case, at the least
expected cost.
"""

import numpy as np
from firedrake import *

import ocp


def mesh(n=32):
    return UnitSquareMesh(n, n)


def problem(mesh, samples=8, limit=0.5, alpha=1e-2):
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V, name="temperature"), Function(V, name="cooling"), TestFunction(V)
    spot, dl = Constant([0.5, 0.5]), ocp.lumped(dx)
    offset = SpatialCoordinate(mesh) - spot
    heating = 60 * exp(-40 * inner(offset, offset))
    return ocp.Problem(
        state=y,
        control=u,
        pde=inner(grad(y), grad(v)) * dx + (u - heating) * v * dl,
        cost=(y**2 + Constant(alpha) * u**2) * dl,
        bcs=DirichletBC(V, 0, "on_boundary"),
        constraints=[ocp.Bounds(y, upper=limit), ocp.Bounds(u, lower=0)],
        cases=ocp.Cases({spot: np.random.default_rng(1).uniform(0.25, 0.75, (samples, 2))}),
    )
