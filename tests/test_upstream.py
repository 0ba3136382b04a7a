"""Each private part of Firedrake that ocp relies on still does what ocp expects of it."""

import warnings

import numpy as np
import pytest
from firedrake import *

import ocp
from ocp import upstream


@pytest.fixture(scope="module")
def V():
    return FunctionSpace(UnitSquareMesh(2, 2), "CG", 1)


def test_an_untested_firedrake_is_announced():
    with pytest.warns(RuntimeWarning, match="tested with Firedrake 2026.10, but this is 2027.4.0"):
        upstream.warn_if_untested("2027.4.0")
    with warnings.catch_warnings(action="error"):
        upstream.warn_if_untested("2026.10.3")


@pytest.mark.parametrize("scalar, name", [(complex, "complex"), (np.float32, "single-precision")])
def test_other_numbers_are_refused_by_name(scalar, name):
    upstream.require_real_double()
    with pytest.raises(ocp.ProblemError, match=f"a {name} PETSc"):
        upstream.require_real_double(scalar)


def test_meshes(V):
    mesh = V.mesh()
    upstream.mesh_cache(mesh, "test")["key"] = 1
    assert upstream.mesh_cache(Mesh(mesh.coordinates.copy(deepcopy=True)), "test") == {"key": 1}
    assert upstream.tags_present(mesh, "facet") == [1, 2, 3, 4]
    assert upstream.tags_present(mesh, "cell") == []
    assert [upstream.region_size(mesh, f"{k}terior_facet", 1) for k in ("ex", "in")] == [2, 0]
    assert upstream.parent_of_points(VertexOnlyMesh(mesh, [(0.3, 0.4)])) is mesh
    assert upstream.parent_of_points(mesh) is None
    assert upstream.hierarchy_of(mesh) == (None, None)
    hierarchy = MeshHierarchy(UnitIntervalMesh(2), 1, refinements_per_level=2)
    assert upstream.hierarchy_of(hierarchy[1]) == (hierarchy, 1)
    assert upstream.unrefined(hierarchy[1]).num_cells() == 4


def test_elements(V):
    broken = VectorFunctionSpace(V.mesh(), "DG", 2)
    assert upstream.is_discontinuous(broken) and not upstream.is_discontinuous(V)
    assert upstream.unbroken(BrokenElement(V.ufl_element())) == V.ufl_element()
    assert upstream.nodes_per_cell(broken) == 6
    assert upstream.reference_cell(V.mesh()).volume() == 0.5
    values = upstream.tabulated(V.ufl_element(), np.array([(0.25, 0.5)]))
    assert values.ravel() == pytest.approx([0.25, 0.25, 0.5])
    cubic = FiniteElement("Q", hexahedron, 3)
    assert upstream.tabulated(cubic, upstream.node_points(cubic)) == pytest.approx(np.eye(64))


def test_shared_values(V):
    w = Function(VectorFunctionSpace(V.mesh(), "CG", 1) * V)
    assert upstream.storage_of(Cofunction(V.dual(), val=w.sub(1).dat)) < upstream.storage_of(w)
    assert upstream.storage_of(w.sub(0).sub(1)) < upstream.storage_of(w)
    assert upstream.storage_of(w).isdisjoint(upstream.storage_of(w.copy(deepcopy=True)))


@pytest.mark.mpi
def test_sums_over_ranks(V):
    counts = np.bincount(
        V.cell_node_list[: V.mesh().cell_set.size].ravel(), minlength=V.node_set.total_size
    )
    cells = upstream.summed_over_ranks(V, counts.astype(PETSc.IntType))
    assert cells / 24 == pytest.approx(assemble(TestFunction(V) * dx).dat.data_ro)


def test_boundary_conditions(V):
    W, f, c = V * VectorFunctionSpace(V.mesh(), "CG", 1), Function(V), Constant(2)
    assert upstream.boundary_path(DirichletBC(W.sub(1).sub(0), 0, 1)) == (1, 0)
    assert upstream.boundary_value(DirichletBC(W.sub(1), (c, 0), 1)) == as_vector([c, 0])
    bc = DirichletBC(V, f, 1)
    assert upstream.boundary_value(bc) is f
    bc.function_arg = c * f
    assert upstream.boundary_value(bc) == c * f and not upstream.is_projected(bc)
    bc.homogenize()
    assert upstream.boundary_value(bc) == 0
    bc = DirichletBC(FunctionSpace(V.mesh(), "HCT", 3), c * f, 1)
    assert upstream.is_projected(bc) and upstream.boundary_value(bc) == c * f


