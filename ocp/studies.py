"""Mesh-independence studies: one solve for each mesh, solver and parameter value."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import firedrake as fd
from mpi4py import MPI

from .accuracy import solution_errors
from .discrete.hierarchy import cell_count
from .errors import ConvergenceError, ProblemError
from .io import tables
from .io.files import PathLike, on_root, replacing
from .io.problem_file import ProblemFile
from .result import Result
from .solvers.core.method import Solver
from .solvers.driver.run import default_solver, solve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = dict[str, Any]


@dataclass(repr=False)
class Study:
    """``rows`` has one dict for each run. Printing it gives the table."""

    rows: list[Row]
    _labels: list[str]  # of the series that each row belongs to
    _comm: MPI.Comm

    @property
    def failed(self) -> list[Row]:
        return [row for row in self.rows if row["status"] != "ok"]

    def __repr__(self) -> str:
        return tables.as_text(self.rows)

    def _repr_html_(self) -> str:
        return tables.as_html(self.rows)

    def save(self, path: PathLike) -> None:
        """Write the table as .csv, .md, .tex or .txt, or the plot as .png, .pdf or .svg."""
        check_format(path)
        if (suffix := Path(path).suffix.lower()) not in tables.FORMATS:
            self.plot(path)
            return
        with replacing(self._comm, path) as temporary:
            on_root(
                self._comm, lambda: temporary.write_text(tables.FORMATS[suffix](self.rows), "utf-8")
            )

    def plot(self, path: PathLike | None = None) -> Figure | None:
        """Steps, time and errors against n. Under MPI rank 0 alone gets the figure."""
        from .io import panels

        found = []
        titles = {"newton": "Newton steps", "krylov": "Krylov steps", "time": "time (s)"}
        for name, title in (
            titles | {f"{k} error": f"{k} error" for k in ("state", "control", "J")}
        ).items():
            series: dict[str, tuple[list[int], list[float]]] = {}
            for label, row in zip(self._labels, self.rows, strict=True):
                if row["status"] == "ok" and row.get(name):
                    sizes, values = series.setdefault(label, ([], []))
                    sizes.append(row["n"])
                    values.append(row[name])
            if series or name == "newton":
                logarithmic = name not in ("newton", "krylov")
                found.append(
                    (title, partial(panels.curves, series=series, logarithmic=logarithmic))
                )
        return panels.figure(self._comm, found, path)


def check_format(path: PathLike) -> None:
    known = [*tables.FORMATS, ".png", ".pdf", ".svg"]
    if Path(path).suffix.lower() not in known:
        raise ProblemError(f"cannot write a study to {path}; end its name in {', '.join(known)}")


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def study(
    problem: PathLike | object,
    n: int | Iterable[int],
    solvers: Solver | Iterable[Solver] | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    nested: bool = False,
    monitor: Callable[[Row], object] | None = None,
) -> Study:
    """Solve a problem file for each size in ``n``, each solver and each choice of parameters.

    ``problem`` is a bundled name, a path, or a module with ``mesh`` and ``problem``. A run that
    fails is marked in its row's ``status``, and the others go on. Errors are measured against
    the file's ``exact``, or else the finest mesh. ``monitor`` gets each row as its run ends.
    Several values of a parameter ``steps`` also give rates in the time step, on each mesh.
    """
    file = problem if isinstance(problem, ProblemFile) else ProblemFile(problem)
    choices = {name: _listed(values) for name, values in (parameters or {}).items()}
    file.check_parameters(choices)
    sizes = sorted({operator.index(size) for size in _listed(n)})
    methods = _listed(solvers)
    if not sizes or sizes[0] < 1:
        raise ProblemError(f"n must hold positive integers, not {n!r}")
    if not all(solver is None or isinstance(solver, Solver) for solver in methods):
        raise ProblemError("solvers must be instances such as ocp.MoreauYosida()")
    mesh_for = functools.cache(file.mesh)
    comm = fd.COMM_WORLD
    rows = []
    labels = []
    by_steps: dict[str, list[tuple[Row, Result]]] = {}  # runs that differ in their steps alone
    for values, solver in itertools.product(itertools.product(*choices.values()), methods):
        setting = dict(zip(choices, values, strict=True))
        runs = []
        shown = {
            f"{name} (set)" if name in RESERVED else name: value for name, value in setting.items()
        }
        for size in sizes:
            row: Row = {"solver": _label(solver, methods), **shown, "n": size}
            runs.append((row, result := _run(file, mesh_for, setting, solver, nested, row)))
            comm = result._mesh.comm if result else comm
            if result and result.in_time and len(choices.get("steps", ())) > 1:
                key = repr([solver, size, setting | {"steps": None}])
                by_steps.setdefault(key, []).append((row, result))
            if monitor:
                monitor(dict(row))
        _add_errors(file, setting, [(row, result) for row, result in runs if result])
        for row, _ in runs:
            rows.append(row)
            labels.append(", ".join([row["solver"], *(f"{k} = {v}" for k, v in setting.items())]))
    for series in by_steps.values():
        _add_rates_in_time(series)
    names = sorted(dict.fromkeys(name for row in rows for name in row), key=_position)
    return Study([{name: row.get(name) for name in names} for row in rows], labels, comm)


LAST = ("notes", "status")  # the columns of free text
RESERVED = ("solver", "n", "newton", "methods", "krylov", "J", "violation", "time", "path", *LAST)


def _position(column: str) -> int:
    return LAST.index(column) if column in LAST else -1


def _label(solver: Solver | None, all_solvers: list[Solver | None]) -> str:
    """The class's name, with the options that tell it from others of its class."""
    if solver is None:
        return "default"
    twins = [other for other in all_solvers if type(other) is type(solver)]
    options = [f"{k}={v}" for k, v in vars(solver).items() if any(vars(t)[k] != v for t in twins)]
    return type(solver).__name__ + (f"({', '.join(options)})" if options else "")


