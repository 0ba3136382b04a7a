"""The bundled problem files, found without importing Firedrake."""

from __future__ import annotations

import ast
from importlib.resources import files
from pathlib import Path


def bundled() -> dict[str, Path]:
    folder = Path(str(files("ocp.problems")))
    return {path.stem: path for path in sorted(folder.glob("[!_]*.py"))}


def headline(path: Path) -> str:
    return (ast.get_docstring(ast.parse(path.read_bytes())) or "").partition("\n")[0]
