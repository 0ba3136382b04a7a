"""Problem files: Python with ``mesh(n)`` and ``problem(mesh, ...)``."""

from __future__ import annotations

import ast
import gc
import inspect
import math
import sys
from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any

import firedrake as fd

from ..declaration.problem import Problem
from ..discrete.groups import Fingerprint
from ..discrete.hierarchy import Snap, cell_count, check_memory, refined
from ..errors import ProblemError
from ..upstream import hierarchy_of
from .catalogue import bundled

PROBES = 4, 8  # the sizes at which mesh(n) is tried out
COARSEST_CELLS = 1500  # a hierarchy ends at the first mesh with fewer


class ProblemFile:
    """From a bundled problem's name, a path, or any object with the same functions."""

    def __init__(self, source: str | PathLike[str] | object) -> None:
        self.path: Path | None = None
        if isinstance(source, str | PathLike):
            self.path = _find(str(source))
            source = _execute(self.path)
        self.module: Any = source
        self.name = self.path.stem if self.path else getattr(source, "__name__", "problem")
        if not callable(getattr(source, "problem", None)):
            raise ProblemError(
                f"{self.path or source!r} has no function problem(mesh, ...); "
                "a problem file defines that and mesh(n)"
            )

    def default_size(self) -> int:
        parameters = list(inspect.signature(self._mesh_function()).parameters.values())
        default = parameters[0].default if parameters else None
        return default if isinstance(default, int) else 64

    def _mesh_function(self) -> Callable[[int], object]:
        function = getattr(self.module, "mesh", None)
        if not inspect.isroutine(function):
            raise ProblemError(f"{self.name} has no function mesh(n); add one, or give --mesh")
        return function

    def _mesh(self, n: int) -> fd.MeshGeometry:
        mesh = self._mesh_function()(n)
        mesh = mesh[-1] if isinstance(mesh, fd.HierarchyBase) else mesh
        if not isinstance(mesh, fd.MeshGeometry):
            raise ProblemError(
                f"{self.name}: mesh(n) must return a mesh, not {type(mesh).__name__}"
            )
        return mesh

    @property
    def snap(self) -> Snap | None:
        return getattr(self.module, "snap", None)

    def mesh(self, n: int) -> fd.MeshGeometry:
        """``mesh(n)``, as the finest mesh of a hierarchy if that has the same cells and tags.

        If the file defines ``snap(points)``, the cells may lie elsewhere: new boundary points go
        where that says.
        """
        if not isinstance(n, int) or n < 1:
            raise ProblemError(f"n must be a positive integer, not {n!r}")
        levels = self._levels(n)
        finest = None
        try:
            # A mesh that differs mostly does so after one refinement, which is cheap to try.
            if levels == 1 or (levels and self._hierarchy(n >> (levels - 1), 1)):
                finest = self._hierarchy(n, levels, levels > 1 and _is_plain(self._mesh_function()))
        except Exception:  # a file need not be able to make a size that nobody asked for
            if self.snap:
                raise
        return finest or self._mesh(n)

    def _hierarchy(self, n: int, levels: int, certain: bool = False) -> fd.MeshGeometry | None:
        """``mesh(n)`` by so many refinements, if they give it."""
        wanted = None if certain else Fingerprint.of(self._mesh(n))
        if wanted and levels > 1:  # never hold two large meshes at once
            gc.collect()
        finest = refined(self._mesh(n >> levels), levels, self.snap, like_box=True)
        same = not wanted or Fingerprint.of(finest).matches(wanted, places=not self.snap)
        return finest if same else None

    def _levels(self, n: int) -> int:
        """How many refinements are worth trying, judged by two small meshes."""
        if n < 2 * PROBES[1]:
            return 0
        try:
            small, large = map(self._mesh, PROBES)
        except Exception:  # a file may insist on a size; its own errors show in the real call
            return 0
        growth = math.log2(cell_count(large) / cell_count(small))
        cells = cell_count(large) * math.exp(min(growth * math.log(n / PROBES[1]), 200))
        check_memory(large.comm, cells, f"the mesh for n = {n}")
        dimension = small.topological_dimension
        levels = 0
        derived = large.extruded or large.submesh_parent is not None or hierarchy_of(large)[0]
        if derived or abs(growth - dimension) > 1e-9:
            return 0
        while n % 2 == 0 and n > PROBES[0] and cells > COARSEST_CELLS:
            n = n // 2
            cells = cells / 2**dimension
            levels = levels + 1
        return levels

    def check_parameters(self, names: Iterable[str]) -> None:
        signature = list(inspect.signature(self.module.problem).parameters.values())[1:]
        valid = [parameter.name for parameter in signature]
        unknown = [name for name in names if name not in valid]
        if unknown and not any(p.kind is p.VAR_KEYWORD for p in signature):
            raise ProblemError(
                f"{self.name} has no parameter {unknown[0]!r}; it has {', '.join(valid) or 'none'}"
            )

    def problem(self, mesh: fd.MeshGeometry, parameters: Mapping[str, Any]) -> Problem:
        self.check_parameters(parameters)
        problem = self.module.problem(mesh, **parameters)
        if not isinstance(problem, Problem):
            raise ProblemError(
                f"{self.name}: problem(mesh) must return a Problem, not {type(problem).__name__}"
            )
        return problem

    def exact(self, mesh: fd.MeshGeometry, parameters: Mapping[str, Any]) -> dict[str, Any] | None:
        """The known solution's "state", "control", "adjoint" and "objective", or some of them."""
        function = getattr(self.module, "exact", None)
        keys = ("state", "control", "adjoint")
        if function is None:
            return None
        signature = inspect.signature(function).parameters
        anything = any(p.kind is p.VAR_KEYWORD for p in signature.values())
        found = function(
            mesh, **{k: v for k, v in parameters.items() if anything or k in signature}
        )
        if isinstance(found, tuple | list):
            found = dict(zip(keys, found, strict=False))
        if not isinstance(found, dict) or not set(found) <= {*keys, "objective"}:
            raise ProblemError(
                f"{self.name}: exact(mesh) must return a dict with some of the keys "
                "state, control, adjoint and objective"
            )
        return found


