"""Problems drawn from what Firedrake users write: cells, spaces, measures, rules and controls.

The coefficients are no polynomials, so that a wrong quadrature rule gives a wrong result.
"""

import random
from contextlib import contextmanager
from functools import cache

import numpy as np
from firedrake import *
from forward import confirmed

import ocp

CHOICES = {
    "cell": [
        "interval",
        "triangle",
        "triangle",
        "quadrilateral",
        "tetrahedron",
        "hexahedron",
        "extruded",
    ],
    "state": ["P1", "P2", "vector", "mixed", "restricted", "enriched", "Hdiv", "Hcurl", "CR"],
    "control": ["P1", "P2", "DG0", "DG1", "vector", "Hdiv", "Quadrature", "Real", "Reals"],
    "measure": ["cells", "tagged cells", "boundary", "tagged boundary", "interior facets"],
    "quadrature": ["estimated", "degree", "scheme", "global", "greatest", "element", "macro"],
    "boundary": ["none", "number", "Function", "expression", "tuple", "control", "changed"],
    "equation": ["linear", "linear", "semilinear", "bilinear"],
}
GLOBAL = {"global": {"quadrature_degree": 4}, "greatest": {"max_quadrature_degree": 4}}


def draws(seed, count):
    """Each choice comes up once before any comes up twice."""
    rng = random.Random(seed)
    columns = [
        [choice for _ in range(count) for choice in rng.sample(choices, len(choices))][:count]
        for choices in CHOICES.values()
    ]
    return [dict(zip(CHOICES, row, strict=True)) for row in zip(*columns, strict=True)]


@cache
def mesh_of(cell):
    """Its cells with x < 0.5 have the tag 7."""
    if cell in ("interval", "extruded"):
        mesh = UnitIntervalMesh(6 if cell == "interval" else 2)
    elif cell in ("tetrahedron", "hexahedron"):
        mesh = UnitCubeMesh(2, 1, 1, hexahedral=cell == "hexahedron")
    else:
        mesh = UnitSquareMesh(2, 2, quadrilateral=cell == "quadrilateral")
    left = Function(FunctionSpace(mesh, "DG", 0))
    mesh = RelabeledMesh(
        mesh, [left.interpolate(conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, 0))], [7]
    )
    return ExtrudedMesh(mesh, 2) if cell == "extruded" else mesh


def space_of(mesh, kind):
    """Where a cell has no such element, another stands in."""
    cell, P1 = mesh.ufl_cell(), FunctionSpace(mesh, "CG", 1)
    flat, simplex = mesh.topological_dimension == 1, cell in (triangle, tetrahedron)
    if kind in ("Hdiv", "Hcurl") and not flat and cell != hexahedron:
        names = {"Hdiv": ("RT", "RTCF"), "Hcurl": ("N1curl", "RTCE")}[kind]
        return FunctionSpace(mesh, names[not simplex], 1)
    if kind == "enriched" and simplex:
        return FunctionSpace(mesh, P1.ufl_element() + FiniteElement("B", cell, cell.num_vertices))
    if kind == "Quadrature" and cell == hexahedron:
        return P1
    if kind == "CR" and simplex:
        return FunctionSpace(mesh, "CR", 1)
    return {
        "P1": lambda: P1,
        "DG0": lambda: FunctionSpace(mesh, "DG", 0),
        "DG1": lambda: FunctionSpace(mesh, "DG", 1),
        "vector": lambda: VectorFunctionSpace(mesh, "CG", 1, dim=2),
        "mixed": lambda: P1 * FunctionSpace(mesh, "CG", 2),
        "restricted": lambda: RestrictedFunctionSpace(P1, [1]),
        "Quadrature": lambda: FunctionSpace(
            mesh, FiniteElement("Quadrature", cell, 4, quad_scheme="default")
        ),
        "Real": lambda: FunctionSpace(mesh, "R", 0),
        "Reals": lambda: VectorFunctionSpace(mesh, "R", 0, dim=2),
    }.get(kind, lambda: FunctionSpace(mesh, "CG", 2))()


