"""The layout of a limited amount of conductor that keeps a heated plate coolest.

The density a is between 0 and 1, and conducts like a^p (SIMP). For p = 1 the problem is convex;
a larger p makes grey material a poor buy. Run this file to raise p in stages.
"""

from firedrake import *

import ocp


def mesh(n=32):
    return UnitSquareMesh(n, n)


def problem(mesh, p=3.0, fraction=0.35, smoothing=2e-4):
    """``p`` may be a Constant, to be changed between solves."""
    V = FunctionSpace(mesh, "CG", 1)
    T, a, v = Function(V, name="T"), Function(V, name="density").assign(fraction), TestFunction(V)
    p = p if isinstance(p, Constant) else Constant(p)
    conductivity = (0.1 + 0.9 * a) ** p  # the offset keeps it positive and smooth at a = 0
    sink = Constant(100.0) * conditional(abs(SpatialCoordinate(mesh)[1] - 0.5) < 0.125, 1.0, 0.0)
    return ocp.Problem(
        state=T,
        control=a,
        pde=(conductivity * inner(grad(T), grad(v)) - v) * dx(degree=2) + sink * T * v * ds(1),
        cost=T * dx + Constant(smoothing) * inner(grad(a), grad(a)) * dx,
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
