"""The platen of heaters warmed along a schedule, in SI units, under its temperature limit.

The three powers are functions of time. The sample should rise steadily to its target temperature
in the first half of the time, and then stay there.
"""

import numpy as np
from firedrake import *

import ocp

CONDUCTIVITY, CAPACITY = 45.0, 3.8e6  # W/(m K), J/(m³ K)
WATER, AIR = 288.0, 293.0  # K
FILM_WATER, FILM_AIR = 3000.0, 25.0  # W/(m² K)


def mesh(n=12):
    """The bundled mesh has about 12 cells along the platen."""
    return ocp.read_mesh("part", refine=max(round(np.log2(n / 12)), 0))


def problem(
    mesh, steps=20, order=1, end=1200.0, target=420.0, limit=345.0, max_power=80.0, alpha=1e-3
):
    """Times are in s, temperatures in K and powers in W; alpha, in K²/W², is the price of power."""
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    T, v, t = Function(V, name="T"), TestFunction(V), Constant(0.0)
    powers = [Function(R, name=f"P{k}") for k in (1, 2, 3)]
    schedule = AIR + Constant(target - AIR) * min_value(t / Constant(end / 2), 1)

    def mean(integrand, region):
        part = dx(ocp.tags(mesh)[region], domain=mesh)
        return integrand / Constant(assemble(1 * part)) * part

    return ocp.Problem(
        state=T,
        control=powers,
        pde=CAPACITY * ocp.Dt(T) * v * dx
        + CONDUCTIVITY * inner(grad(T), grad(v)) * dx
        + FILM_WATER * (T - WATER) * v * ds("cooled")
        + FILM_AIR * (T - AIR) * v * ds("air")
        - sum(mean(P * v, f"heater_{k}") for k, P in enumerate(powers, 1)),
        cost=mean((T - schedule) ** 2 + Constant(alpha) * sum(P**2 for P in powers), "sample"),
        constraints=[
            ocp.Bounds(T, upper=limit, where=dx("electronics")),
            *(ocp.Bounds(P, 0.0, max_power) for P in powers),
        ],
        time=ocp.Time(t, end, steps, order),
        initial=AIR,
    )
