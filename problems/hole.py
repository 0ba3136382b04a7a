"""The hole that makes a stretched plate lightest, with a pointwise limit on the von Mises stress.

A quarter of the plate is meshed. It is pulled harder along x₁, so the hole becomes an oval
with the same stress all round. Linear elements would profit from a jagged rim.
"""

import numpy as np
from firedrake import *

import ocp


def mesh(n=8):
    """The bundled mesh has 8 cells along a side."""
    return ocp.read_mesh("plate", refine=max(round(np.log2(n / 8)), 0))


def problem(mesh, pull=100e6, across=60e6, limit=190e6, young=210e9, poisson=0.3):
    """Stresses are in Pa, and the plate is in plane stress."""
    V = VectorFunctionSpace(mesh, "CG", 2)
    y, v = Function(V, name="displacement"), TestFunction(V)
    strain, nu = sym(grad(y)), Constant(poisson)
    s = Constant(young) / (1 - nu**2) * ((1 - nu) * strain + nu * tr(strain) * Identity(2))
    # The length of this vector is the von Mises stress.
    mises = as_vector([s[0, 0] + s[1, 1], 3**0.5 * (s[0, 0] - s[1, 1]), 12**0.5 * s[0, 1]]) / 2
    load = Constant(pull) * v[0] * ds("right") + Constant(across) * v[1] * ds("top")
    return ocp.Problem(
        state=y,
        control=ocp.Shape(mesh, fixed=("right", "top"), sliding=("left", "bottom")),
        pde=inner(s, grad(v)) * dx(degree=2) - load,
        cost=1 * dx(mesh),
        bcs=[DirichletBC(V.sub(0), 0, "left"), DirichletBC(V.sub(1), 0, "bottom")],
        constraints=[ocp.NormBound(mises, Constant(limit))],
    )
