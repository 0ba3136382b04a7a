"""Resident memory over 200 solves with changing data: python benchmarks/repeated.py"""

from pathlib import Path

import firedrake as fd

import ocp
from ocp.declaration.expressions import inputs
from ocp.io.problem_file import ProblemFile

file = ProblemFile("control_bound")
mesh = file.mesh(128)
for label, fresh in (("one problem", False), ("a new problem each time", True)):
    problem, sizes = file.problem(mesh, {}), []
    for count in range(1, 201):
        problem = file.problem(mesh, {}) if fresh else problem
        (alpha,) = inputs(problem.cost) - set(problem.unknowns)
        alpha.assign(1e-5 * (1 + count % 7 / 10))
        ocp.solve(problem)
        if count in (1, 25, 50, 100, 150, 200):
            sizes.append(
                f"{count}: {int(Path('/proc/self/statm').read_text().split()[1]) / 256:.0f} MB"
            )
    fd.PETSc.Sys.Print(f"{label}: {', '.join(sizes)}")
