"""The obstacle of least drag in Stokes flow, with its area and its centre fixed.

Its ends become wedges; see O. Pironneau, On optimum profiles in Stokes flow (1973).
"""

import numpy as np
from firedrake import *

import ocp


def mesh(n=20):
    """The bundled mesh has 10 cells along the channel."""
    return ocp.read_mesh("obstacle", refine=max(round(np.log2(n / 10)), 0))


def problem(mesh, quality=None):
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    state = Function(W, name="flow")
    (y, p), (v, q) = split(state), TestFunctions(W)
    x1, x2 = SpatialCoordinate(mesh)
    moments = [1 * dx(mesh), x1 * dx, x2 * dx]
    return ocp.Problem(
        state=state,
        control=ocp.Shape(mesh, fixed=("inlet", "walls", "outlet"), quality=quality),
        pde=(inner(grad(y), grad(v)) - p * div(v) - q * div(y)) * dx(degree=2),
        cost=inner(grad(y), grad(y)) * dx,  # the dissipation, which is the drag times the speed
        bcs=[
            DirichletBC(W.sub(0), Constant((1.0, 0.0)), ("inlet", "walls")),
            DirichletBC(W.sub(0), 0, "obstacle"),
        ],
        constraints=[ocp.IntegralBounds(form, *[assemble(form)] * 2) for form in moments],
    )