def scalar(f):
    return sum((1 + k) * f[i] for k, i in enumerate(np.ndindex(f.ufl_shape)))


def acting(mesh, kind, integrand, **rule):
    if kind == "interior facets":
        return avg(integrand) * (dS_h if mesh.extruded else dS)(**rule)
    whole, side = (ds_t, ds_v(2)) if mesh.extruded else (ds, ds(2))
    measures = {"cells": dx, "tagged cells": dx(7), "boundary": whole, "tagged boundary": side}
    return integrand * measures[kind](**rule)


def condition(kind, V, u):
    V, x = V.sub(0) if len(V) > 1 else V, SpatialCoordinate(V.mesh().unique())[0]

    def shaped(value):
        return as_vector([value] * V.value_size) if V.value_shape else value

    if kind == "tuple" and V.value_shape:
        return DirichletBC(V, (scalar(u), *[0.5] * (V.value_size - 1)), 1)
    if kind == "Function":
        return DirichletBC(V, Function(V).assign(0.3), 1)
    values = {"expression": shaped(cos(x)), "control": shaped(2 * scalar(u) + x)}
    return DirichletBC(V, values.get(kind, (0.2,) * V.value_size if V.value_shape else 0.2), 1)


def problem_of(cell, state, control, measure, quadrature, boundary, equation):
    mesh = mesh_of(cell)
    V, x = space_of(mesh, state), SpatialCoordinate(mesh)[0]
    y, u, v = Function(V), Function(space_of(mesh, control)), TestFunction(V)
    rule = {"degree": {"degree": 4}, "scheme": {"scheme": "canonical"}}.get(quadrature, {})
    if control == "Quadrature":  # it has values only at its own points
        measure, boundary = (
            "tagged cells",
            boundary if boundary in ("none", "Function") else "number",
        )
        rule, quadrature = {}, "estimated"
    reaction = 2 + sin(9 * x)
    if quadrature == "element":
        reaction = Function(space_of(mesh, "Quadrature")).interpolate(reaction)
    source = cos(7 * x)
    if quadrature == "macro" and cell in ("interval", "triangle"):
        source = Function(FunctionSpace(mesh, "CG", 1, variant="iso")).interpolate(source)
    slope = {HDiv: div, HCurl: curl}.get(V[0].ufl_element().sobolev_space, grad)
    pde = (inner(slope(y), slope(v)) + reaction * inner(y, v) - source * scalar(v)) * dx(**rule)
    factor = 1 + scalar(y) / 8 if equation == "bilinear" else 1
    pde -= acting(mesh, measure, exp(x) * factor * scalar(u) * scalar(v), **rule)
    if equation == "semilinear":
        pde += scalar(y) ** 3 * scalar(v) / 8 * dx(**rule)
    weight = 0.5 + u.function_space().value_size
    cost = ((scalar(y) - sin(5 * x)) ** 2 + weight * inner(u, u)) * dx(**rule)
    bcs = [] if boundary == "none" and state != "restricted" else [condition(boundary, V, u)]
    return ocp.Problem(y, u, pde, cost, bcs)


@contextmanager
def global_parameters(**changes):
    before = dict(parameters["form_compiler"])
    parameters["form_compiler"].update(changes)
    try:
        yield
    finally:
        for name in changes:
            del parameters["form_compiler"][name]
        parameters["form_compiler"].update(before)


def examine(draw):
    """Require that the drawn problem's result is confirmed, also after a change of its bcs."""
    with global_parameters(**GLOBAL.get(draw["quadrature"], {})):
        problem = problem_of(**draw)
        if draw["boundary"] == "changed" and draw["control"] != "Quadrature":
            ocp.solve(problem)
            later = condition("control", problem.state.function_space(), problem.control)
            problem.bcs[0].set_value(later._original_arg)
        return confirmed(problem)
