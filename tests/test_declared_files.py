"""Results with cases, further meshes, Real fields and midpoints, in files, pictures and studies."""

from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from helpers import bundled, largest
from test_declarations import EXAMPLES

import ocp
from ocp.cli import main
from ocp.solvers.driver.run import Run

FORMAT_3 = Path(__file__).parent / "data" / "format-3.h5"  # tomography: n 4, 2 drives, 2 cells


def shared(path):
    return Path(COMM_WORLD.bcast(str(path)))


def sizes(field):
    if isinstance(field, Function):
        return [assemble(inner(field, field) * dx(field.function_space().mesh().unique()))]
    return [size for own in field for size in sizes(own)]


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["cases in time", "Real state in time", "Submesh of facets"])
def test_a_result_is_saved_loaded_and_drawn(name, tmp_path):
    result, folder = ocp.solve(EXAMPLES[name]().problem()), shared(tmp_path)
    result.save(folder / "result.h5")
    loaded = ocp.load(folder / "result.h5")
    for field in ("state", "control", "adjoint"):
        assert sizes(getattr(loaded, field)) == pytest.approx(sizes(getattr(result, field)))
    if result.in_time:
        assert sizes(loaded.control[0].at(1.0)) == pytest.approx(sizes(result.control[0][-1]))
    loaded.plot(folder / "result.png")
    assert (folder / "result.png").stat().st_size > 10_000


def test_a_solve_with_cases_goes_on_from_a_result():
    example = EXAMPLES["cases in time"]()
    bounds = [ocp.Bounds(example.y, upper=0.8), ocp.IntegralBounds(example.y * dx, upper=0.3)]
    first = ocp.solve(example.problem(bounds))
    resumed = Run(example.problem(bounds), None, None, first).result()
    assert resumed.iterations - first.iterations <= 2
    assert resumed.objective == pytest.approx(first.objective, rel=1e-6)


def test_the_command_writes_and_resumes_further_meshes(tmp_path, capsys):
    words = ["solve", "tomography", "--n", "4", "--set", "drives=2", "--set", "cells=2"]
    for more in ([], ["--resume"]):
        assert main([*words, "--out", str(tmp_path), *more]) == 0
    assert "resuming" in capsys.readouterr().out and list(tmp_path.glob("*/mesh_1.pvd"))
    stored, result = ocp.load(FORMAT_3), ocp.load(tmp_path / "result.h5")
    assert len(stored.state) == 2 and stored.control.function_space().dim() == 9
    assert sizes([stored.state, stored.control]) == pytest.approx(
        sizes([result.state, result.control])
    )


def test_the_limit_holds_for_each_uncertain_load():
    tops = [largest(y) for y in ocp.solve(bundled("uncertain_load", 12, samples=3)).state]
    assert max(tops) == pytest.approx(0.5, rel=1e-6)


def test_the_string_comes_to_rest_within_the_rate_limit():
    result = ocp.solve(bundled("vibration", 8, steps=40))
    energies = [assemble((w[0].dx(0) ** 2 + w[1] ** 2) * dx) for w in result.state]
    rates = np.diff([float(force) for force in result.control]) / 0.1
    assert energies[-1] < 0.02 * energies[0] and np.abs(rates).max() == pytest.approx(8, rel=1e-5)


def test_a_study_shows_the_midpoint_rules_order():
    study = ocp.study(
        "vibration", [4], parameters={"steps": [80, 160, 320], "rate": [1e3], "alpha": [0.1]}
    )
    assert [study.rows[1][f"{name} τ rate"] for name in ("state", "control")] == pytest.approx(
        [2, 2], abs=0.25
    )
