import csv
import io
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from firedrake import *
from helpers import bundled, poisson, unit_square, with_two_ranks

import ocp
from ocp.io import storage, tables
from ocp.io.problem_file import ProblemFile
from ocp.io.text import Progress
from ocp.solvers.driver.run import Run

FORMAT_1 = Path(__file__).parent / "data" / "format-1.h5"  # ocp solve state_and_control --n 6


@pytest.fixture
def folder(tmp_path):
    return COMM_WORLD.bcast(tmp_path)


def signature(value):
    if not isinstance(value, Function):
        return value
    parts = value.subfunctions
    x = SpatialCoordinate(parts[0].function_space().mesh())[0]
    quadrature = value.ufl_element().family() == "Quadrature"
    return sum(
        assemble(inner(p, p) * (1 + x) * (dx if quadrature else dx(degree=5))) for p in parts
    )


def contents(result):
    fields = [result.state, *result.controls, result.adjoint]
    return [
        signature(f)
        for f in fields + [result.multiplier(i) for i in range(len(result._multipliers))]
    ]


def p2_gradient_bound():
    mesh = unit_square(4)
    V = FunctionSpace(mesh, "CG", 2)
    y, u, v = Function(V, name="<y> $"), Function(V), TestFunction(V)
    pde, cost = inner(grad(y), grad(v)) * dx - u * v * dx, ((y - 1) ** 2 + 1e-3 * u**2) * dx
    return ocp.Problem(y, u, pde, cost, DirichletBC(V, 0, 1), ocp.NormBound(grad(y), 2))


@pytest.mark.parametrize(
    "name",
    with_two_ranks(
        ["robin", "stokes", "heaters", "advection", "p2", "interval"], "robin", "stokes", "heaters"
    ),
)
def test_saving_loading_and_plotting(name, folder):
    special = {
        "p2": p2_gradient_bound,
        "interval": lambda: poisson(UnitIntervalMesh(20), bounds=lambda y, u: ocp.Bounds(u, 0)),
    }
    result = ocp.solve(special[name]() if name in special else bundled(name, 6))
    result.save(folder / "résultat 1.h5")
    loaded = ocp.load(folder / "résultat 1.h5")
    assert contents(loaded) == pytest.approx(contents(result), rel=1e-11)
    assert loaded.history == result.history and repr(loaded) == repr(result)
    assert loaded.state.name() == result.state.name()
    figure = loaded.plot(folder / "picture.png")
    assert (folder / "picture.png").stat().st_size > 20_000
    if COMM_WORLD.rank == 0:
        titles = " ".join(axes.get_title() for axes in figure.axes)
        assert all(
            word in titles for word in ("state", "adjoint", "active set", "multiplier", "KKT")
        )


@pytest.mark.mpi
def test_format_1_opens():
    loaded, fresh = ocp.load(FORMAT_1), ocp.solve(bundled("state_and_control", 6))
    assert loaded.converged and loaded.objective == pytest.approx(fresh.objective, rel=1e-6)
    assert contents(loaded) == pytest.approx(contents(fresh), rel=1e-3)


