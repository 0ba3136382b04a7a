"""Every Python and `ocp` block of these pages runs, in order, in an empty directory."""

import re
import shlex
from pathlib import Path

import pytest
from helpers import J64, bundled, python

import ocp

ROOT = Path(__file__).parent.parent


def run_page(page):
    names = {}
    for language, code in re.findall(r"```(\w*)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        if language == "python" and (saved := re.match(r"# (\w+\.py)\n", code)):
            Path(saved[1]).write_text(code)
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            for words in filter(
                None, (shlex.split(line, comments=True) for line in code.splitlines())
            ):
                if words[0] in ("ocp", "mpiexec"):
                    done = python(
                        "-m", *words[words.index("ocp") :], ranks=1 + (words[0] == "mpiexec")
                    )
                    assert done.returncode == 0, done.stderr
    return names


@pytest.mark.parametrize(
    "page",
    ["README.md", "docs/tutorial.md", "docs/nonconvex.md", "docs/time.md", "docs/uncertainty.md"],
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_page(page)["result"].converged
    assert list(tmp_path.rglob("*.png"))


def test_the_page_on_adding_a_pde(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page("docs/adding-a-pde.md")
    assert (tmp_path / "reaction.py").is_file()


def test_the_page_on_shapes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("docs/shapes.md")
    coordinates = names["moved"].coordinates
    x, y = coordinates.dat.data_ro[coordinates.function_space().boundary_nodes(4)].T
    assert x.max() - x.min() > 2.5 * (y.max() - y.min()) and names["result"].iterations <= 30
    assert ocp.solve(bundled("obstacle", 10)).objective == pytest.approx(names["result"].objective)


def test_the_page_on_meshes():
    names = run_page("docs/meshes.md")
    assert names["result"].converged and names["area"] == pytest.approx(1)


@pytest.mark.mpi
def test_the_projected_gradient_method():
    page = "docs/adding-a-solver.md"
    assert (
        re.search(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[1].count("\n") < 60
    )
    solver = run_page(page)["ProjectedGradient"](rtol=1e-5)
    assert ocp.solve(bundled("neumann", 64), solver).objective == pytest.approx(
        J64["neumann"], rel=1e-7
    )
    with pytest.raises(ocp.ProblemError, match="cannot handle"):
        ocp.solve(bundled("state_obstacle", 8), solver)
