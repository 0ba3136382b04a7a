"""One problem for each class in classes.py, on the unit square or cube, as a user writes it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import firedrake as fd
import numpy as np
from firedrake import cos, ds, dx, grad, inner, pi, sin

import ocp

ALPHA = 1e-4
COARSEST = {2: 8, 3: 2}  # at least this many cells along an edge of a hierarchy's first mesh


def unit_mesh(dimension, n, hierarchy=True):
    levels = 0
    while hierarchy and n % 2 == 0 and n // 2 >= COARSEST[dimension]:
        n, levels = n // 2, levels + 1
    mesh = fd.UnitSquareMesh(n, n) if dimension == 2 else fd.UnitCubeMesh(n, n, n)
    return fd.MeshHierarchy(mesh, levels)[-1] if levels else mesh


def fields(mesh, degree=1):
    """State, control, test function and the target: a hill beside a valley, about 1.5 high."""
    V, (first, *others) = fd.FunctionSpace(mesh, "CG", degree), fd.SpatialCoordinate(mesh)
    target = sin(6 * first) * (1 + others[0])
    for coordinate in others:
        target *= sin(pi * coordinate)
    y, u = fd.Function(V, name="y"), fd.Function(V, name="u")
    return y, u, fd.TestFunction(V), fd.Function(V).interpolate(target)


def waves(x):
    """A second target, which does not vanish on the boundary. It makes large active sets."""
    return (sin(5 * x[0]) + cos(4 * x[1])) * (cos(x[2]) if len(x) > 2 else 1)


def source(constraints, degree=1, alpha=ALPHA, h1=False, shape=None):
    """The control is the source of Poisson's equation."""

    def problem(mesh):
        y, u, v, target = fields(mesh, degree)
        if shape:
            target.interpolate(shape(fd.SpatialCoordinate(mesh)))
        cost = 0.5 * (y - target) ** 2 * dx
        if alpha:
            cost += 0.5 * fd.Constant(alpha) * (u**2 + inner(grad(u), grad(u)) if h1 else u**2) * dx
        pde = inner(grad(y), grad(v)) * dx - u * v * dx
        bcs = fd.DirichletBC(y.function_space(), 0, "on_boundary")
        return ocp.Problem(y, u, pde, cost, bcs, constraints(y, u))

    return problem


def coefficient(mesh, shape=None, bounds=(0.5, 1.5)):
    """The control is the conductivity. The target is a lopsided hill."""
    y, u, v, target = fields(mesh)
    x = fd.SpatialCoordinate(mesh)
    hill = 0.8 + 0.4 * shape(x) if shape else 0.4 + 0.8 * x[0]
    for coordinate in x:
        hill *= sin(pi * coordinate)
    target.interpolate(hill), u.assign(1)
    pde = u * inner(grad(y), grad(v)) * dx - 10 * v * dx
    size = (u - 1) ** 2 + inner(grad(u), grad(u))
    cost = 0.5 * (y - target) ** 2 * dx + 0.5 * fd.Constant(ALPHA) * size * dx
    bcs = fd.DirichletBC(y.function_space(), 0, "on_boundary")
    return ocp.Problem(y, u, pde, cost, bcs, ocp.Bounds(u, *bounds))


def boundary(source, height, upper, shape=None):
    """The control is the boundary value. The bound cuts off the hill that ``source`` makes."""

    def problem(mesh):
        y, u, v, target = fields(mesh)
        if shape:
            target.interpolate(shape(fd.SpatialCoordinate(mesh)))
        pde = inner(grad(y), grad(v)) * dx - fd.Constant(source) * v * dx
        cost = 0.5 * (y - 1 - fd.Constant(height) * target) ** 2 * dx
        cost += 0.5 * fd.Constant(ALPHA) * u**2 * ds
        bcs = fd.DirichletBC(y.function_space(), u, "on_boundary")
        return ocp.Problem(
            y, u, pde, cost, bcs, [ocp.Bounds(u, 0, 1.2), ocp.Bounds(y, upper=upper)]
        )

    return problem


@dataclass(frozen=True)
class Case:
    title: str
    problem: Callable
    dimension: int
    n: int
    budget: float  # the most forward solves that it should cost
    peer: str | None = None
    hierarchy: bool = True
    equation: str = "poisson"  # cases that share this and their mesh share a forward solve

    def mesh(self, n):
        return unit_mesh(self.dimension, n, self.hierarchy)


