"""Refinement keeps names, tags and geometry, and a hierarchy never replaces another mesh."""

from types import SimpleNamespace

import numpy as np
import pytest
from firedrake import *
from test_cli import command

import ocp
from ocp.discrete.hierarchy import fits, refined
from ocp.discrete.transfer import coarser
from ocp.io.problem_file import ProblemFile


def area(mesh):
    return assemble(1 * dx(domain=mesh))


def tagged(mesh, condition, family="DG"):
    marker = Function(FunctionSpace(mesh, family, 0))
    marker.interpolate(conditional(condition(*SpatialCoordinate(mesh)), 1, 0))
    return RelabeledMesh(mesh, [marker], [7])


def moved(mesh, how):
    mesh.coordinates.dat.data[:] = how(mesh.coordinates.dat.data_ro)
    return mesh


@pytest.mark.mpi
def test_names_follow_the_mesh():
    mesh = ocp.read_mesh("lshape")
    names = ocp.tags(mesh)
    twice = MeshHierarchy(MeshHierarchy(mesh, 1)[-1], 1)[-1]
    others = twice, tagged(mesh, lambda x, y: x < 0.5), Submesh(mesh, 2, 3), ExtrudedMesh(mesh, 2)
    assert len(names) == 5 and all(ocp.tags(other) == names for other in others)


@pytest.mark.mpi
def test_a_second_refinement_extends_the_hierarchy():
    mesh = ocp.read_mesh("lshape", refine=1)
    base, finest = coarser(mesh), refined(mesh, 1)
    assert coarser(finest) is mesh and coarser(mesh) is base and coarser(base) is None
    x = Function(base.coordinates)
    assert np.allclose(
        prolong(x, Function(finest.coordinates)).dat.data, finest.coordinates.dat.data
    )


@pytest.mark.mpi
def test_geometry_is_kept():
    wide = refined(moved(PeriodicUnitSquareMesh(3, 3), lambda x: x * (3, 1)), 2)
    assert area(wide) == pytest.approx(3) and wide.exterior_facets.set.size == 0
    sphere = moved(UnitIcosahedralSphereMesh(0), lambda x: 2 * x)
    sphere.init_cell_orientations(SpatialCoordinate(sphere))
    finer = refined(refined(sphere, 1), 1)
    assert area(finer) == pytest.approx(
        4 * area(MeshHierarchy(UnitIcosahedralSphereMesh(0), 2)[-1])
    )
    assert assemble(dot(CellNormal(finer), SpatialCoordinate(finer)) * dx) > 1.9 * area(finer)
    egg = moved(UnitIcosahedralSphereMesh(0), lambda x: x * (1, 1, 2))
    assert area(refined(egg, 1)) == pytest.approx(area(egg))


def test_snap_is_for_its_own_domain():
    snap = ProblemFile("state_dirac").snap
    assert fits(snap, ocp.read_mesh("disc")) and not fits(snap, ocp.read_mesh("lshape"))


def with_attribute(mesh):
    mesh.conductivity = 2.0
    return mesh


FILES = {  # mesh(n), a size, and whether a hierarchy gives the same mesh
    "aligned tag": (lambda n: tagged(UnitSquareMesh(n, n), lambda x, y: x < 0.5), 32, True),
    "box": (lambda n: BoxMesh(n, n // 2, n // 2, 2, 1, 3), 16, True),
    "periodic": (lambda n: PeriodicUnitSquareMesh(n, n), 32, True),
    "fine tag": (lambda n: tagged(UnitSquareMesh(n, n), lambda x, y: x < 0.03), 32, False),
    "fine facet tag": (
        lambda n: tagged(UnitSquareMesh(n, n), lambda x, y: x + 99 * y < 0.03, "HDiv Trace"),
        32,
        False,
    ),
    "crossed": (lambda n: UnitSquareMesh(n, n, diagonal="crossed"), 32, False),
    "other when large": (lambda n: RectangleMesh(n, n, 1, 1 + (n > 20)), 32, False),
    "attribute": (lambda n: with_attribute(UnitSquareMesh(n, n)), 32, False),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.mpi] * ("tag" in name)) for name in FILES]
)
def test_a_problem_file_gets_its_own_mesh(name):
    make, n, hierarchy = FILES[name]
    mesh, own = ProblemFile(SimpleNamespace(mesh=make, problem=print)).mesh(n), make(n)
    assert (coarser(mesh) is not None) == hierarchy

    def centres(mesh):
        x = mesh.coordinates
        means = x.dat.data_ro_with_halos[x.cell_node_map().values].mean(axis=1)
        return sorted(mesh.comm.allreduce(np.round(means * n * 12, 6).tolist()))

    assert centres(mesh) == centres(own)


@pytest.mark.parametrize("width, large_calls", [("2 * n", 0), ("2 * n + n // 128", 2)])
def test_a_plain_grid_is_not_built_twice(width, large_calls, tmp_path):
    (path := tmp_path / "grid.py").write_text(
        "from firedrake import *\nproblem = print\n"
        f"def mesh(n):\n    return IntervalMesh(32 * ({width}), 2.0)\n"
    )
    file, sizes = ProblemFile(path), []
    make = file._mesh
    file._mesh = lambda n: sizes.append(n) or make(n)
    assert file.mesh(128).cell_set.size == make(128).cell_set.size
    assert sizes.count(128) == large_calls


def test_check_lists_the_groups(capsys):
    status, text = command(capsys, "check", "semilinear", "--mesh", "lshape", "--refine", 1)
    rows = [line.split() for line in text.splitlines()]
    assert status == 0 and ["boundary", "facets", "1", "notch", "28", "2"] in rows
    assert any(row[:3] == ["cells", "3", "east"] and row[4] == "1" for row in rows)
