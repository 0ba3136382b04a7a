"""Shape problems whose optima are known."""

import numpy as np
from firedrake import *

import ocp


def torsion(mesh, modulus=1.0, bounds=lambda y, shape: [], **options):
    """The stiffest bar of its area is round. Nothing holds it in place."""
    V = FunctionSpace(mesh, "CG", 1)
    y, v, shape = Function(V, name="y"), TestFunction(V), ocp.Shape(mesh, **options)
    area = assemble(1 * dx(mesh))
    return ocp.Problem(
        y,
        shape,
        (inner(grad(y), grad(v)) - v) * dx,
        -Constant(modulus) * y * dx,
        DirichletBC(V, 0, "on_boundary"),
        [ocp.IntegralBounds(1 * dx(mesh), area, area), *bounds(y, shape)],
    )


def rectangle(n, length=1.0):
    return RectangleMesh(3 * n // 2, n, 1.5 * length, length / 1.5, diagonal="crossed")


TORSION = -1 / (8 * np.pi)  # for an area of one


def sector(n, angle=np.pi / 2, refinements=0):
    """Of a ring with the inner radius 1 (tag 1) and an oval outside. Its sides are 3 and 4."""
    square = UnitSquareMesh(n, 2 * n)
    meshes = MeshHierarchy(square, refinements) if refinements else [square]
    for mesh in meshes:
        s, t = mesh.coordinates.dat.data_ro.T
        radius = 1 + s * (0.6 + 0.2 * np.cos(np.pi * t))
        mesh.coordinates.dat.data[:] = (radius * [np.cos(angle * t), np.sin(angle * t)]).T
    return meshes[-1]


def bernoulli(mesh):
    """The free boundary on which y = 0 and |∇y| = 1 / (2 ln 2) is the circle of radius 2."""
    V = FunctionSpace(mesh, "CG", 1)
    y, v = Function(V, name="y"), TestFunction(V)
    return ocp.Problem(
        y,
        ocp.Shape(mesh, fixed=1, sliding=(3, 4)),
        inner(grad(y), grad(v)) * dx,
        (inner(grad(y), grad(y)) + Constant(2 * np.log(2)) ** -2) * dx,
        [DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)],
    )


BERNOULLI = 1 / np.log(2) + 1.5 / (2 * np.log(2)) ** 2  # for an angle of one