gradient = source(lambda y, u: ocp.NormBound(grad(y), 4.0))
state = source(lambda y, u: ocp.Bounds(y, -0.6, 0.6))
both = source(lambda y, u: [ocp.Bounds(u, -30, 30), ocp.Bounds(y, -0.5, 0.5)])
smooth = source(lambda y, u: [], h1=True)
quadratic = source(lambda y, u: ocp.Bounds(u, -40, 40), degree=2)
bang_bang = source(lambda y, u: ocp.Bounds(u, -5, 5), alpha=0)
dirichlet = boundary(15, 0.3, 1.4)

CASES = {
    "gradient": Case("Gradient bound", gradient, 2, 256, 30, "clarabel"),
    "gradient3d": Case("Gradient bound", gradient, 3, 16, 60, "clarabel"),
    "coefficient": Case(
        "Coefficient control, H¹ cost, bounds", coefficient, 2, 256, 20, "lbfgsb", True, "own"
    ),
    "h1": Case("Source control, H¹ cost", smooth, 2, 512, 6, "lbfgsb"),
    "p2": Case("P2 state and control, control bounds", quadratic, 2, 256, 6, equation="P2"),
    "flat": Case("Two-sided state bounds, no hierarchy", state, 2, 512, 12, hierarchy=False),
    "both3d": Case("State and control bounds", both, 3, 32, 10),
    "dirichlet": Case("Dirichlet control, both bounds", dirichlet, 2, 512, 8),
    "bang": Case("α = 0, bang-bang", bang_bang, 2, 512, 8),
    "both": Case("State and control bounds", both, 2, 512, 7),
    "state": Case("Two-sided state bounds", state, 2, 512, 6),
}
TABLE = list(CASES)
CASES["coefficient3d"] = replace(CASES["coefficient"], dimension=3, n=48, peer=None)

# The same classes with other data.
steep = source(lambda y, u: ocp.NormBound(grad(y), 2.0), shape=waves)
smooth_bounded = source(lambda y, u: ocp.Bounds(u, -20, 10), h1=True, shape=waves)
clashing = source(lambda y, u: [ocp.Bounds(u, -20, 10), ocp.Bounds(y, -0.3, 0.25)], shape=waves)
OTHERS = {
    "gradient": steep,
    "gradient3d": steep,
    "h1": smooth_bounded,
    "both3d": clashing,
    "dirichlet": boundary(10, 1, 1.35),  # the state touches its bound beside the boundary
    "bang": source(lambda y, u: ocp.Bounds(u, -20, 10), alpha=0, shape=waves),
    "both": clashing,
}
for name, other in OTHERS.items():
    CASES[f"{name}-other"] = replace(CASES[name], problem=other, peer=None)


SEEDS = range(5)


def drawn(name, seed):
    """The case ``name`` with a random target and random bounds, from the ranges of both sets above.

    The target is two waves, of heights up to 1 and with up to one period across the domain.
    """
    random = np.random.default_rng([seed, *name.encode()])
    heights, phases = random.uniform(0.5, 1, 2), random.uniform(0, 2 * pi, 2)
    numbers = random.uniform(-2 * pi, 2 * pi, (2, 3))

    def shape(x):
        angles = [
            sum(fd.Constant(k) * xi for k, xi in zip(own, x, strict=False)) for own in numbers
        ]
        terms = zip(map(fd.Constant, heights), angles, map(fd.Constant, phases), strict=True)
        return sum(height * sin(angle + phase) for height, angle, phase in terms)

    def interval(least, most):
        return -random.uniform(least, most), random.uniform(least, most)

    controls, states, slope = interval(10, 30), interval(0.25, 0.6), random.uniform(2, 4)
    conductivities = 1 + np.array(interval(0.3, 0.6))
    hill = random.uniform(10, 15), random.uniform(0.3, 1), random.uniform(1.35, 1.4)
    sources = partial(source, shape=shape)
    bounded = partial(sources, lambda y, u: ocp.Bounds(u, *controls))
    problems = {
        "gradient": sources(lambda y, u: ocp.NormBound(grad(y), slope)),
        "coefficient": partial(coefficient, shape=shape, bounds=conductivities),
        "h1": bounded(h1=True),
        "p2": bounded(degree=2),
        "bang": bounded(alpha=0),
        "dirichlet": boundary(*hill, shape),
        "both": sources(lambda y, u: [ocp.Bounds(u, *controls), ocp.Bounds(y, *states)]),
        "state": sources(lambda y, u: ocp.Bounds(y, *states)),
    }
    kind = "state" if name == "flat" else name.removesuffix("3d")
    return replace(CASES[name], problem=problems[kind], peer=None)


for name in TABLE:
    CASES |= {f"{name}-{seed}": drawn(name, seed) for seed in SEEDS}
