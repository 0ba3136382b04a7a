import codecs
from pathlib import Path

import pytest
from firedrake import *

import ocp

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
