"""The sections of a MSH file, and the numbers in them, as text or binary.

No count in a file is trusted: nothing is allocated before the bytes for it are known to exist.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

EXPORT = "export it from Gmsh again, as MSH 4.1"
VERSIONS = {b"2": 2.2, b"2.0": 2.2, b"2.1": 2.2, b"2.2": 2.2, b"4": 4.0, b"4.0": 4.0, b"4.1": 4.1}
EXACT = 2.0**53  # the integers that a double holds


class Refusal(Exception):
    """Why a file cannot be used, in words that follow its name."""


class Damage(Exception):
    """What is wrong with the numbers of one section."""


@dataclass(frozen=True)
class Format:
    version: float
    binary: bool
    byte_order: str = "<"
    size_bytes: int = 8


def decoded(data: bytes) -> bytes:
    """The file without what editors add: a byte-order mark, or two or four bytes to a letter."""
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if data.startswith(tuple(start.encode(encoding) for start in "\ufeff$")):
            data = data.decode(encoding, "replace").encode()
            break
    return data.removeprefix(codecs.BOM_UTF8)


def format_of(data: bytes) -> Format:
    if not data:
        raise Refusal(f"is empty; {EXPORT}")
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])\s", data)
    if not header and not data.lstrip().startswith(b"$NOD"):
        raise Refusal(
            "is not a Gmsh mesh: it does not start with $MeshFormat and a version; "
            f"{EXPORT} (from a geometry: gmsh -3 part.geo -o part.msh)"
        )
    version = header[1] if header else b"1"
    if not header or version not in VERSIONS:
        raise Refusal(f"has the unsupported version {version[:20].decode('latin-1')}; {EXPORT}")
    if header[2] == b"0":
        return Format(VERSIONS[version], binary=False)
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(data[header.end() : header.end() + 4])
    if order is None:
        raise Refusal(f"is damaged: it is binary, and seems to have been changed as text; {EXPORT}")
    return Format(VERSIONS[version], True, order, int(header[3]))


def sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    """The name and body of each ``$Name … $EndName``. Like Gmsh, skip any text between them."""
    position = 0
    heading = re.compile(rb"(?:\A|(?<=[\r\n]))[ \t]*\$(\w*)[^\r\n]*[\r\n]?")
    while found := heading.search(data, position):
        name = found[1].decode()
        if name.startswith("End"):
            raise Refusal(f"is damaged: it has ${name} but no ${name[3:]} before it; {EXPORT}")
        if (end := data.find(b"$End" + found[1], found.end())) < 0:
            raise Refusal(f"is truncated or incomplete: $End{name} is missing; {EXPORT}")
        yield name, data[found.end() : end]
        position = end + 1


class Numbers:
    """Reads a section's numbers in order. Kinds are "i" (int), "s" (size_t) and "d" (double)."""

    def table(self, rows: int, *columns: tuple[str, int]) -> list[NDArray]:
        """``rows`` records: an array of shape (rows, width) for each (kind, width)."""
        raise NotImplementedError

    def integers(self) -> NDArray[np.int64]:
        """All that is left, as ints."""
        raise NotImplementedError

    def finish(self) -> None:
        raise NotImplementedError

    def take(self, kind: str, count: int) -> NDArray:
        return self.table(count, (kind, 1))[0][:, 0]

    def row(self, kinds: str) -> list[int]:
        return [int(self.take(kind, 1)[0]) for kind in kinds]

    def count(self, kind: str = "s") -> int:
        if (value := self.row(kind)[0]) < 0:
            raise Damage(f"it has the count {value}")
        return value

    def counted(self, kind: str) -> NDArray:
        """A list that follows its length."""
        return self.take(kind, self.count())


def _require(wanted: int, left: int) -> None:
    if not 0 <= wanted <= left:
        raise Damage("it holds fewer numbers than its counts say")


class TextNumbers(Numbers):
    def __init__(self, body: bytes, whole: bool = False) -> None:
        """``whole`` says that all are integers, which are read faster."""
        try:
            self.values = np.fromstring(body.strip(), np.int64 if whole else float, sep=" ")
        except (ValueError, DeprecationWarning):
            number = rb"[-+]?\d+" if whole else rb"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
            odd = re.search(rb"(?<!\S)(?!" + number + rb"(?!\S))\S{1,30}", body)
            word = odd[0].decode("latin-1") if odd else "?"
            raise Damage(f"{word!r} is not {'an integer' if whole else 'a number'}") from None

    def table(self, rows: int, *columns: tuple[str, int]) -> list[NDArray]:
        width = sum(width for _, width in columns)
        _require(rows * width, len(self.values))
        records = self.values[: rows * width].reshape(rows, width)
        self.values = self.values[rows * width :]
        found = []
        for kind, width in columns:
            part, records = records[:, :width], records[:, width:]
            if kind != "d" and part.dtype.kind == "f":
                if not ((np.abs(part) <= EXACT) & (part == np.rint(part))).all():
                    raise Damage("it has a fraction in the place of a tag or a count")
                part = part.astype(np.int64)
            found.append(part)
        return found

    def integers(self) -> NDArray[np.int64]:
        return self.take("i", len(self.values))

    def finish(self) -> None:
        if len(self.values):
            raise Damage("it holds more numbers than its counts say")


class BinaryNumbers(Numbers):
    def __init__(self, body: bytes, format: Format) -> None:
        self.body = body
        self.position = 0
        codes = {"i": "i4", "s": f"i{format.size_bytes}", "d": "f8"}
        self.types = {kind: np.dtype(format.byte_order + code) for kind, code in codes.items()}

    def table(self, rows: int, *columns: tuple[str, int]) -> list[NDArray]:
        record = np.dtype([("", self.types[kind], (width,)) for kind, width in columns])
        _require(rows * record.itemsize, len(self.body) - self.position)
        records = np.frombuffer(self.body, record, rows, self.position)
        self.position += records.nbytes
        with np.errstate(invalid="ignore"):
            return [
                records[f"f{number}"].astype(float if kind == "d" else np.int64)
                for number, (kind, _) in enumerate(columns)
            ]

    def integers(self) -> NDArray[np.int64]:
        return self.take("i", (len(self.body) - self.position) // 4)

    def finish(self) -> None:
        if self.body[self.position :].strip():
            raise Damage("it holds more numbers than its counts say")
