"""The layout of a limited amount of conductor that keeps a heated plate coolest.

The density is between 0 and 1, and conducts like its p-th power (SIMP); a larger p makes grey
material a poor buy. The plate sees the density only after a Helmholtz filter, which leaves no part
much thinner than its radius on any mesh, and a small price on its edges removes islands.
Run this file to raise p in stages.
"""

from firedrake import *

import ocp


def mesh(n=40):
    return UnitSquareMesh(n, n, quadrilateral=True)


def problem(mesh, p=3.0, fraction=0.35, smoothing=6e-4, radius=0.018):
    """``p`` may be a Constant, to be changed between solves."""
    V = FunctionSpace(mesh, "CG", 1)
    state, a = Function(V * V, name="T, filtered"), Function(V, name="density").assign(fraction)
    (T, density), (v, w) = split(state), TestFunctions(V * V)
    state.sub(1).assign(fraction)
    p = p if isinstance(p, Constant) else Constant(p)
    conductivity = (0.1 + 0.9 * density) ** p  # the offset keeps it positive and smooth at 0
    sink = Constant(100.0) * conditional(abs(SpatialCoordinate(mesh)[1] - 0.5) < 0.125, 1.0, 0.0)
    heat = (conductivity * inner(grad(T), grad(v)) - v) * dx(degree=2) + sink * T * v * ds(1)
    filtering = Constant(radius) ** 2 * inner(grad(density), grad(w)) + (density - a) * w
    return ocp.Problem(
        state=state,
        control=a,
        pde=heat + filtering * dx(degree=2),
        cost=T * dx + Constant(smoothing) * inner(grad(a), grad(a)) * dx(degree=2),
        constraints=[ocp.Bounds(a, 0.0, 1.0), ocp.IntegralBounds(a * dx, upper=fraction)],
    )


def continuation(mesh, powers=(1.0, 2.0, 3.0)):
    """Each solve starts from the design before it."""
    p = Constant(powers[0])
    design = problem(mesh, p)
    for power in powers:
        p.assign(power)
        result = ocp.solve(design)
        PETSc.Sys.Print(f"p = {power}: J = {result.objective:.5f} in {result.iterations} steps")
    return result


if __name__ == "__main__":
    continuation(mesh()).plot("topology.png")
