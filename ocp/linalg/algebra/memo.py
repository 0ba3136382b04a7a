"""Values that are kept for as long as they are asked for from the same object."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar
from weakref import ref

from .matrices import Matrix

T = TypeVar("T")


class Memo:
    """One value for each name. Matrices never change, so identity tells when it is stale.

    It does not keep a matrix alive.
    """

    def __init__(self) -> None:
        self._kept: dict[str, tuple[Callable[[], object], Any]] = {}

    def __call__(self, name: str, source: object, make: Callable[[], T]) -> T:
        if name not in self._kept or self._kept[name][0]() is not source:
            self._kept.pop(name, None)  # the old value's memory goes first
            self._kept[name] = ref(source) if isinstance(source, Matrix) else lambda: source, make()
        return self._kept[name][1]
