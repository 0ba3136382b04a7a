"""What ``solve``, ``check`` and ``study`` do."""

from __future__ import annotations

import signal
import sys
import time
from argparse import Namespace
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from firedrake import COMM_WORLD, Function, MeshGeometry

import ocp

from ..analysis.posterior import uncertainty
from ..checks import check
from ..declaration.expressions import is_real
from ..declaration.problem import Problem
from ..discrete.groups import groups
from ..discrete.hierarchy import cell_count, check_memory, fits, refined
from ..errors import ProblemError
from ..io.files import staging
from ..io.output import Output
from ..io.problem_file import ProblemFile
from ..io.tables import as_text
from ..io.text import Progress
from ..solvers.core.method import Solver
from ..solvers.driver.run import Run, default_solver
from ..studies import check_format, study
from .checkpoints import Checkpoints, saved_run
from .reporting import announcing_compilation, report, say


def run(arguments: Namespace) -> int:
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # PETSc would report a closed pipe as a crash
    try:
        command = {"solve": _solve, "check": _check, "study": _study}[arguments.command]
        with announcing_compilation():
            return command(ProblemFile(arguments.problem), arguments)
    except (Exception, KeyboardInterrupt) as error:
        return report(error, arguments.problem)


def _solver(
    name: str | None, options: list[tuple[str, Any]], problem: Problem | None = None
) -> Solver:
    kind = type(default_solver(problem)) if problem and not name else getattr(ocp, str(name))
    valid = [option.name for option in fields(kind)]
    for option, _ in options:
        if option not in valid:
            raise ProblemError(
                f"{kind.__name__} has no option {option!r}; it has {', '.join(valid)}"
            )
    return kind(**dict(options))


def _mesh(file: ProblemFile, arguments: Namespace) -> MeshGeometry:
    n = arguments.mesh or arguments.n or file.default_size()
    levels = arguments.refine
    mesh = ocp.read_mesh(arguments.mesh) if arguments.mesh else file.mesh(n)
    cells = cell_count(mesh) * 2.0 ** (mesh.topological_dimension * min(levels, 40))
    check_memory(mesh.comm, cells, f"the mesh refined {levels} times")
    if levels and mesh.extruded:
        return file.mesh(n * 2**levels)
    other_domain = levels and arguments.mesh and file.snap and not fits(file.snap, mesh)
    return refined(mesh, levels, None if other_domain else file.snap)


def _describe(mesh: MeshGeometry) -> str:
    """The mesh in a line, and a table of its groups."""
    cell = mesh.ufl_cell().cellname
    degree = mesh.coordinates.ufl_element().embedded_subdegree
    text = f"{cell_count(mesh):,} cells ({cell}) in {mesh.geometric_dimension}D"
    text += f", curved to order {degree}" * (degree > 1)
    rows = [asdict(group) for group in groups(mesh)]
    return f"{text}\n{as_text(rows)}\n" if rows else f"{text}, with no tags\n"


def _solve(file: ProblemFile, arguments: Namespace) -> int:
    parameters = dict(arguments.set)
    file.check_parameters(parameters)
    if arguments.solver:
        _solver(arguments.solver, arguments.option)
    identity = {
        "problem": file.name,
        "set": repr(sorted(parameters.items())),
        "refine": arguments.refine,
    }
    identity["mesh"] = (
        Path(arguments.mesh).name if arguments.mesh else arguments.n or file.default_size()
    )
    output = Output(arguments.out, COMM_WORLD, identity) if arguments.out else None
    saved = saved_run(output) if output and arguments.resume else None

    began = time.perf_counter()
    mesh = saved._mesh if saved else _mesh(file, arguments)
    seconds = time.perf_counter() - began
    ranks = mesh.comm.size
    say(f"{file.name}: {cell_count(mesh):,} cells on {ranks} rank(s), mesh in {seconds:.1f} s")
    problem = file.problem(mesh, parameters)
    solver = _solver(
        arguments.solver or (saved.solver if saved else None), arguments.option, problem
    )
    if saved and saved.solver != type(solver).__name__:
        raise ProblemError(f"the checkpoint is {saved.solver}'s; use that solver, or drop --resume")

    progress = Progress(sys.stdout, COMM_WORLD.size) if COMM_WORLD.rank == 0 else None
    with Checkpoints(output, arguments.checkpoint_every) as checkpoints:

        def monitor(row: dict[str, Any]) -> None:
            if progress:
                progress(row)
            checkpoints.after_step(solving)

        solving = Run(problem, solver, monitor, saved)
        result = solving.result()
    say(result)
    for control in (u for u in result.controls if isinstance(u, Function) and is_real(u)):
        values = ", ".join(f"{value:.8g}" for value in control.dat.data_ro.flat)
        say(f"  {control.name():<14} {values}")
    if getattr(file.module, "POSTERIOR", False):
        posterior = uncertainty(problem)
        say(str(posterior))
        if output:
            posterior.plot(output.directory / "uncertainty.png")
    if output:
        output.finish(result)
        say(f"wrote result.h5, .pvd, .png and .json to {output.directory}")
    return 0


def _check(file: ProblemFile, arguments: Namespace) -> int:
    file.check_parameters(dict(arguments.set))
    mesh = _mesh(file, arguments)
    say(f"{file.name}: {_describe(mesh)}")  # first, as it explains a complaint about a tag
    problem = file.problem(mesh, dict(arguments.set))
    lines, passed = check(problem, _solver(arguments.solver, arguments.option, problem))
    say("\n".join(f"{name:<40}{text}" for name, text in lines.items()))
    say(
        f"{file.name} is valid"
        if passed
        else "a test FAILED: the forms have a kink or are undefined near the start, "
        "or ocp differs from plain Firedrake"
    )
    return 0 if passed else 1


def _study(file: ProblemFile, arguments: Namespace) -> int:
    paths = []
    for path in arguments.out:
        folder = not path.suffix or path.is_dir()
        paths += (
            [path / f"study.{kind}" for kind in ("csv", "md", "tex", "png")] if folder else [path]
        )
    for path in paths:
        check_format(path)
        with staging(COMM_WORLD, path.parent):
            pass
    parameters = dict(arguments.set)
    solvers = [_solver(name, arguments.option) for name in arguments.solver or ()]
    if arguments.option and not solvers:
        raise ProblemError("--option needs --solver in a study")

    def monitor(row: dict[str, Any]) -> None:
        if COMM_WORLD.rank == 0:
            setting = "".join(f", {name} = {row.get(name)}" for name in parameters)
            print(
                f"{row['solver']}{setting}, n = {row['n']}: {row['status']}",
                file=sys.stderr,
                flush=True,
            )

    table = study(
        file,
        arguments.n,
        solvers or None,
        parameters=parameters,
        nested=arguments.nested,
        monitor=monitor,
    )
    say(table)
    for path in paths:
        table.save(path)
    return 1 if table.failed else 0
