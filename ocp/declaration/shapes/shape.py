"""The displacement of a mesh as a control, and the parts of the mesh that are held."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from numbers import Integral, Real
from operator import add
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl

from ... import upstream
from ...errors import ProblemError
from ..constraints import Bounds
from ..measures import Measures, resolve_region
from ..names import names_of

Part: TypeAlias = int | str | Measures
CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron")
HELD = "Shape's fixed or sliding part"
FLAT = 1e-8  # a wall that strays further from a plane, over its size, is curved


@dataclass(frozen=True, eq=False)
class Held(Bounds):
    """What ``fixed`` and ``sliding`` add to a problem's constraints."""

    def __str__(self) -> str:
        return HELD


class Shape(fd.Function):
    """The shape of ``mesh`` as a control: a Function that holds the displacement of its nodes.

    Write the problem's forms as for a fixed domain. They then hold on the moved mesh, on which
    every Function keeps its nodal values. The mesh itself is left as it was.

    Parameters
    ----------
    fixed
        The facets or cells that stay: a tag, a physical name or a measure such as ``dx(3)``, or a
        list of them. A tag that both facets and cells have means the facets.
    sliding
        Straight walls or planes of symmetry, given in the same way, whose nodes move along them.
    quality
        The weight of the term that keeps the cells in shape, as a share of the cost's scale. By
        default it is in proportion to the size of the cells.

    Examples
    --------
    The bar of greatest torsional stiffness for its area is round:

    >>> mesh = UnitSquareMesh(8, 8)
    >>> V = FunctionSpace(mesh, "CG", 1)
    >>> y, v, shape = Function(V), TestFunction(V), ocp.Shape(mesh)
    >>> pde = (inner(grad(y), grad(v)) - v) * dx
    >>> area = ocp.IntegralBounds(1 * dx(mesh), 1, 1)
    >>> bc = DirichletBC(V, 0, "on_boundary")
    >>> ocp.solve(ocp.Problem(y, shape, pde, -y * dx, bc, area)).converged
    True
    """

    def __new__(cls, mesh: fd.MeshGeometry, *arguments: Any, **options: Any) -> Any:
        if isinstance(mesh, upstream.Space) and (arguments or "val" in options):
            return fd.Function(mesh, *arguments, **options)  # Firedrake is making a copy or a part
        return object.__new__(cls)

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        fixed: Part | Sequence[Part] = (),
        sliding: Part | Sequence[Part] = (),
        quality: float | None = None,
        name: str = "shape",
    ) -> None:
        _check_mesh(mesh)
        if quality is not None and not (isinstance(quality, Real) and 0 < quality < math.inf):
            raise ProblemError(f"Shape: quality must be a positive number, not {quality!r}")
        super().__init__(mesh.coordinates.function_space(), name=name)
        self.quality = quality
        still = [m for part in _listed(fixed) for m in _measures(mesh, part, "Shape: fixed")]
        self.held = [Held(self, 0, 0, where=reduce(add, still))] if still else []
        for part in _listed(sliding):
            self.held += map(self._along, _measures(mesh, part, "Shape: sliding"))

    def _along(self, wall: ufl.Measure) -> Held:
        normal = _normal(wall)
        axis = int(np.argmax(np.abs(normal)))
        if np.abs(np.delete(normal, axis)).sum() <= FLAT:
            return Held(self.sub(axis), 0, 0, where=wall)
        return Held(ufl.dot(self, fd.Constant(normal)), 0, 0, where=wall)


def _check_mesh(mesh: fd.MeshGeometry) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise ProblemError(f"Shape takes the mesh that is to move, not {type(mesh).__name__}")
    refused = {
        "an extruded mesh": mesh.extruded,
        f"cells of the kind {mesh.ufl_cell().cellname}": mesh.ufl_cell().cellname not in CELLS,
        "a curve or surface in space": mesh.geometric_dimension != mesh.topological_dimension,
        "a periodic mesh": mesh.coordinates.ufl_element() not in ufl.H1,
    }
    for words, applies in refused.items():
        if applies:
            raise ProblemError(
                f"Shape does not support {words}; use a plain mesh of intervals, triangles, "
                "quadrilaterals or tetrahedra"
            )


def _listed(parts: Part | Sequence[Part]) -> list[Part]:
    return list(parts) if isinstance(parts, list | tuple | set) else [parts]


def _measures(mesh: fd.MeshGeometry, part: Part, argument: str) -> list[ufl.Measure]:
    """One for each tag, on the boundary's facets, on interior ones or on cells."""
    if isinstance(part, Measures):
        return resolve_region(mesh, part, argument)
    if not isinstance(part, Integral | str):
        raise ProblemError(f"{argument} takes tags, names or measures, not {part!r}")
    if part == "on_boundary":
        return [ufl.ds(mesh)]
    facet, cell = (names_of(mesh).get((kind, str(part)), part) for kind in ("facet", "cell"))
    if not isinstance(facet, str) and facet in upstream.tags_present(mesh, "facet"):
        found = [ufl.Measure(kind, mesh, facet) for kind in upstream.facet_kinds(mesh, int(facet))]
        return resolve_region(mesh, reduce(add, found), argument)
    measure = ufl.dx if cell in upstream.tags_present(mesh, "cell") else ufl.ds
    return resolve_region(mesh, measure(part), argument)


def _normal(wall: ufl.Measure) -> np.ndarray:
    """The direction in which the wall's nodes do not spread."""
    mesh = wall.ufl_domain()
    tag = wall.subdomain_id()
    if wall.integral_type() == "cell":
        raise ProblemError(f"Shape: sliding takes facets, but {tag} is a tag of cells")
    place = "on_boundary" if tag == "everywhere" else tag
    nodes = mesh.coordinates.function_space().boundary_nodes(place)
    own = mesh.coordinates.dat.data_ro_with_halos[nodes].reshape(-1, mesh.geometric_dimension)
    points = np.concatenate(mesh.comm.allgather(own))
    _, spread, directions = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    if spread[-1] > FLAT * spread[0]:
        raise ProblemError(
            f"Shape: sliding: the facets {place!r} do not lie in one line or plane; give each "
            "straight wall a tag of its own, and list a curved one in fixed"
        )
    return directions[-1]
