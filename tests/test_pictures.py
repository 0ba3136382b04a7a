"""Pictures and ParaView files show the field, in any space and on any mesh."""

import numpy as np
import pytest
from firedrake import *
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import ocp
from ocp.io.drawable import for_paraview
from ocp.io.plots import Canvas
from ocp.io.scene import PIXELS, Scene
from ocp.solution import Multiplier

SQUARE = UnitSquareMesh(3, 3)


def pixels(scene):
    """The coordinates of the pixels' centres."""
    low, high = scene.raster.low, scene.raster.high
    return np.meshgrid(
        *(low[k] + (np.arange(PIXELS) + 0.5) / PIXELS * (high - low)[k] for k in (0, 1))
    )


@pytest.mark.parametrize(
    "kind", ["tetrahedra", pytest.param("prisms", marks=pytest.mark.mpi), "hexahedra"]
)
def test_a_cut_shows_a_smooth_field_without_spikes_or_gaps(kind):
    mesh = {
        "tetrahedra": lambda: ocp.read_mesh("part"),
        "prisms": lambda: ExtrudedMesh(SQUARE, 3),
        "hexahedra": lambda: UnitCubeMesh(2, 2, 2, hexahedral=True),
    }[kind]()
    canvas = Canvas.whole(mesh)
    values = canvas.sampler.values(SpatialCoordinate(mesh)) @ (1, 2, 3)
    if COMM_WORLD.rank == 0:
        x, y = pixels(scene := canvas.support.scene)
        assert np.allclose(scene.image(values), x + 2 * y + 3 * canvas.sampler.height, atol=1e-8)


def test_a_closed_surface_is_seen_from_both_sides():
    mesh = UnitIcosahedralSphereMesh(2)
    scene = Scene(mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values])
    towards_the_viewer = scene.image(scene.points @ scene.view[2])
    front, back = np.hsplit(towards_the_viewer, 2)
    assert np.nanmax(front) > 0.95 and np.nanmin(front) > -0.2 and np.nanmax(back) < 0.2


@pytest.mark.mpi
def test_a_boundary_control_is_drawn_on_its_facets():
    points = Canvas.whole(SQUARE).part([("exterior_facet", (1, 3))]).sampler.points
    if COMM_WORLD.rank == 0:
        assert points.shape == (6, 2, 2) and np.allclose(points.mean(axis=1).min(axis=1), 0)


def spaces():
    linear, bubble = FiniteElement("CG", triangle, 1), FiniteElement("B", triangle, 3)
    return {
        "RT": FunctionSpace(SQUARE, "RT", 1),
        "trace": FunctionSpace(SQUARE, "HDiv Trace", 0),
        "restricted": RestrictedFunctionSpace(FunctionSpace(SQUARE, linear), boundary_set=[1]),
        "enriched": FunctionSpace(SQUARE, linear + bubble),
        "quadrature": VectorFunctionSpace(
            SQUARE, FiniteElement("Quadrature", triangle, 2, quad_scheme="default"), dim=4
        ),
    }


def test_fields_of_any_space_reach_paraview_and_the_picture(tmp_path):
    fields = {}
    for name, space in spaces().items():
        fields[name] = Function(space, name=name)
        if name == "RT":
            fields[name].interpolate(Constant((2, 2)))
        elif name == "enriched":
            fields[name].dat.data[space.cell_node_list[:, :3]] = 2
        else:
            fields[name].dat.data[:] = 2
    plain = [part for name, field in fields.items() for part in for_paraview(field, name)]
    VTKFile(tmp_path / "a.pvd").write(*plain)
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(next(tmp_path.rglob("*.vtu"))))
    reader.Update()
    data = reader.GetOutput().GetPointData()
    assert data.GetNumberOfArrays() == 8
    for number in range(8):
        values = vtk_to_numpy(data.GetArray(number))
        assert np.allclose(values[:, :2] if values.ndim == 2 else values, 2)

    numbers = Function(VectorFunctionSpace(SQUARE, "R", 0, dim=3), name="p")
    controls = [fields["trace"], fields["restricted"], numbers]
    result = ocp.Result(
        fields["RT"], controls, fields["enriched"], 0, True, 0, 0, {}, [], "", {}, 0
    )
    result._regions = [[("exterior_facet", (1, 3))], [("cell", "everywhere")], []]
    result._multipliers = [Multiplier("c", fields["quadrature"])]
    drawn = {axes.get_title(): axes for axes in result.plot().axes}
    assert len(drawn["parameters"].patches) == 3 and len(drawn["control trace"].collections) == 1
    assert all(
        drawn[t].images for t in ("state RT", "adjoint", "active set of c", "multiplier of c")
    )
