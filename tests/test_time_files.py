"""Time-dependent results in files, pictures and commands."""

import json
from pathlib import Path

import pytest
from firedrake import *
from helpers import bundled
from PIL import Image

import ocp
from ocp.io.output import Output
from ocp.io.problem_file import ProblemFile
from ocp.solvers.driver.run import Run

FORMAT_2 = Path(__file__).parent / "data" / "format-2.h5"  # ocp solve rod --n 6 --set steps=5
ROD = ProblemFile("rod")


def moments(trajectory):
    x = SpatialCoordinate(trajectory.function_space().mesh())[0]
    return [assemble(function * (1 + x) * dx) for function in trajectory]


@pytest.mark.mpi
def test_format_2_loads():
    loaded, fresh = ocp.load(FORMAT_2), ocp.solve(bundled("rod", 6, steps=5))
    assert loaded.objective == pytest.approx(fresh.objective, rel=1e-6)
    fields = [[r.state, *r.control, r.adjoint, r.multiplier(0)] for r in (loaded, fresh)]
    for theirs, ours in zip(*fields, strict=True):
        assert list(theirs.times) == list(ours.times)
        assert moments(theirs) == pytest.approx(moments(ours), rel=1e-4, abs=1e-6)


@pytest.mark.mpi
def test_a_stopped_run_resumes_to_the_same_optimum(tmp_path):
    path, problem = COMM_WORLD.bcast(tmp_path) / "checkpoint.h5", bundled("rod", 6, steps=12)
    with pytest.raises(ocp.ConvergenceError) as stopped:
        ocp.solve(problem, ocp.MoreauYosida(max_iterations=4))
    stopped.value.result.save(path)
    saved = ocp.load(path)
    assert moments(saved.state) == pytest.approx(moments(stopped.value.result.state), rel=1e-12)
    mesh = saved.state.function_space().mesh()
    resumed = Run(ROD.problem(mesh, {"steps": 12}), None, None, saved).result()
    assert resumed.objective == pytest.approx(ocp.solve(problem).objective, rel=1e-6)
    with pytest.raises(ocp.ProblemError, match="other spaces, time steps"):
        Run(ROD.problem(mesh, {"steps": 6}), None, None, saved).result()


def test_output_has_every_time(tmp_path):
    result = ocp.load(FORMAT_2)
    Output(tmp_path, COMM_WORLD, {}).finish(result)
    assert (tmp_path / "result.pvd").read_text().count("timestep=") == 6
    summary = json.loads((tmp_path / "result.json").read_text())
    assert summary["format"] == 2 and summary["times"] == [1, 2, 3, 4, 5]
    assert summary["parameters"]["left"] == [float(u) for u in result.control[0]]
    result.plot(tmp_path / "rod.gif")
    assert Image.open(tmp_path / "rod.gif").n_frames == 5


def test_a_study_gives_the_rate_in_time():
    rows = ocp.study("heat_dirac", 16, parameters={"steps": [8, 16, 32]}).rows
    assert rows[1]["control τ rate"] == pytest.approx(1, abs=0.25)
    assert rows[0]["control error"] > 1.5 * rows[1]["control error"] > 0
