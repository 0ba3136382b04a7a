"""A conductivity field, recovered from noisy temperatures at 60 sensors."""

import numpy as np
from firedrake import *

import ocp

POSTERIOR = True  # the cost is minus the log of one, so `ocp solve` shows the uncertainty


def mesh(n=32):
    return UnitSquareMesh(n, n)


def problem(mesh, alpha=None, noise=0.002, sigma=0.5, length=0.5, sensors=60):
    """The control is the conductivity's logarithm. ``noise`` is the sensors' standard deviation.

    Before any measurement, it is thought to vary by ``sigma``, over distances of ``length``.
    With ``alpha``, the prior is α/2 ∫ |∇m|² instead.
    """
    V = FunctionSpace(mesh, "CG", 1)
    y, m, v = Function(V, name="temperature"), Function(V, name="log k"), TestFunction(V)
    x1, x2 = SpatialCoordinate(mesh)
    pde = exp(m) * inner(grad(y), grad(v)) * dx(degree=2) - 10 * v * dx
    walls = DirichletBC(V, 0, "on_boundary")

    # Synthetic measurements, of a plate with a patch that conducts well.
    m.interpolate(1.2 * exp(-25 * ((x1 - 0.3) ** 2 + (x2 - 0.6) ** 2)))
    solve(pde == 0, y, walls)
    rng = np.random.default_rng(0)
    points = VertexOnlyMesh(mesh, rng.uniform(0.05, 0.95, (sensors, 2)))
    listed = Function(FunctionSpace(points.input_ordering, "DG", 0))  # in the order given above
    listed.dat.data[:] = noise * rng.standard_normal(listed.dat.data.size)
    P = FunctionSpace(points, "DG", 0)
    measured = Function(P).interpolate(y)
    measured += Function(P).interpolate(listed)
    y.assign(0), m.assign(0)

    misfit = 0.5 * ((interpolate(y, P) - measured) / Constant(noise)) ** 2 * dx(points)
    if alpha is None:
        prior = ocp.Matern(m, sigma, length)
    else:
        prior = 0.5 * Constant(alpha) * inner(grad(m), grad(m)) * dx(mesh)
    return ocp.Problem(state=y, control=m, pde=pde, cost=misfit + prior, bcs=walls)