def test_bases(V):
    f = Function(V)
    assert upstream.basis_vectors(VectorSpaceBasis([f], constant=True)) == ((f,), True)


def test_forms(V):
    assert upstream.measures_in(dx + ds(1) + dS) == [dx, ds(1), dS]
    W = V * FunctionSpace(V.mesh(), "CG", 2)
    v, w = TestFunctions(W)
    rules = [
        (field, rule.integral_type, rule.tags, rule.degree, rule.scheme, rule.estimated)
        for field, block in upstream.blocks_of((v + w) * dx + w * ds(1, degree=7, scheme="KMV"))
        for rule in upstream.quadratures(block)
    ]
    assert rules == [
        (0, "cell", ("otherwise",), 1, "default", True),
        (1, "cell", ("otherwise",), 2, "default", True),
        (1, "exterior_facet", (1,), 7, "KMV", False),
    ]


def test_assembly_into_a_matrix_of_our_own(V):
    form = TrialFunction(V) * TestFunction(V) * dx
    mat = PETSc.Mat().createAIJ(V.dim(), nnz=V.dim(), comm=V.comm)
    mat.setLGMap(V.dof_dset.lgmap, V.dof_dset.lgmap)
    upstream.assembler(form, needs_zeroing=False)(tensor=upstream.adopted(form, mat))
    assert mat[:, :] == pytest.approx(assemble(form).petscmat[:, :])


def test_global_parameters_reach_a_form_that_was_compiled_before(V, monkeypatch):
    form = SpatialCoordinate(V.mesh())[0] ** 2 * dx
    assert upstream.assemble(form) == pytest.approx(1 / 3)
    monkeypatch.setitem(parameters["form_compiler"], "quadrature_degree", 0)
    assert upstream.assemble(form) == upstream.assembler(form)() == pytest.approx(23 / 72)


def test_compiling():
    assert upstream.compiled("int twice(int n) { return 2 * n; }", (), (), COMM_WORLD).twice(4) == 8


def test_spheres_are_recognised():
    assert upstream.made_as_sphere(UnitIcosahedralSphereMesh(0))
    assert not upstream.made_as_sphere(UnitSquareMesh(1, 1))


def test_node_points_of_a_hexahedron():
    points = upstream.node_points(FiniteElement("Q", hexahedron, 2))
    assert points.shape == (27, 3) and points[1].tolist() == [0, 0, 0.5]


def test_used_options():
    space = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    y, v = Function(space), TestFunction(space)
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_misspelt": 1}
    solver = NonlinearVariationalSolver(
        NonlinearVariationalProblem((y - 1) * v * dx, y), solver_parameters=options
    )
    solver.solve()
    assert upstream.used_options(solver) & set(options) == {"ksp_type", "pc_type"}


def test_mapped_bases_and_kinds_of_facets():
    mesh = UnitSquareMesh(2, 2)
    assert upstream.facet_kinds(mesh, 1) == ["exterior_facet"]
    for family, degree, mapped in (("Morley", 2, True), ("RT", 1, False), ("CG", 2, False)):
        element = VectorFunctionSpace(mesh, family, degree).ufl_element()
        assert upstream.has_mapped_basis(element) == mapped


@pytest.mark.mpi
def test_one_rank_alone_may_ask_again_for_a_submesh_map():
    mesh = UnitSquareMesh(4, 2)
    part = Submesh(mesh, 1, 2)
    upstream.keep_submesh_maps(part)
    request = mesh.topology, "exterior_facet", 2, {"exterior_facet": (2,)}
    first = part.topology.trans_mesh_entity_map(*request)
    if mesh.comm.rank == 0:
        assert part.topology.trans_mesh_entity_map(*request) is first
    assert first[1] == "cell"
