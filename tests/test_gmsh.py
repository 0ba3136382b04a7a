import codecs
import re
import struct
from pathlib import Path

import gmsh
import gmsh_files as files
import numpy as np
import pytest
from firedrake import *
from gmsh_files import CASES, FORMATS, made
from helpers import python

import ocp
from ocp.declaration.names import names_of
from ocp.declaration.overlaps import part_tags
from ocp.discrete.groups import groups
from ocp.io.gmsh.elements import ELEMENTS
from ocp.upstream import region_size, tags_present

DATA = Path(__file__).parent / "data"  # meshes/lshape.geo with -clscale 3
TEXT = (DATA / "lshape-41.msh").read_bytes()
BINARY = (DATA / "lshape-41-binary.msh").read_bytes()
ACCENTED = TEXT.decode().replace("east", "côté est")


def measures(mesh, east="east"):
    tags, x = ocp.tags(mesh), SpatialCoordinate(mesh)[0]
    return [assemble(x * measure) for measure in (dx, dx(tags[east]), ds(tags["notch"]))]


@pytest.mark.parametrize("name", ["22", "41", "22-binary", "41-binary"])
def test_formats(name):
    assert measures(ocp.read_mesh(DATA / f"lshape-{name}.msh")) == pytest.approx([-0.5, 0.5, 0.5])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows(encoding, tmp_path):
    path = tmp_path / "pièce $HOME, finale.MSH"
    path.write_bytes(ACCENTED.replace("\n", " \r\n").encode(encoding))
    assert measures(ocp.read_mesh(path, refine=1), "côté est") == pytest.approx([-0.5, 0.5, 0.5])


