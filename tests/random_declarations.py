"""Problems that combine cases, schemes, functions of integrals, Real fields and other meshes.

Random numbers stand in Constants, so that draws share their kernels.
"""

import random
from functools import cache

import numpy as np
from firedrake import *
from twice import Example, confirmed

import ocp

CHOICES = {
    "scheme": ["stationary", "Euler", "BDF2", "midpoint"],
    "cases": ["one case", "cases"],
    "steps": ["equal", "unequal"],
    "stored": ["Dt(y)", "Dt(y)", "Dt(g(y))"],
    "state": ["P1", "P1", "with Real"],
    "control": ["P1", "Real", "other mesh", "Submesh"],
    "boundary": ["data", "data", "nonlinear"],
    "cost": ["form", "Functional", "Dt(u)", "at"],
    "constraint": ["none", "none", "control", "state", "rate", "Functional", "at"],
    "method": ["default", "default", "InteriorPoint", "sweeps"],
}


def draw(seed):
    rng = random.Random(seed)
    return {name: rng.choice(choices) for name, choices in CHOICES.items()} | {"seed": seed}


@cache
def meshes():
    mesh = UnitIntervalMesh(6)
    right = Function(FunctionSpace(mesh, "DG", 0))
    right.interpolate(conditional(SpatialCoordinate(mesh)[0] > 0.5, 1, 0))
    mesh = RelabeledMesh(mesh, [right], [7])
    return mesh, IntervalMesh(4, -0.1, 1.2), Submesh(mesh, 1, 7)


def control_of(kind):
    """The control, its load on a test function, and its own measure."""
    mesh, other, part = meshes()
    own = {"other mesh": other, "Submesh": part}.get(kind, mesh)
    u = Function(FunctionSpace(own, *(("R", 0) if kind == "Real" else ("CG", 1))), name="u")
    there = Measure("dx", part, intersect_measures=(dx(mesh),)) if own is part else dx(mesh)
    source = interpolate(u, FunctionSpace(mesh, "CG", 1)) if own is other else u
    return u, lambda v: source * v * there, dx(own)


def example_of(scheme, cases, steps, stored, state, control, boundary, cost, seed, **_):
    rng, mesh, timed = np.random.default_rng(seed), meshes()[0], scheme != "stationary"
    V, R, (x,) = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0), SpatialCoordinate(mesh)
    W, (u, acting, own), d = V if state == "P1" else V * R, control_of(control), dx(mesh)
    load, target, alpha = (
        Constant(rng.uniform(*ends)) for ends in [(-1, 1), (0.5, 2), (0.02, 0.2)]
    )
    omega, t, (v, *mu) = Function(R).assign(0.5), Constant(0.5), TestFunctions(W)

    def field(w):
        return w if state == "P1" else w[0]

    def pde(w, t, rate):
        y = field(w)
        form = (y.dx(0) * v.dx(0) + (y - load * x - t) * v) * d - acting(v)
        if mu:
            form += (w[1] * v / 2 + (w[1] - y) * mu[0]) * d
        if timed:
            power = stored != "Dt(y)"
            form += rate(lambda w, t: field(w) + field(w) ** 3 if power else field(w)) * v * d
        return form

    def running(w, t, rates):
        form = (field(w) - target * x) ** 2 * d + alpha * u**2 * own
        form += (omega - 1) ** 2 * d if boundary == "nonlinear" else 0
        return form + (alpha / 10 * rates[0] ** 2 * own if timed and cost == "Dt(u)" else 0)

    value = sin(omega * t) / 2 if boundary == "nonlinear" else t / 4
    example = Example(Function(W, name="y"), [u], pde, running, t=t)
    example.bcs = [DirichletBC(W.sub(0) if mu else W, value, 1)]
    example.controls += [omega] * (boundary == "nonlinear")
    if cost == "Functional":
        example.outer = lambda a, b: (a / (1 + b) - 1) ** 2, lambda w: [field(w) * d, u**2 * own]
    if cases == "cases":
        example.cases = {load: list(rng.uniform(-2, 2, 3))}
        example.weights = list(rng.uniform(0.2, 1, 3))
    if timed:
        lengths = rng.uniform(0.1, 0.4, 3) if steps == "unequal" else [0.25] * 3
        example.times, example.scheme = [0, *np.cumsum(lengths)], scheme
        example.steady, example.unaveraged = example.controls[1:], (1,) * len(mu)
        if cost == "at":
            example.instants = {example.times[2]: (field(example.y) - 1) ** 2 * d}
    return example


def constraints_of(example, kind):
    """A control of zero, or a negative one, meets each of them."""
    u, y = example.controls[0], example.y[0] if example.y.ufl_shape else example.y
    timed, d = example.times is not None, dx(meshes()[0])
    mean = ocp.Functional(lambda total: exp(total), y * d)
    if kind == "control" or (kind == "rate" and not timed):
        return [ocp.Bounds(u, -0.2, 0.6)]
    if kind == "rate":
        return [ocp.Bounds(ocp.Dt(u), -0.3, 0.3)]
    if kind == "at" and timed:
        return [ocp.IntegralBounds(ocp.at(example.times[2], mean), upper=1.3)]
    if kind == "state":
        return [ocp.Bounds(y, upper=0.6)]
    return [] if kind == "none" else [ocp.IntegralBounds(mean, upper=1.3)]


def examine(draw):
    example = example_of(**draw)
    constraints = constraints_of(example, draw["constraint"])
    simple = draw["constraint"] not in ("state", "rate")
    solver = ocp.InteriorPoint() if draw["method"] == "InteriorPoint" and simple else None
    if draw["method"] == "sweeps":
        method = ocp.SemismoothNewton if simple else ocp.MoreauYosida
        solver = method(solver_parameters={"ksp_type": "cg"})
    return confirmed(example, solver, constraints)