def test_corrupt_and_newer_files(tmp_path):
    path, data = tmp_path / "bad.h5", FORMAT_1.read_bytes()
    for damaged in (
        b"",
        data[: len(data) // 2],
        data.replace(b'"objective": 0.0', b'"objective": 0.1'),
    ):
        path.write_bytes(damaged)
        with pytest.raises(ocp.ProblemError, match="corrupt"):
            ocp.load(path)
    path.write_bytes(data)
    with h5py.File(path, "a") as file:
        file.attrs["ocp_format"] = 99
    with pytest.raises(ocp.ProblemError, match=r"newer.*upgrade"):
        ocp.load(path)


def test_a_failed_write_leaves_the_earlier_file(tmp_path, monkeypatch):
    result = ocp.load(FORMAT_1)
    result.save(tmp_path / "r.h5")
    before = (tmp_path / "r.h5").read_bytes()
    monkeypatch.setattr(storage, "_checksum", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        result.save(tmp_path / "r.h5")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize(
    "name, solver",
    [
        ("control_bound", ocp.SemismoothNewton()),
        ("control_bound", ocp.InteriorPoint()),
        ("state_and_control", ocp.MoreauYosida()),
        ("state_obstacle", ocp.SmoothedBarrier()),
    ],
)
def test_resuming_from_every_step(name, solver, tmp_path):
    file = ProblemFile(name)
    run = Run(
        file.problem(unit_square(10), {}),
        solver,
        lambda row: run.snapshot().save(tmp_path / f"{row['iteration']}.h5"),
    )
    whole = run.result()
    for step in range(1, whole.iterations + 1):
        saved = ocp.load(tmp_path / f"{step}.h5")
        result = Run(
            file.problem(saved.state.function_space().mesh(), {}), solver, None, saved
        ).result()
        assert result.objective == pytest.approx(whole.objective, rel=max(solver.rtol, 1e-8))
        assert result.iterations > step and result.history[:step] == saved.history
    assert result.iterations <= whole.iterations + 3  # the path parameter came along


@pytest.mark.mpi
def test_a_study_marks_a_failure_and_goes_on(folder):
    solvers = [ocp.SemismoothNewton(), ocp.SmoothedBarrier(), ocp.InteriorPoint()]
    study = ocp.study("neumann", [8, 16, 64], solvers, parameters={"alpha": [1e-1, 1e-2]})
    assert [row["solver"] for row in study.failed] == ["SmoothedBarrier"] * 6 and len(
        study.rows
    ) == 18
    assert study.rows[1]["state rate"] == pytest.approx(2, abs=0.25)
    assert study.rows[-1]["path"].startswith("mu ")
    assert len(ElementTree.fromstring(study._repr_html_()).findall("tbody/tr")) == 18
    for suffix in ("csv", "md", "tex", "pdf"):
        study.save(folder / f"study.{suffix}")
    rows = list(csv.DictReader((folder / "study.csv").open()))
    assert float(rows[0]["J"]) == study.rows[0]["J"]


def test_latex_is_ascii_whatever_the_text():
    text = tables.as_latex([{"state τ rate": "*Λ µm² é ≤ a--b 中"}])
    assert r"state $\tau$ rate" in text
    assert r"{*}$\Lambda$ $\mu$m\textsuperscript{2} \'{e} $\leq$ a-{}-b {[}U+4E2D{]}" in text
    assert tables.as_latex([{"all": "".join(map(chr, range(0x3000)))}]).isascii()


def test_methods_and_notes_are_shown_as_text():
    result = ocp.load(FORMAT_1)
    assert "by method" not in repr(result)  # an old file does not say
    for number, row in enumerate(result.history):
        row.update(method="Descent" if number in (1, 2) else "MoreauYosida", note="")
    result.history[1]["note"] = "a <b> & c"
    result.control.rename("<script>")
    counts = f"MoreauYosida {result.iterations - 2}, Descent 2"
    assert counts in repr(result) and "step 2: a <b> & c" in repr(result)
    cells = [cell.text for cell in ElementTree.fromstring(result._repr_html_()).iter("td")]
    assert {"<script>", counts, "level 0, step 2: a <b> & c"} <= set(cells)
    progress = Progress(stream := io.StringIO())
    for row in result.history:
        progress(row)
    assert "note: a <b> & c\nlevel 0: 147 unknowns, Descent" in stream.getvalue()


def test_text_stays_text_in_tables():
    rows = [{"a_b": "=cmd|<b>$x$\n%&\\", "n": -np.pi}]
    assert list(csv.reader(io.StringIO(tables.as_csv(rows))))[1] == [
        "'" + rows[0]["a_b"],
        repr(-np.pi),
    ]
    assert r"| =cmd\|\<b\>\$x\$ %\&\\ |" in tables.as_markdown(rows)
    assert (
        r"=cmd\textbar{}\textless{}b\textgreater{}\$x\$ \%\&\textbackslash{} &"
        in tables.as_latex(rows)
    )