def _is_plain(function: Callable[[int], object]) -> bool:
    """Whether ``mesh(n)`` only returns a grid of Firedrake's, as ``UnitSquareMesh(2 * n, n)``.

    What one refinement shows then holds for all, which saves building the large mesh twice.
    """
    try:
        (definition,) = ast.parse(inspect.getsource(function)).body
    except (OSError, TypeError, SyntaxError, ValueError):
        return False
    if not isinstance(definition, ast.FunctionDef) or definition.decorator_list:
        return False
    match definition.body[bool(ast.get_docstring(definition)) :]:
        case [ast.Return(ast.Call(ast.Name(name), arguments, keywords))]:
            maker = inspect.getclosurevars(function).globals.get(name)
            parts = [part for tree in (*arguments, *keywords) for part in ast.walk(tree)]
            products = ast.Constant | ast.Name | ast.BinOp | ast.Mult | ast.keyword | ast.Load
            grid = getattr(maker, "__module__", None) == fd.UnitSquareMesh.__module__
            return grid and all(isinstance(part, products) for part in parts)
    return False


def _find(source: str) -> Path:
    known = bundled()
    if Path(source).is_file():
        return Path(source)
    if source in known:
        return known[source]
    raise ProblemError(
        f"there is no file or bundled problem {source!r}; the bundled ones are {', '.join(known)}"
    )


def _execute(path: Path) -> ModuleType:
    """Run the file as a module that can import its neighbours."""
    module = ModuleType(f"_ocp_problem_{path.stem}")
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module
    if path not in bundled().values() and (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    source = path.read_bytes()
    if source.startswith((b"\xff\xfe", b"\xfe\xff")):
        source = source.decode("utf-16").encode()
    if b"\0" in source:
        raise ProblemError(f"{path} is not a Python file; a mesh goes after --mesh")
    exec(compile(source, str(path), "exec", dont_inherit=True), module.__dict__)
    return module
