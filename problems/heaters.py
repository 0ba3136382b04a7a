"""Three heaters in a steel platen, in SI units, with a temperature limit for its electronics.

The heaters' powers are chosen to hold a sample evenly at its target temperature. One end of the
platen is water-cooled, and the rest loses heat to the air.
"""

import numpy as np
from firedrake import *

import ocp

CONDUCTIVITY = 45.0  # W/(m K)
WATER, AIR = 288.0, 293.0  # K
FILM_WATER, FILM_AIR = 3000.0, 25.0  # W/(m² K)


def mesh(n=24):
    """The bundled mesh has about 12 cells along the platen."""
    return ocp.read_mesh("part", refine=max(round(np.log2(n / 12)), 0))


def problem(mesh, target=420.0, limit=345.0, max_power=80.0, alpha=1e-5):
    """Temperatures are in K and powers in W; alpha, in K²/W², is the price of power."""
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    T, v = Function(V, name="T").assign(AIR), TestFunction(V)
    powers = [Function(R, name=f"P{k}") for k in (1, 2, 3)]

    def mean(integrand, region):
        part = dx(ocp.tags(mesh)[region], domain=mesh)
        return integrand / Constant(assemble(1 * part)) * part

    heating = sum(mean(P * v, f"heater_{k}") for k, P in enumerate(powers, 1))
    return ocp.Problem(
        state=T,
        control=powers,
        pde=CONDUCTIVITY * inner(grad(T), grad(v)) * dx
        + FILM_WATER * (T - WATER) * v * ds("cooled")
        + FILM_AIR * (T - AIR) * v * ds("air")
        - heating,
        cost=mean(
            (T - Constant(target)) ** 2 + Constant(alpha) * sum(P**2 for P in powers), "sample"
        ),
        constraints=[
            ocp.Bounds(T, upper=limit, where=dx("electronics")),
            *(ocp.Bounds(P, 0.0, max_power) for P in powers),
        ],
    )
