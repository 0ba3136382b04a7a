"""The command line's grammar."""

from __future__ import annotations

import argparse
import ast
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from .. import __version__

SOLVERS = {
    "SemismoothNewton": ("ssn", "pdas", "semismooth"),
    "MoreauYosida": ("my",),
    "InteriorPoint": ("ip",),
    "SmoothedBarrier": ("barrier",),
    "Descent": (),
}


def _solver(text: str) -> str:
    for name, aliases in SOLVERS.items():
        if re.sub("[-_]", "", text.lower()) in (name.lower(), *aliases):
            return name
    raise argparse.ArgumentTypeError(f"unknown solver {text!r}; choose from {', '.join(SOLVERS)}")


def _value(text: str) -> Any:
    with suppress(ValueError, SyntaxError):
        return ast.literal_eval(text.strip())
    with suppress(ValueError):
        return float(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (equals and name.strip().isidentifier() and value):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE, as in alpha=1e-6")
    return name.strip(), value


def _one(text: str) -> tuple[str, Any]:
    name, value = _assignment(text)
    return name, _value(value)


def _many(text: str) -> tuple[str, list[Any]]:
    name, values = _assignment(text)
    parsed = _value(values + ",")
    return name, list(parsed) if isinstance(parsed, tuple) else [
        _value(v) for v in values.split(",")
    ]


def _at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}, not {text}")
        return int(text)

    return integer


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ocp",
        description="PDE-constrained optimal control on Firedrake. Also runs under mpiexec.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"ocp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands.add_parser("list", help="show the bundled problems")
    solvers = f"{', '.join(SOLVERS)} (default: one that fits the constraints)"

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name,
            help=summary,
            description=summary.capitalize() + ".",
            allow_abbrev=False,
            epilog="Options with one dash go to PETSc, such as -log_view or -ocp_ksp_monitor.",
        )
        sub.add_argument(
            "problem", metavar="FILE_OR_NAME", help="a problem file, or a name from `ocp list`"
        )
        sub.add_argument(
            "--option",
            type=_one,
            nargs="+",
            action="extend",
            default=[],
            metavar="NAME=VALUE",
            help="an option of the solver, such as rtol=1e-6",
        )
        return sub

    solve, check = (
        command("solve", "solve a problem"),
        command("check", "validate a problem and test its derivatives"),
    )
    for sub in (solve, check):
        size = sub.add_mutually_exclusive_group()
        size.add_argument(
            "--n",
            type=_at_least(1),
            help="the size for the file's mesh(n) (default: its own, or 64)",
        )
        size.add_argument("--mesh", metavar="FILE.msh", help="a Gmsh mesh to use instead")
        sub.add_argument(
            "--refine", type=_at_least(0), default=0, metavar="K", help="refine the mesh K times"
        )
        sub.add_argument("--solver", type=_solver, metavar="NAME", help=solvers)
        sub.add_argument(
            "--set",
            type=_one,
            nargs="+",
            action="extend",
            default=[],
            metavar="NAME=VALUE",
            help="a parameter of problem(mesh, ...)",
        )
    solve.add_argument(
        "--out", type=Path, metavar="DIR", help="write result.h5, .pvd, .png and .json there"
    )
    solve.add_argument("--resume", action="store_true", help="go on from the checkpoint in --out")
    solve.add_argument(
        "--checkpoint-every",
        type=float,
        default=30.0,
        metavar="SECONDS",
        help="with --out (default: 30; 0 for every step)",
    )

    study = command("study", "tabulate steps and errors over meshes, solvers and parameters")
    study.add_argument(
        "--n",
        type=_at_least(1),
        nargs="+",
        default=[16, 32, 64],
        help="the sizes (default: 16 32 64)",
    )
    study.add_argument(
        "--solver", type=_solver, nargs="+", action="extend", metavar="NAME", help=solvers
    )
    study.add_argument(
        "--set",
        type=_many,
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=A,B",
        help="values of a parameter",
    )
    study.add_argument("--nested", action="store_true", help="start each solve from coarser meshes")
    study.add_argument(
        "--out",
        type=Path,
        nargs="+",
        action="extend",
        default=[],
        metavar="PATH",
        help="files (.csv, .md, .tex, .txt, .png, .pdf, .svg), or a directory for one of each kind",
    )
    return parser


def parse(argv: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    """ocp's arguments, and PETSc's: each option with a single dash, and the value after it."""
    ours: list[str] = []
    petsc: list[str] = []
    takes_value = False
    for word in argv:
        option = bool(re.match(r"-[A-Za-z]\w", word))
        (petsc if option or (takes_value and not word.startswith("--")) else ours).append(word)
        takes_value = option
    parser = _parser()
    arguments = parser.parse_args(ours)
    if getattr(arguments, "resume", False) and arguments.out is None:
        parser.error("--resume needs --out DIR, the directory of the interrupted run")
    return arguments, petsc
