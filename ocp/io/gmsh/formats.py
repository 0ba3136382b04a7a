"""What the sections of MSH 2.2, 4.0 and 4.1 hold, by the Gmsh manual's "MSH file format"."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from .elements import Element, element
from .sections import (
    EXPORT,
    BinaryNumbers,
    Damage,
    Format,
    Numbers,
    Refusal,
    TextNumbers,
    decoded,
    format_of,
    sections,
)

Key = tuple[int, int]  # the dimension and the tag of an entity, or of a physical group
Integers = NDArray[np.int64]


@dataclass
class Block:
    """Elements of one type that are in the same physical groups."""

    element: Element
    nodes: Integers  # one row of node tags for each
    groups: set[int]
    entities: set[int]  # the curves, surfaces or volumes that they lie on


@dataclass
class Contents:
    format: Format
    names: dict[Key, str] = field(default_factory=dict)
    entities: dict[Key, set[int]] = field(default_factory=dict)  # their groups; MSH 4 only
    parents: dict[Key, Key] = field(default_factory=dict)  # of the entities of partitions
    ghosts: set[int] = field(default_factory=set)  # entities with copies of other partitions' cells
    tags: list[Integers] = field(default_factory=list)  # of the nodes
    points: list[NDArray[np.float64]] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    links: list[tuple[int, Integers]] = field(default_factory=list)  # periodic: dimension, pairs

    def numbers(self, body: bytes, whole: bool = False) -> Numbers:
        return BinaryNumbers(body, self.format) if self.format.binary else TextNumbers(body, whole)

    @property
    def tag_kind(self) -> str:
        """The C type of the tags of nodes and elements."""
        return "s" if self.format.version == 4.1 else "i"


def parse(data: bytes) -> Contents:
    data = decoded(data)
    file = Contents(format_of(data))
    readers = {"PhysicalNames": _names, "Periodic": _periodic}
    if file.format.version < 4:
        readers |= {"Nodes": _nodes_2, "ParametricNodes": _parametric_2, "Elements": _elements_2}
    else:
        readers |= {"Entities": _entities, "PartitionedEntities": _partitions}
        readers |= {"Nodes": _nodes_4, "Elements": _elements_4}
    seen = set()
    for name, body in sections(data):
        seen.add(name.removeprefix("Parametric"))
        try:
            if name in readers:
                readers[name](file, body)
        except Damage as damage:
            raise Refusal(f"is damaged: ${name} cannot be read, as {damage}; {EXPORT}") from None
    for name in ("Nodes", "Elements"):
        if name not in seen:
            raise Refusal(
                f"has no cells: it is truncated or incomplete, with no ${name}, or was saved "
                f"before it was meshed (gmsh -2 or -3); {EXPORT}"
            )
    return file


def _names(file: Contents, body: bytes) -> None:
    try:
        text = body.decode()
    except UnicodeDecodeError:
        text = body.decode("cp1252", "replace")
    count, *lines = [line for line in re.split(r"[\r\n]+", text) if line.strip()] or [""]
    if count.strip() != str(len(lines)):
        raise Damage(f"it has {len(lines)} names, but its count is {count.strip()[:20]!r}")
    for line in lines:
        if not (found := re.match(r'\s*([0-3])\s+-?([0-9]{1,10})\s+"(.*)"', line)):
            raise Damage(f"{line[:60]!r} is not a dimension, a tag and a name in quotes")
        if found[3]:
            file.names[int(found[1]), int(found[2])] = unicodedata.normalize("NFC", found[3])


def _periodic(file: Contents, body: bytes) -> None:
    old = file.format.version < 4.1
    if file.format.binary and file.format.version >= 4:
        numbers: Numbers = BinaryNumbers(body, file.format)
    else:
        numbers = TextNumbers(re.sub(rb"Affine[^\r\n]*", b"", body))
    for _ in range(numbers.count(file.tag_kind)):
        dimension = numbers.row("iii")[0]
        if not old:
            numbers.counted("d")  # the affine map
        count = numbers.row("s")[0]
        if old and count < 0:  # binary 4.0 marks an affine map so
            numbers.take("d", 16)
            count = numbers.count()
        file.links.append((dimension, numbers.table(count, (file.tag_kind, 2))[0]))
    numbers.finish()


# MSH 4: entities are in physical groups, and nodes and elements come in a block for each entity.


def _entities(file: Contents, body: bytes) -> None:
    _entity_lists(file, file.numbers(body), partitioned=False)


def _partitions(file: Contents, body: bytes) -> None:
    numbers = file.numbers(body)
    numbers.count()
    file.ghosts.update(numbers.table(numbers.count(), ("i", 2))[0][:, 0].tolist())
    _entity_lists(file, numbers, partitioned=True)


def _entity_lists(file: Contents, numbers: Numbers, partitioned: bool) -> None:
    for dimension, count in enumerate([numbers.count() for _ in range(4)]):
        for _ in range(count):
            key = dimension, numbers.row("i")[0]
            if partitioned:
                parent_dimension, parent_tag = numbers.row("ii")
                file.parents[key] = parent_dimension, parent_tag
                numbers.counted("i")  # its partitions
            numbers.take("d", 3 if dimension == 0 and file.format.version == 4.1 else 6)
            groups = set(np.abs(numbers.counted("i")).tolist())  # a sign only turns the entity
            parent = file.parents.get(key, key)
            groups |= file.entities.get(parent, set())
            # The interface of two partitions carries the groups of the cells that it lies in.
            file.entities[key] = groups if parent[0] == dimension else set()
            if dimension:
                numbers.counted("i")  # its boundary
    numbers.finish()


def _block_headers(file: Contents, numbers: Numbers) -> tuple[int, int]:
    """The number of blocks, and of the nodes or elements in all."""
    blocks, total = numbers.count(), numbers.count()
    if file.format.version == 4.1:
        numbers.row("ss")  # the least and greatest tag
    return blocks, total


def _block_header(file: Contents, numbers: Numbers) -> tuple[Key, int, int]:
    first, second, kind = numbers.row("iii")
    dimension, tag = (first, second) if file.format.version == 4.1 else (second, first)
    if dimension not in range(4):
        raise Damage(f"it has a block of dimension {dimension}")
    return (dimension, tag), kind, numbers.count()


def _check_total(numbers: Numbers, missing: int) -> None:
    numbers.finish()
    if missing:
        raise Damage("its blocks do not add up to its count")


def _nodes_4(file: Contents, body: bytes) -> None:
    numbers = file.numbers(body)
    blocks, total = _block_headers(file, numbers)
    for _ in range(blocks):
        key, parametric, count = _block_header(file, numbers)
        if file.entities:
            file.entities.setdefault(key, set())  # Gmsh, too, takes this for a declaration
        columns = "d", 3 + key[0] * bool(parametric)
        if file.format.version == 4.1:
            tags = numbers.take("s", count)
            (points,) = numbers.table(count, columns)
        else:
            tags, points = numbers.table(count, ("i", 1), columns)
        file.tags.append(tags.ravel())
        file.points.append(points[:, :3])
        total -= count
    _check_total(numbers, total)


def _elements_4(file: Contents, body: bytes) -> None:
    numbers = file.numbers(body, whole=True)
    blocks, total = _block_headers(file, numbers)
    top = max(file.parents, default=(0, 0))[0]
    for _ in range(blocks):
        key, number, count = _block_header(file, numbers)
        kind = element(number)
        (rows,) = numbers.table(count, (file.tag_kind, 1 + kind.size))
        total -= count
        if key[1] in file.ghosts and key not in file.parents and key[0] == top:
            continue
        if kind.shape.dimension != key[0] or (file.entities and key not in file.entities):
            raise Damage(f"it has {kind.shape.plural} on an entity that cannot hold them")
        parent = file.parents.get(key, key)
        if count:
            file.blocks.append(Block(kind, rows[:, 1:], file.entities.get(key, set()), {parent[1]}))
    _check_total(numbers, total)


# MSH 2: each element names one physical group, and is repeated for each further one.


def _counted_2(file: Contents, body: bytes, whole: bool = False) -> tuple[int, Numbers]:
    """The count, which is text even in a binary file, and the numbers after it."""
    if not (found := re.match(rb"\s*([0-9]{1,18})\s", body)):
        raise Damage("it does not start with a count")
    return int(found[1]), file.numbers(body[found.end() :], whole)


def _nodes_2(file: Contents, body: bytes) -> None:
    count, numbers = _counted_2(file, body)
    tags, points = numbers.table(count, ("i", 1), ("d", 3))
    numbers.finish()
    file.tags.append(tags.ravel())
    file.points.append(points)


def _parametric_2(file: Contents, body: bytes) -> None:
    count, numbers = _counted_2(file, body)
    for _ in range(count):
        tag, point, entity = numbers.table(1, ("i", 1), ("d", 3), ("i", 2))
        numbers.take("d", int(entity[0, 0]) % 3)  # curves have one parameter and surfaces two
        file.tags.append(tag[0])
        file.points.append(point)
    numbers.finish()


def _elements_2(file: Contents, body: bytes) -> None:
    count, numbers = _counted_2(file, body, whole=True)
    values = numbers.integers()
    numbers.finish()
    for (number, labels), starts in _records_2(values, count, file.format.binary).items():
        kind = element(number)
        first = np.array(starts)
        nodes = values[first[:, None] + labels + np.arange(kind.size)]
        groups, entities = (
            np.abs(values[first + k]) if k < labels else np.zeros_like(first) for k in (0, 1)
        )
        order = np.argsort(groups, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            group = {int(groups[rows[0]])} - {0}
            on = set(np.unique(entities[rows]).tolist())
            file.blocks.append(Block(kind, nodes[rows], group, on))


def _records_2(values: Integers, count: int, binary: bool) -> dict[tuple[int, int], list[int]]:
    """Where the elements' labels start, for each type and number of labels.

    As text an element is: tag, type, number of labels, labels, nodes. In binary a header (type,
    number of elements, number of labels) comes before elements that are: tag, labels, nodes.
    """
    found: dict[tuple[int, int], list[int]] = defaultdict(list)
    sizes: dict[int, int] = {}
    view = values.data
    position = 0
    end = len(values)
    while position + 3 <= end:
        if binary:
            number = view[position]
            repeats = view[position + 1]
            first = position + 4
        else:
            number = view[position + 1]
            repeats = 1
            first = position + 3
        labels = view[position + 2]
        length = labels + (sizes.get(number) or sizes.setdefault(number, element(number).size))
        position = first + repeats * (length + 1) - 1
        if labels < 0 or repeats < 1 or position > end:
            break
        found[number, labels].extend(range(first, position, length + 1))
        count -= repeats
    if count or position != end:
        raise Damage("its elements do not match its count")
    return found
