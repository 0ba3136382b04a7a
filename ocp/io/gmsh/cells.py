"""One mesh from a file's blocks of elements: each cell once, in all its groups, and checked."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .elements import HEXAHEDRON, ONE_SHAPE, Element, Shape
from .formats import Block, Contents, Integers
from .sections import EXPORT, Refusal

ENTITY = ("Point", "Curve", "Surface", "Volume")  # Gmsh's word for each dimension
FLAT = 1e-10  # a coordinate that varies by less than this share of the mesh's size is constant
LARGEST_COORDINATE = 1e100  # beyond it, volumes overflow
LARGEST_TAG = 2_100_000_000  # PETSc's labels are 32-bit integers, and some are added


@dataclass
class Cells:
    element: Element
    points: NDArray[np.float64]  # of all nodes, with as many coordinates as the mesh needs
    nodes: Integers  # the rows of ``points`` that each cell has
    vertices: Integers  # each cell's corners, numbered from 0; periodic images share a number
    periodic: bool
    cell_groups: dict[int, Integers]  # tag -> cells
    facet_groups: dict[int, Integers]  # tag -> the vertices of each facet
    names: dict[tuple[str, str], int]
    notes: list[str]  # what the user should be warned of

    @property
    def shape(self) -> Shape:
        return self.element.shape

    def emptied(self) -> Cells:
        """The share of a rank that has not read the file."""
        arrays = {name: getattr(self, name)[:0] for name in ("points", "nodes", "vertices")}
        return replace(self, cell_groups={}, facet_groups={}, **arrays)


def cells_of(file: Contents) -> Cells:
    kind = _cell_element(file)
    shape = kind.shape
    dimension = kind.shape.dimension
    corners = len(kind.shape.corners)
    table = _NodeTable(file)
    blocks = [block for block in file.blocks if block.element == kind]
    nodes = table.rows(np.concatenate([block.nodes for block in blocks]))
    # MSH 2.2 repeats a cell for each of its groups.
    first, cell_of = _distinct(np.sort(nodes[:, : corners + len(shape.edges)], axis=1))
    nodes = nodes[first]
    ends = np.cumsum([len(block.nodes) for block in blocks])
    cell_groups = _grouped(blocks, np.split(cell_of, ends[:-1]))
    points = _essential(table.points, nodes, dimension)
    notes = _check_cells(kind, nodes[:, :corners], points)

    image, linked = _periodic_images(file, table, dimension)
    periodic = bool((image[nodes[:, :corners]] != nodes[:, :corners]).any())
    if periodic and _folds(shape, nodes[:, :corners], image, linked):
        image = np.arange(len(points))
        periodic = False
        notes.append(
            "is NOT made periodic, as joining its sides would fold cells onto each other; for "
            "that it needs at least three cells across each period, also next to an axis"
        )
    used = np.zeros(len(points), bool)
    used[image[nodes[:, :corners]]] = True
    vertex_of = np.where(used, np.cumsum(used) - 1, -1)[image]
    vertices = vertex_of[nodes[:, :corners]]
    facet_groups = _facet_groups(file, table, shape, vertices, vertex_of)
    names = _names(file, "cell", dimension, cell_groups)
    names |= _names(file, "facet", dimension - 1, facet_groups)
    notes += _check_dimension(file, blocks, vertices, points.shape[1])
    if names and not cell_groups and not facet_groups:
        notes.append("names groups that are all empty; use MSH 4.1, or set Mesh.SaveAll = 0")
    return Cells(kind, points, nodes, vertices, periodic, cell_groups, facet_groups, names, notes)


def _cell_element(file: Contents) -> Element:
    dimension = max((block.element.shape.dimension for block in file.blocks), default=0)
    if dimension == 0:
        raise Refusal(
            "has no cells; mesh it (gmsh -2 or -3) and, as Gmsh saves only what is in physical "
            "groups once there is one, add a Physical Surface or Physical Volume for the domain"
        )
    kinds = dict.fromkeys(b.element for b in file.blocks if b.element.shape.dimension == dimension)
    if len(shapes := {kind.shape.plural for kind in kinds}) > 1:
        raise Refusal(
            f"mixes {' and '.join(sorted(shapes))}, and Firedrake needs cells of one shape; "
            + ONE_SHAPE
        )
    if len(kinds) > 1:
        raise Refusal("mixes cells of several orders; set one Mesh.ElementOrder and mesh it again")
    return next(iter(kinds))


class _NodeTable:
    """Finds nodes by their tags, which may be sparse and in any order."""

    def __init__(self, file: Contents) -> None:
        tags = np.concatenate([np.zeros(0, int), *file.tags])
        self.points = np.concatenate([np.zeros((0, 3)), *file.points])
        if not (np.abs(self.points) < LARGEST_COORDINATE).all():
            raise Refusal(f"is damaged: a node's coordinates are not finite; {EXPORT}")
        self._tags, self._rows, same = np.unique(tags, return_index=True, return_inverse=True)
        if (clash := (self.points[self._rows[same]] != self.points).any(axis=1)).any():
            raise Refusal(f"is damaged: two nodes have the tag {tags[clash][0]}; {EXPORT}")

    def known(self, tags: Integers) -> NDArray[np.bool_]:
        """By bisection, so that a short list costs no pass over all nodes."""
        return np.searchsorted(self._tags, tags) < np.searchsorted(self._tags, tags, side="right")

    def rows(self, tags: Integers) -> Integers:
        if not (known := self.known(tags)).all():
            raise Refusal(
                f"is damaged: its elements cannot be read, as there is no node {tags[~known][0]}; "
                + EXPORT
            )
        return self._rows[np.searchsorted(self._tags, tags)]


def _keys(rows: Integers) -> Integers:
    """One integer for each row of non-negative integers, the same for equal rows only."""
    keys = np.zeros(len(rows), np.int64)
    base = int(rows.max(initial=0)) + 1
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def _distinct(rows: Integers) -> tuple[Integers, Integers]:
    """The first of each set of equal rows, in their order; and each row's place among those."""
    _, first, same = np.unique(_keys(rows), return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[same]


def _grouped(blocks: list[Block], members: list[Integers]) -> dict[int, Integers]:
    parts = defaultdict(list)
    for block, rows in zip(blocks, members, strict=True):
        for tag in block.groups:
            if not 0 <= tag < LARGEST_TAG:
                raise Refusal(f"is damaged: it has the physical tag {tag}; {EXPORT}")
            parts[tag].append(rows)
    return {tag: np.concatenate(parts[tag]) for tag in sorted(parts)}


def _essential(points: NDArray[np.float64], nodes: Integers, least: int) -> NDArray[np.float64]:
    """The points without z, and then y, if that is constant on the cells."""
    used = np.zeros(len(points), bool)
    used[nodes] = True
    extent = np.ptp(points[used], axis=0)
    count = 3
    while count > least and extent[count - 1] <= FLAT * extent.max():
        count -= 1
    return np.ascontiguousarray(points[:, :count])


def _facets(shape: Shape, vertices: Integers) -> Integers:
    """A row of sorted vertices for each facet of each cell."""
    return np.sort(vertices[:, np.array(shape.facets)].reshape(-1, len(shape.facets[0])), axis=1)


def _repeats(rows: Integers) -> NDArray[np.bool_]:
    return (np.diff(np.sort(rows, axis=1), axis=1) == 0).any(axis=1)


def _crowded(shape: Shape, vertices: Integers, sides: Integers | None = None) -> NDArray[np.bool_]:
    """The cells with a facet that has more than two cells, or two on one of its ``sides``."""
    facets = _facets(shape, vertices)
    most = 2
    if sides is not None:
        facets = np.column_stack([facets, sides.ravel()])
        most = 1
    _, same, counts = np.unique(_keys(facets), return_inverse=True, return_counts=True)
    bad = counts[same] > most
    if shape is HEXAHEDRON:  # two cells must also agree on their common face's diagonals
        faces = vertices[:, np.array(shape.facets)].reshape(-1, 4)
        opposite = faces[np.arange(len(faces)), faces.argmin(axis=1) ^ 2]
        agreed = np.zeros(len(counts), int)
        agreed[same] = opposite
        bad |= agreed[same] != opposite
    return np.asarray(bad.reshape(len(vertices), -1).any(axis=1))


def _check_cells(kind: Element, corners: Integers, points: NDArray[np.float64]) -> list[str]:
    """Refuse cells that are flat or lie on others. A changed node number mostly ends here."""
    shape = kind.shape
    corners_sorted = np.sort(corners, axis=1)
    filling = points.shape[1] == shape.dimension

    def near(bad: NDArray[np.bool_]) -> str:
        centre = points[corners[bad.argmax()]].mean(axis=0)
        return f"as near ({', '.join(f'{x:.4g}' for x in centre)})"

    flat = _repeats(corners)
    sides = None
    if shape.simplex and filling and kind.order == 1:
        volumes = np.linalg.det(points[corners_sorted[:, 1:]] - points[corners_sorted[:, :1]])
        flat |= volumes == 0
        # With sorted corners, the side of a facet that its cell lies on alternates with the
        # corner that the facet leaves out.
        left_out = [sum(range(len(shape.corners))) - sum(facet) for facet in shape.facets]
        sides = (np.array(left_out) + (volumes > 0)[:, None]) % 2
    if flat.any():
        raise Refusal(
            f"has cells of size zero, {near(flat)}; run Coherence, set Mesh.Optimize = 1, "
            f"and {EXPORT}"
        )
    crowded = _crowded(shape, corners if sides is None else corners_sorted, sides)
    if not crowded.any():
        return []
    if shape.simplex and not filling:
        return [f"branches, {near(crowded)}; dS sees only two of the cells that meet there"]
    raise Refusal(
        f"has cells that overlap or branch, {near(crowded)}; make its parts conform with "
        f"BooleanFragments or Coherence, and {EXPORT}"
    )


def _periodic_images(
    file: Contents, table: _NodeTable, dimension: int
) -> tuple[Integers, NDArray[np.bool_]]:
    """For each node, the first of those that $Periodic joins it to, and if it is in a link."""
    count = len(table.points)
    if not file.links or any(of >= dimension for of, _ in file.links):
        # Links between cells say that a mesh was copied, not that its sides are joined.
        return np.arange(count), np.zeros(count, bool)
    pairs = np.concatenate([pairs for _, pairs in file.links])
    pairs = table.rows(pairs[table.known(pairs).all(axis=1)])
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    component = connected_components(graph, directed=False)[1]
    return np.unique(component, return_index=True)[1][component], np.isin(np.arange(count), pairs)


def _folds(shape: Shape, corners: Integers, image: Integers, linked: NDArray[np.bool_]) -> bool:
    """A cell is known by its vertices, so joining nodes may join other things by chance."""
    vertices = image[corners]
    edges = np.sort(corners[:, np.array(shape.edges)].reshape(-1, 2), axis=1)
    edges = edges[_distinct(edges)[0]]
    same = _distinct(np.sort(image[edges], axis=1))[1]
    joined = np.bincount(same)[same] > 1
    chance = joined & ~linked[edges].all(axis=1)
    return bool(_repeats(vertices).any() or _crowded(shape, vertices).any() or chance.any())


def _facet_groups(
    file: Contents, table: _NodeTable, shape: Shape, vertices: Integers, vertex_of: Integers
) -> dict[int, Integers]:
    dimension = shape.dimension - 1
    blocks = [b for b in file.blocks if b.element.shape.dimension == dimension and b.groups]
    if not blocks:
        return {}
    members = [vertex_of[table.rows(b.nodes)[:, : len(b.element.shape.corners)]] for b in blocks]
    width = len(shape.facets[0])
    members = [m if m.shape[1] == width else np.full((len(m), width), -1) for m in members]
    given = np.sort(np.concatenate(members), axis=1)
    near = vertices[np.isin(vertices, given).sum(axis=1) >= width]
    keys = _keys(1 + np.concatenate([given, _facets(shape, near)]))
    if (stray := ~np.isin(keys[: len(given)], keys[len(given) :])).any():
        ends = np.cumsum([len(rows) for rows in members])
        block = blocks[np.searchsorted(ends, stray.argmax(), side="right")]
        tag = min(block.groups)
        part = ENTITY[dimension]
        whole = ENTITY[dimension + 1]
        raise Refusal(
            f"has {block.element.shape.plural} in the Physical {part} "
            f"{file.names.get((dimension, tag), tag)!r} that are not sides of any cell; put the "
            f"{whole.lower()} next to them into a Physical {whole}, embed them in it "
            f"({part} In {whole}, or BooleanFragments), or take them out of the group"
        )
    return _grouped(blocks, members)


def _names(
    file: Contents, kind: str, dimension: int, groups: dict[int, Integers]
) -> dict[tuple[str, str], int]:
    """Groups that share a name are joined in one more group, which is added to ``groups``."""
    tags = defaultdict(list)
    for (of, tag), name in file.names.items():
        if of == dimension:
            tags[name].append(tag)
    for name, shared in tags.items():
        if len(present := [tag for tag in shared if tag in groups]) > 1:
            present = [max(*groups, *(tag for _, tag in file.names if tag < LARGEST_TAG)) + 1]
            groups[present[0]] = np.concatenate([groups[tag] for tag in shared if tag in groups])
        tags[name] = present or shared
    return {(kind, name): shared[0] for name, shared in tags.items()}


def _check_dimension(
    file: Contents, blocks: list[Block], vertices: Integers, coordinates: int
) -> list[str]:
    """Refuse, or warn of, a mesh that seems to be only the boundary of the one that was meant.

    Once there is a physical group, Gmsh saves nothing that is outside the groups.
    """
    shape = blocks[0].element.shape
    if shape.dimension == 3:
        return []
    part, whole = ENTITY[shape.dimension : shape.dimension + 2]
    remedy = f"put it into a Physical {whole} and mesh it with gmsh -{shape.dimension + 1}"
    complaint = f"has only {shape.plural}, and no cells in the {whole.lower()} that they bound"
    filtered = all(block.groups for block in blocks)
    several = len(set().union(*(block.entities for block in blocks))) > 1
    declared = any(of > shape.dimension for of, _ in file.names)
    if file.format.version >= 4:
        suspect = any(of > shape.dimension for of, _ in file.entities)
        # A sphere or torus comes with a volume, even if its one surface is all that is wanted.
        certain = suspect and (shape.dimension == 1 or (filtered and several))
        otherwise = f"delete the {whole.lower()} from the geometry"
    else:  # MSH 2.2 does not list the geometry
        suspect = filtered and coordinates == shape.dimension + 1
        if suspect:
            counts = np.unique(_keys(_facets(shape, vertices)), return_counts=True)[1]
            suspect = bool((counts > 1).all())
        certain = suspect and several and shape.dimension == 1
        otherwise = "save it as MSH 4.1"
    if certain or declared:
        raise Refusal(f"{complaint}; {remedy}. If the {part.lower()} itself is meant, {otherwise}")
    note = f"{complaint}. It is read as a {part.lower()}; if the {whole.lower()} is meant, {remedy}"
    return [note] if suspect else []
