"""Three material parameters in SI units, fitted to a temperature field from wide bounds.

A heated plate conducts better when hot, k(T) = k₀ exp(β T), and loses heat through its faces with
the coefficient h. Temperatures are in K above the surroundings.
"""

from firedrake import *

import ocp

TRUTH = 15.0, 4e-3, 40.0  # k₀ in W/(m K), β in 1/K, and h in W/(m² K)
SIDE, THICKNESS = 0.1, 2e-3  # m
POSTERIOR = True  # the cost is minus the log of one, so `ocp solve` prints error bars


def mesh(n=24):
    return SquareMesh(n, n, SIDE)


def problem(mesh, noise=0.5, pixels=768):
    """The error bars are those for a camera with so many ``pixels``, each off by ``noise`` K."""
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    T, v, x = Function(V, name="T"), TestFunction(V), SpatialCoordinate(mesh) / SIDE
    k0, beta, h = parameters = [Function(R, name=name) for name in ("k0", "beta", "h")]
    heating = 5e4 * exp(-40 * ((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2))  # W/m²
    conduction = THICKNESS * k0 * exp(beta * T) * inner(grad(T), grad(v))
    pde = (conduction + (2 * h * T - heating) * v) * dx(degree=2)
    clamp = DirichletBC(V, 0, 1)

    # A synthetic image from a thermal camera, without its noise.
    for parameter, value in zip(parameters, TRUTH, strict=True):
        parameter.assign(value)
    solve(pde == 0, T, clamp)
    image = T.copy(deepcopy=True)
    T.assign(0), k0.assign(200.0), beta.assign(0.0), h.assign(5.0)

    return ocp.Problem(
        state=T,
        control=parameters,
        pde=pde,
        cost=Constant(0.5 * pixels / (noise * SIDE) ** 2) * (T - image) ** 2 * dx,
        bcs=clamp,
        constraints=[
            ocp.Bounds(k0, 0.1, 1e3),
            ocp.Bounds(beta, -1e-3, 0.05),
            ocp.Bounds(h, 0, 1e4),
        ],
    )