BAD = {
    "is empty": b"",
    "not a Gmsh mesh": codecs.BOM_UTF8 + b"Point(1) = {0, 0, 0};",
    "truncated": TEXT[: len(TEXT) * 3 // 4],
    "incomplete": BINARY[: len(BINARY) // 2],
    "unsupported version": TEXT.replace(b"4.1 0 8", b"3.0 0 8"),
    "damaged": TEXT[:-200] + TEXT[-14:],
    "cannot be read": (DATA / "lshape-22.msh")
    .read_bytes()
    .replace(b"\n$EndElements", b"99999\n$EndElements"),
}


@pytest.mark.mpi
@pytest.mark.parametrize("message", BAD)
def test_bad_files(message, tmp_path):
    path = COMM_WORLD.bcast(tmp_path) / "bad.msh"
    if COMM_WORLD.rank == 0:
        path.write_bytes(BAD[message])
    with pytest.raises(ocp.ProblemError, match=message):
        ocp.read_mesh(path)


def saved(data, tmp_path):
    path = COMM_WORLD.bcast(tmp_path) / "mesh.msh"
    if COMM_WORLD.rank == 0:
        path.write_bytes(data)
    return path


def made_once(*case):
    return COMM_WORLD.bcast(made(*case) if COMM_WORLD.rank == 0 else None)


def assert_is_gmshs(mesh, names, figures, refinements=0):
    """The counts, and the integral of 1 + x, for the mesh and each group."""
    assert {key: tag for key, tag in names_of(mesh).items() if "part" not in key[0]} == names
    tags = {
        (k, t) for k in ("cell", "facet") for t in {*tags_present(mesh, k)} - part_tags(mesh, k)
    }
    assert tags == figures.keys() - {None}
    f, dimension = 1 + SpatialCoordinate(mesh)[0], mesh.topological_dimension
    curved = mesh.coordinates.ufl_element().degree() > 1
    for key, (count, value) in figures.items():
        kind, tag = key or ("cell", "everywhere")
        terms = {dx: f} if kind == "cell" else {ds: f, dS: avg(f)}
        sizes = {m: region_size(mesh, m.integral_type(), tag) for m in terms}
        assert sum(sizes.values()) == count * 2 ** ((dimension - (kind == "facet")) * refinements)
        found = sum(
            assemble(terms[m] * m(tag, degree=8 if curved else 4)) for m in terms if sizes[m]
        )
        assert found == pytest.approx(value, rel=1e-6 if curved else 1e-9)  # the rules' errors


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore:.*It is read as a")
@pytest.mark.parametrize("case", CASES)
def test_the_mesh_is_gmshs(case, tmp_path):
    data, names, figures = made_once(*CASES[case])
    for version in FORMATS if COMM_WORLD.size == 1 else ["4.1b"]:  # only rank 0 sees the format
        path = saved(data[version], tmp_path)
        if case == "save all" and version.startswith("2.2"):  # Gmsh itself writes no groups there
            with pytest.warns(UserWarning, match="SaveAll"):
                assert_is_gmshs(ocp.read_mesh(path), names, {None: figures[None]})
        else:
            assert_is_gmshs(ocp.read_mesh(path), names, figures)
    mesh = ocp.read_mesh(path, refine=1)
    assert_is_gmshs(mesh, names, figures, refinements=1)
    field = Function(FunctionSpace(mesh, "CG", 1))
    ocp.Result(field, field, field, 0.0, True, 0, 0, {}, [], "", {}, 0.0).save(
        path.with_suffix(".h5")
    )
    loaded = ocp.load(path.with_suffix(".h5")).state.function_space().mesh()
    assert_is_gmshs(loaded, names, figures, refinements=1)


def test_nodes_are_in_gmshs_order():
    with files.session():
        for number, element in ELEMENTS.items():
            if dimension := element.shape.dimension:
                nodes = gmsh.model.mesh.getElementProperties(number)[4].reshape(-1, dimension)
                unit = nodes if element.shape.simplex and dimension > 1 else (nodes + 1) / 2
                assert np.allclose(element.nodes, unit, rtol=0, atol=1e-12)


def test_periodic_sides_are_joined(tmp_path):
    data, names, _ = made(*CASES["periodic"])
    mesh = ocp.read_mesh(saved(data["4.1"], tmp_path))
    for level in MeshHierarchy(mesh, 1):
        facets = {g.name: (g.kind, round(g.size, 9)) for g in groups(level)}
        assert facets["top"] == ("interior facets", 2) and facets["all"] == ("cells", 2)
        assert (
            level.exterior_facets.set.size
            == level.exterior_facets.subset(names["facet", "walls"]).size
        )


def test_sides_that_cannot_be_joined_stay_apart(tmp_path):
    data, names, figures = made(2, files.PLATE + files.JOIN)  # two cells across
    with pytest.warns(UserWarning, match="NOT made periodic.*three cells"):
        mesh = ocp.read_mesh(saved(data["4.1"], tmp_path))
    assert_is_gmshs(mesh, names, figures)
    assert region_size(mesh, "interior_facet", names["facet", "top"]) == 0


def test_a_network_of_curves(tmp_path):
    data, names, figures = made(1, files.PLATE + "Delete{ Surface{:}; }")
    with pytest.warns(UserWarning, match="branches"):
        assert_is_gmshs(ocp.read_mesh(saved(data["4.1"], tmp_path)), names, figures)


def test_one_file_for_each_partition(tmp_path):
    with files.session() as folder:
        gmsh.open(str(DATA / "lshape-41.msh"))
        files.partition(ghosts=1)
        gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 1)
        gmsh.write(str(folder / "part.msh"))
        meshes = [ocp.read_mesh(path) for path in folder.glob("part_*.msh")]
    assert len(meshes) == 3 and sum(mesh.cell_set.size for mesh in meshes) == 60


@pytest.mark.parametrize("order", "<>")
def test_binary_4_0(order, tmp_path):
    """Gmsh 4.0 wrote this format, and later versions do not; it is put together from the manual."""

    def section(name, *fields):
        body = b"".join(struct.pack(order + kinds, *values) for kinds, *values in fields)
        return b"$%b\n%b\n$End%b\n" % (name, body, name)

    corners = [("iddd", k, x, y, 0) for k, (x, y) in enumerate([(0, 0), (2, 0), (0, 3)], 1)]
    entities = [("i6dQiQ", 1, *[0] * 6, 1, tag, 0) for tag in (5, 7)]
    data = (
        b"$MeshFormat\n4 1 8\n%b\n$EndMeshFormat\n" % struct.pack(order + "i", 1)
        + section(b"Entities", ("4Q", 0, 1, 1, 0), *entities)
        + section(b"Nodes", ("2Q", 1, 3), ("3iQ", 1, 2, 0, 3), *corners)
        + section(
            b"Elements",
            ("2Q", 2, 2),
            ("3iQ3i", 1, 1, 1, 1, 1, 1, 2),
            ("3iQ4i", 1, 2, 2, 1, 2, 1, 2, 3),
        )
    )
    found = groups(ocp.read_mesh(saved(data, tmp_path)))
    assert {group.tag: group.size for group in found} == pytest.approx({7: 3, 5: 2})


def test_names_that_are_shared(tmp_path):
    data, names, _ = made(*CASES["triangles"])
    mesh = ocp.read_mesh(saved(data["4.1"], tmp_path))
    with pytest.warns(UserWarning, match="both cells and facets"):
        assert ocp.tags(mesh)["left"] == names["cell", "left"]
    assert ocp.tags(mesh, "facet")["left"] == names["facet", "left"]
    mesh = ocp.read_mesh(saved(TEXT.replace(b'"south"', b'"east"'), tmp_path))
    assert assemble(1 * dx(ocp.tags(mesh)["east"], domain=mesh)) == pytest.approx(2)


@pytest.mark.mpi
def test_a_problem_counts_cells_in_two_groups_once(tmp_path):
    """Firedrake itself would add the untagged integrals once for each tag that a cell has."""
    mesh = ocp.read_mesh(saved(made_once(*CASES["triangles"])[0]["4.1"], tmp_path))
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    cost = y * dx + y * dx("left") + y * dx("all") + y * ds + y * ds("left") + y * ds("rim")
    problem = ocp.Problem(y, u, (y - u) * v * dx, cost + u**2 * dx)
    y.assign(1)
    assert assemble(problem.cost) == pytest.approx(2 + 1 + 2 + 6 + 1 + 6)


LAYER = "Extrude{0, 0, 1}{ Surface{1}; Layers{1}; Recombine; }"
REFUSED = {
    "mixes quadrilaterals and triangles.*SubdivisionAlgorithm = 1": (
        2,
        files.PLATE + "Recombine Surface{1};",
    ),
    "prisms.*Recombine": (3, files.PLATE + LAYER),
    "no cells.*Physical Surface": (2, files.PLATE + "Physical Point(1) = {1};"),
    "only lines.*Physical Surface": (2, files.PLATE + "Physical Curve(1) = {1:6};"),
    "'inner' that are not sides.*Curve In Surface": (
        2,
        files.PLATE + 'Line(8) = {1, 5}; Physical Curve("inner") = {8}; Physical Surface(9) = {1};',
    ),
    "SecondOrderIncomplete = 0": (2, files.DISC + "Mesh.ElementOrder = 3;" + files.EDGES_ONLY),
    "overlap.*BooleanFragments": (2, files.PLATE + "Plane Surface(3) = {1};"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_firedrake_cannot_hold_is_refused_with_its_cure(message, tmp_path):
    for data in made(*REFUSED[message])[0].values():
        with pytest.raises(ocp.ProblemError, match=message) as raised:
            ocp.read_mesh(saved(data, tmp_path))
        assert "damaged" not in str(raised.value)


def test_a_forgotten_volume_is_never_passed_over(tmp_path):
    data = made(3, files.BLOCKS + "Physical Surface(1) = CombinedBoundary{ Volume{:}; };")[0]
    with pytest.raises(ocp.ProblemError, match="Physical Volume"):
        ocp.read_mesh(saved(data["4.1"], tmp_path))
    with pytest.warns(UserWarning, match="Physical Volume"):
        ocp.read_mesh(saved(data["2.2"], tmp_path))


def test_seeded_damage(tmp_path):
    """In a process of its own, which has a cap on its memory and does without Gmsh's library."""
    for case in ("triangles", "periodic", "ghost cells", "curved hexahedra"):
        for version, data in made(*CASES[case])[0].items():
            (tmp_path / f"{case} {version}.msh").write_bytes(data)
    done = python(Path(__file__).with_name("damage.py"), tmp_path, 10)
    assert done.returncode == 0, done.stdout + done.stderr[-3000:]
    assert int(re.search(r"(\d+) refused", done.stdout)[1]) > 600  # of 800
