"""Gmsh's element types: their shapes, and the order of their nodes.

The numbers and orders are those of the Gmsh manual's sections "MSH file format" and
"Node ordering".
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from math import comb

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray

from .sections import Damage, Refusal

Tuples = tuple[tuple[int, ...], ...]


def _tuples(text: str) -> Tuples:
    return tuple(tuple(map(int, word)) for word in text.split())


@dataclass(frozen=True)
class Shape:
    plural: str
    dimension: int
    corners: Tuples  # on the unit cell
    edges: Tuples = ()
    faces: Tuples = ()

    @property
    def simplex(self) -> bool:
        return len(self.corners) == self.dimension + 1

    @property
    def facets(self) -> Tuples:
        return (((0,), (1,)), self.edges, self.faces)[self.dimension - 1]


POINT = Shape("points", 0, ((),))
LINE = Shape("lines", 1, _tuples("0 1"), _tuples("01"))
TRIANGLE = Shape("triangles", 2, _tuples("00 10 01"), _tuples("01 12 20"), _tuples("012"))
QUADRILATERAL = Shape(
    "quadrilaterals", 2, _tuples("00 10 11 01"), _tuples("01 12 23 30"), _tuples("0123")
)
TETRAHEDRON = Shape(
    "tetrahedra",
    3,
    _tuples("000 100 010 001"),
    _tuples("01 12 20 30 32 31"),
    _tuples("021 013 032 312"),
)
HEXAHEDRON = Shape(
    "hexahedra",
    3,
    _tuples("000 100 110 010 001 101 111 011"),
    _tuples("01 03 04 12 15 23 26 37 45 47 56 67"),
    _tuples("0321 0154 0473 1265 2376 4567"),
)


@dataclass(frozen=True)
class Element:
    shape: Shape
    order: int
    complete: bool = True  # else it has nodes on its edges only

    @property
    def size(self) -> int:
        shape = self.shape
        if not self.complete:
            return len(shape.corners) + (self.order - 1) * len(shape.edges)
        if shape.simplex:
            return comb(self.order + shape.dimension, shape.dimension)
        return int((self.order + 1) ** shape.dimension)

    @property
    def nodes(self) -> NDArray[np.float64]:
        """Where the nodes lie on the unit cell."""
        return _lattice(self.shape, self.order)[: self.size] / self.order

    def basis(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        """The weight of each node (last axis) at points of the unit cell."""
        degrees = _lattice(self.shape, self.order)
        if not self.complete:  # the serendipity space
            degrees = degrees[(degrees == 2).sum(axis=1) <= 1]

        def polynomials(x: NDArray[np.float64]) -> NDArray[np.float64]:
            factors = legvander(2 * x - 1, self.order)
            return factors[..., np.arange(self.shape.dimension), degrees].prod(axis=-1)

        return polynomials(points) @ np.linalg.inv(polynomials(self.nodes))


@cache
def _lattice(shape: Shape, order: int) -> NDArray[np.int64]:
    """The nodes times ``order``: corners, then the insides of edges, faces and the volume."""
    if order <= 0:
        return np.zeros((int(order == 0), shape.dimension), int)

    def inside(part: Shape) -> NDArray[np.int64]:
        return 1 + _lattice(part, order - (part.dimension + 1 if part.simplex else 2))

    corners = np.array(shape.corners)
    steps = np.arange(1, order)[:, None]
    found = [order * corners]
    found += [order * corners[a] + steps * (corners[b] - corners[a]) for a, b in shape.edges]
    for face in shape.faces:
        axes = corners[[face[1], face[-1]]] - corners[face[0]]
        points = inside(TRIANGLE if len(face) == 3 else QUADRILATERAL)
        found.append(order * corners[face[0]] + points @ axes)
    if shape.dimension == 3:
        found.append(inside(shape))
    return np.concatenate(found)


_BY_ORDER = {
    POINT: (15,),
    LINE: (1, 8, 26, 27, 28, *range(62, 67)),
    TRIANGLE: (2, 9, 21, 23, 25, *range(42, 47)),
    QUADRILATERAL: (3, 10, 36, 37, 38, *range(47, 52)),
    TETRAHEDRON: (4, 11, 29, 30, 31, *range(71, 76)),
    HEXAHEDRON: (5, 12, *range(92, 99)),
}
ELEMENTS = {
    number: Element(shape, order)
    for shape, numbers in _BY_ORDER.items()
    for order, number in enumerate(numbers, 1)
} | {16: Element(QUADRILATERAL, 2, complete=False), 17: Element(HEXAHEDRON, 2, complete=False)}

ONE_SHAPE = (
    "for triangles or tetrahedra remove Recombine (also from Extrude) and set Mesh.RecombineAll = 0"
    ", or for quadrilaterals set Mesh.SubdivisionAlgorithm = 1 and for hexahedra 2"
)
_REFUSED = {
    f"prisms, which Firedrake cannot read; {ONE_SHAPE}": (6, 13, 18, 90, 91, *range(106, 118)),
    f"pyramids, which Firedrake cannot read; {ONE_SHAPE}": (7, 14, 19, *range(118, 132)),
    "incomplete elements above order 2; set Mesh.SecondOrderIncomplete = 0": (
        *(20, 22, 24, 32, 33, 39, 40, 41, 137),
        *range(52, 62),
        *range(79, 84),
        *range(99, 106),
    ),
}


def element(number: int) -> Element:
    if number in ELEMENTS:
        return ELEMENTS[number]
    for reason, numbers in _REFUSED.items():
        if number in numbers:
            raise Refusal(f"has {reason}")
    raise Damage(f"it has the unknown element type {number}")