def _run(
    file: ProblemFile,
    mesh_for: Callable[[int], fd.MeshGeometry],
    setting: Row,
    solver: Solver | None,
    nested: bool,
    row: Row,
) -> Result | None:
    try:
        problem = file.problem(mesh_for(row["n"]), setting)
        if solver is None:
            solver = default_solver(problem)
            row["solver"] = type(solver).__name__
        result = solve(problem, replace(solver, nested=nested))
    except (ConvergenceError, ProblemError, ArithmeticError) as error:
        row["status"] = f"FAILED: {error}"
        return None
    last = result.history[-1] if result.history else {}
    if problem.time:
        row["steps"] = problem.time.steps
    row |= {
        "newton": result.iterations,
        "methods": result._steps_by_method(),
        "krylov": result.linear_iterations,
        "J": result.objective,
        "violation": last.get("violation", max(0.0, -last.get("margin", 0.0))),
        "time": result.time,
    }
    if path := steps_by_parameter(result):
        row["path"] = path
    if notes := [f"step {r['iteration']}: {r['note']}" for r in result._own_rows if r.get("note")]:
        row["notes"] = "; ".join(notes)
    row["status"] = "ok"
    return result


def steps_by_parameter(result: Result) -> str:
    """The Newton steps for each γ, ε or μ on the finest mesh, as the papers print them."""
    rows = result._own_rows
    fixed = result.options.get("epsilon") is not None
    for name in ("gamma", "mu" if fixed else "epsilon", "mu"):
        if counts := Counter(row[name] for row in rows if name in row):
            return f"{name} " + " ".join(f"{value:.3g}:{count}" for value, count in counts.items())
    return ""


def _add_errors(file: ProblemFile, setting: Row, runs: list[tuple[Row, Result]]) -> None:
    before: tuple[float, dict[str, float]] | None = None
    t = fd.Constant(0.0)
    for row, result in runs:
        mesh = result._mesh
        reference = file.exact(mesh, setting | ({"t": t} if result.in_time else {})) or runs[-1][1]
        if reference is result:
            return
        errors = solution_errors(result, reference, t)
        h = cell_count(mesh) ** (-1 / mesh.topological_dimension)
        for name, error in errors.items():
            row[f"{name} error"] = error
            row[f"{name} rate"] = None
            if before and before[0] != h and error > 0 and before[1][name] > 0:
                row[f"{name} rate"] = math.log(before[1][name] / error) / math.log(before[0] / h)
        before = h, errors


def _add_rates_in_time(runs: list[tuple[Row, Result]]) -> None:
    """Each run is compared with the next on its mesh, so that the mesh's own error cancels."""
    before: Row = {}
    for (row, result), (_, finer) in itertools.pairwise(sorted(runs, key=lambda r: r[0]["steps"])):
        for name, error in solution_errors(result, finer).items():
            row[f"{name} τ error"] = error
            row[f"{name} τ rate"] = None
            if error and (earlier := before.get(f"{name} τ error")):
                ratio = row["steps"] / before["steps"]
                row[f"{name} τ rate"] = math.log(earlier / error) / math.log(ratio)
        before = row
