import json
import signal
import subprocess
import time
import uuid
from pathlib import Path

import pytest
from firedrake import COMM_WORLD, Function, FunctionSpace
from helpers import J64, launch, python, unit_square

import ocp
from ocp.cli.arguments import parse
from ocp.cli.commands import run
from ocp.cli.reporting import announcing_compilation
from ocp.io.catalogue import bundled
from ocp.io.output import Output
from ocp.io.problem_file import ProblemFile
from ocp.upstream import compiled


def command(capsys, *words):
    status = run(parse([str(word) for word in words])[0])
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    return status, "".join(capsys.readouterr())


def test_help_and_list_do_not_import_firedrake():
    for word in ("--help", "list"):
        done = python("-X", "importtime", "-m", "ocp", word)
        assert done.returncode == 0 and "petsc4py" not in done.stderr
    assert all(name in done.stdout for name in J64)


def test_solve_on_two_ranks_writes_files_that_one_rank_loads(tmp_path):
    done = python(
        "-m", "ocp", "solve", "control_bound", "--out", tmp_path / "a b", "-log_view", ranks=2
    )
    assert done.stdout.count("SemismoothNewton converged") == 1 and "\033" not in done.stdout
    assert all(
        f"ocp.{event}" in done.stdout for event in ("assemble", "factor", "krylov", "transfer")
    )
    summary = json.loads((tmp_path / "a b/result.json").read_text())
    assert summary["objective"] == pytest.approx(J64["control_bound"], rel=1e-8)
    assert summary["history"] and summary["options"]["nested"] and summary["versions"]["firedrake"]
    assert ocp.load(tmp_path / "a b/result.h5").objective == summary["objective"]
    piece = (tmp_path / "a b/result.pvd").read_text().split('file="')[1].split('"')[0]
    assert (tmp_path / "a b" / piece).is_file() and (tmp_path / "a b/result.png").is_file()


@pytest.mark.parametrize(
    "how, name, best",
    [
        (signal.SIGINT, "state_obstacle", J64["state_obstacle"]),
        (signal.SIGKILL, "state_obstacle", J64["state_obstacle"]),
        (signal.SIGKILL, "heat_state --n 16 --set steps=8", 0.183419011179),  # Clarabel's
    ],
    ids=["interrupted", "killed", "killed in time"],
)
def test_an_interrupted_run_resumes(how, name, best, tmp_path, capsys):
    words = ["solve", *name.split(), "--option", "nested=False", "--out", tmp_path]
    process = subprocess.Popen(
        **launch("-m", "ocp", *words, "--checkpoint-every", 0), stdout=subprocess.DEVNULL
    )
    while process.poll() is None and not (
        (tmp_path / "checkpoint.h5").exists() and any(tmp_path.glob(".ocp-*"))
    ):
        time.sleep(0.002)
    process.send_signal(how)  # while it writes a later checkpoint
    assert process.wait() in (130, -9)
    assert "another run" in command(capsys, *words, "--resume", "--n", 32)[1]
    status, text = command(capsys, *words, "--resume")
    assert status == 0 and "resuming from" in text
    assert ocp.load(tmp_path / "result.h5").objective == pytest.approx(best, rel=1e-6)
    assert not list(tmp_path.glob(".ocp-*")) and not (tmp_path / "checkpoint.h5").exists()


@pytest.mark.parametrize(
    "words, status, message",
    [
        ("solve nowhere", 2, "bundled ones are"),
        ("solve control_bound --set beta=1", 2, "no parameter 'beta'; it has alpha"),
        ("solve control_bound --n 1000000", 2, "GB of memory"),
        ("solve subdomain --mesh lshape --refine 20", 2, "GB of memory"),
        ("solve control_bound --n 8 --option tol=1", 2, "no option 'tol'"),
        ("solve control_bound --n 8 --option max_iterations=1", 1, "max_iterations is reached"),
        (f"solve control_bound --out {__file__}", 2, "cannot write to"),
        (
            "solve subdomain --mesh lshape.msh --refine 2 --solver interior-point",
            0,
            "geometric multigrid",
        ),
        ("solve state_and_control --n 8 --solver descent", 0, "by method      Descent "),
        ("check semilinear --n 8", 0, "ok (order 3.00, expected 3)"),
        ("study control_bound --n 8 16 --solver ssn barrier --set alpha=1e-3,1e-6", 1, "FAILED"),
    ],
)
def test_statuses_and_messages(words, status, message, capsys):
    found, text = command(capsys, *words.split())
    assert found == status and message in text and "Traceback" not in text


@pytest.mark.parametrize("mistake", ["upper=zero", "upper=0.0, lower=1.0", "upper=0.0 0.0"])
def test_a_mistake_is_shown_with_its_line(mistake, tmp_path, capsys):
    source = bundled()["control_bound"].read_text()
    line = source[: source.index("upper=0.0")].count("\n") + 1
    (path := tmp_path / "mine.py").write_text(
        source.replace("upper=0.0", mistake), "utf-8-sig", newline="\r\n"
    )
    status, text = command(capsys, "solve", path, "--n", 4)
    assert status == 2 and f"mine.py, line {line}" in text and "Traceback" not in text


def test_the_summary_keeps_parameters_that_share_a_name(tmp_path):
    result = ocp.solve(ProblemFile("robin").problem(unit_square(6), {}))
    space = FunctionSpace(unit_square(6), "R", 0)
    result.control = [Function(space, name=n).assign(k) for k, n in enumerate(["a", "a", "a (2)"])]
    result._regions, result._multipliers = [[]] * 3, []
    Output(tmp_path, COMM_WORLD, {}).finish(result)
    found = json.loads((tmp_path / "result.json").read_text())["parameters"]
    assert found == {"a": [0], "a (3)": [1], "a (2)": [2]}


def test_refinement_never_replaces_the_files_own_mesh(tmp_path):
    (path := Path(tmp_path, "graded.py")).write_text(
        "from firedrake import *\nproblem = print\n"
        "def mesh(n):\n    m = UnitSquareMesh(n, n)\n"
        "    m.coordinates.dat.data[:] **= 2\n    return m\n"
    )
    coordinates = ProblemFile(path).mesh(64).coordinates.dat.data_ro
    assert coordinates[coordinates > 0].min() == pytest.approx(64.0**-2)


def test_compilation_is_announced_once(capsys):
    with announcing_compilation():
        for _ in range(2):  # sources that no cache has seen
            compiled(f"int f{uuid.uuid4().hex}(void) {{ return 0; }}", (), (), COMM_WORLD)
    assert capsys.readouterr().err.count("ompiling") == 1
