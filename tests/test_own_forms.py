"""What a Firedrake user writes gives the result of plain Firedrake, or a ProblemError."""

import itertools
import warnings

import numpy as np
import pytest
import scipy.linalg
from firedrake import *
from forward import confirmed
from helpers import largest, poisson, routes, unit_square, with_two_ranks
from random_forms import draws, examine, mesh_of

import ocp
from ocp.declaration.elements import is_bounded_by_nodes
from ocp.discrete import transfer
from ocp.linalg.direct import mumps
from ocp.upstream import tabulated

dl = ocp.lumped(dx)


def laplace(y, v):
    return inner(grad(y), grad(v)) * dx


@pytest.mark.parametrize(
    "draw", draws(seed=1237, count=5)[:4], ids=lambda draw: "-".join(draw.values())
)
def test_drawn_problems(draw):
    assert examine(draw).converged


# Boundary values


def dirichlet_control(mesh, value=lambda u: u, tags=1):
    return poisson(mesh, bcs=lambda y, u, v: DirichletBC(y.function_space(), value(u), tags))


@pytest.mark.mpi
def test_every_way_to_change_a_boundary_value():
    factor = Constant(0)
    problem = dirichlet_control(unit_square(8), lambda u: 0.5)
    (bc,), u = problem.bcs, problem.control
    seen = [confirmed(problem).objective]
    for change in (
        lambda: bc.set_value(factor * u),
        lambda: factor.assign(0.01),
        bc.homogenize,
        bc.restore,
        lambda: setattr(bc, "function_arg", u),
        lambda: bc.set_value(interpolate(factor * u, bc.function_space())),
    ):
        change()
        seen.append(confirmed(problem).objective)
    assert seen[1] == pytest.approx(seen[3]) and seen[2] == pytest.approx(seen[4]) == seen[6]
    assert len(set(np.round(seen, 6))) == 4
    bc.set_value(u**2)
    assert confirmed(problem).objective not in seen


def test_a_condition_on_a_named_tag_still_belongs_to_its_owner():
    V = FunctionSpace(ocp.read_mesh("lshape", refine=1), "CG", 1)
    bc = DirichletBC(V, 0, "outer")
    problem = poisson(V.mesh(), bcs=lambda y, u, v: bc)
    ocp.solve(problem)
    bc.set_value(2)
    problem.state.zero()  # so that the coarser mesh is used again
    assert np.all(ocp.solve(problem).state.dat.data_ro[bc.nodes] == 2)


def test_control_nodes_become_unknowns_when_a_boundary_value_begins_to_use_them():
    factor = Constant(0)
    problem = poisson(
        unit_square(8),
        pde=lambda y, u, v: laplace(y, v) - u * v * ds(2),
        cost=lambda y, u, v: (y - 1) ** 2 * dx + Constant(1e-2) * u**2 * ds(2),
        bcs=lambda y, u, v: DirichletBC(y.function_space(), factor * u, 1),
    )
    assert ocp.solve(problem).objective > 0.1
    factor.assign(1)
    assert ocp.solve(problem).objective < 1e-12


@pytest.mark.mpi
def test_a_discontinuous_control_in_a_boundary_value():
    V = FunctionSpace(unit_square(8), "CG", 1)
    y, v, u = Function(V), TestFunction(V), Function(FunctionSpace(V.mesh(), "DG", 0))
    cost = (y - SpatialCoordinate(V.mesh())[1]) ** 2 * dx + Constant(1e-2) * u**2 * dx
    confirmed(ocp.Problem(y, u, laplace(y, v), cost, DirichletBC(V, 2 * u + 1, (1, 3))))


def test_a_subclass_that_chooses_its_nodes():
    class AtOneNode(DirichletBC):
        nodes = np.array([3])

    confirmed(poisson(unit_square(8), bcs=lambda y, u, v: AtOneNode(y.function_space(), 0.5, 0)))


@pytest.mark.parametrize("element, name", [(1, "controls"), (1, None), (2, None)])
def test_a_condition_for_the_control_is_refused_with_the_remedy(element, name):
    V, U = (
        FunctionSpace(unit_square(8), "CG", 1),
        FunctionSpace(unit_square(8), "CG", element, name=name),
    )
    y, u, v = Function(V), Function(U, name="u"), TestFunction(V)
    with pytest.raises(ocp.ProblemError, match=r"Bounds\(u, g, g, where=ds\)"):
        ocp.Problem(y, u, laplace(y, v) - u * v * dx, y**2 * dx, DirichletBC(U, 1, 1))


# Cofunctions and null spaces


@pytest.mark.mpi
@pytest.mark.parametrize("weight", [lambda a: -a[0] - 2 * a[1], lambda a: -exp(a[0]) - a[0] * a[1]])
def test_controls_that_scale_a_cofunction(weight):
    V = FunctionSpace(mesh_of("interval"), "CG", 1)
    y, v, a = Function(V), TestFunction(V), Function(VectorFunctionSpace(V.mesh(), "R", 0, dim=2))
    density = Constant(1)
    load, cost = assemble(density * v * dx), (y - 1) ** 2 * dx + 0.1 * inner(a, a) * dx
    problem = ocp.Problem(y, a, laplace(y, v) + weight(a) * load + load, cost, DirichletBC(V, 0, 1))
    for value in (1, 2):
        assemble(density.assign(value) * v * dx, tensor=load)
        result = confirmed(problem, pde=laplace(y, v) + (weight(a) + 1) * density * v * dx)
        assert result.iterations < 12


@pytest.mark.mpi
def test_a_nonsymmetric_operator_with_a_null_space():
    """The left kernel of −y″ + 5 y′ is a geometric sequence, by the stencil's own recurrence."""
    V = FunctionSpace(mesh_of("interval"), "CG", 1)
    y, u, v, (x,) = Function(V), Function(V), TestFunction(V), SpatialCoordinate(V.mesh())
    pde, cost = (
        laplace(y, v) + (5 * y.dx(0) - u) * v * dx,
        ((y - x) ** 2 + 1e-3 * (u - 1) ** 2) * dx,
    )
    right, left = VectorSpaceBasis(constant=True, comm=V.comm), Function(V).assign(1)
    problem = ocp.Problem(y, u, pde, cost, None, None, right, VectorSpaceBasis([left]))
    for wrong in (problem, ocp.Problem(y, u, pde, cost, nullspace=right)):
        with pytest.raises(ocp.ProblemError, match=r"transpose_nullspace: .* not in the kernel"):
            ocp.solve(wrong)
    left.interpolate((7 / 17) ** (6 * x))
    result = ocp.solve(problem)

    def gathered(f):
        order = np.argsort(np.concatenate(V.comm.allgather(V.mesh().coordinates.dat.data_ro)))
        return np.concatenate(V.comm.allgather(f.dat.data_ro))[order]

    W = FunctionSpace(UnitIntervalMesh(6, comm=COMM_SELF), "CG", 1)
    order, p, q = np.argsort(W.mesh().coordinates.dat.data_ro), TrialFunction(W), TestFunction(W)
    A, M = (
        assemble(form).petscmat[:, :][np.ix_(order, order)]
        for form in (laplace(p, q) + 5 * p.dx(0) * q * dx, p * q * dx)
    )
    S = scipy.linalg.pinv(A) @ M
    best = np.linalg.solve(S.T @ M @ S + 1e-3 * M, S.T @ M @ np.linspace(0, 1, 7) + 1e-3 * M.sum(1))
    assert gathered(result.control) == pytest.approx(best, rel=1e-7)
    assert gathered(result.state) == pytest.approx(S @ best, rel=1e-7)


# Spaces and meshes


def darcy(family):
    mesh = mesh_of("triangle")
    W = FunctionSpace(mesh, family, 1) * FunctionSpace(mesh, "DG", 0)
    w, u = Function(W), Function(FunctionSpace(mesh, "N1curl", 1))
    (s, y), (t, v) = split(w), TestFunctions(W)
    pde = (dot(s - u, t) + div(t) * y + div(s) * v) * dx
    cost = ((y - 1) ** 2 + 1e-2 * dot(u, u)) * dx
    return ocp.Problem(w, u, pde, cost, DirichletBC(W.sub(0), (0.1, 0), 1))


def hybridised():
    mesh = mesh_of("triangle")
    T = FunctionSpace(mesh, "HDiv Trace", 1)
    w, u = Function(FunctionSpace(mesh, "DG", 0) * T), Function(T)
    (y, t), (v, s) = split(w), TestFunctions(w.function_space())
    jump = (y - t) * (v - s)
    pde = y * v * dx + 2 * avg(jump) * dS + (jump - u * s) * ds
    cost = (y - SpatialCoordinate(mesh)[0]) ** 2 * dx + 0.1 * u**2 * ds
    return ocp.Problem(w, u, pde, cost, constraints=ocp.Bounds(u, upper=0.2))


def restricted():
    V = FunctionSpace(unit_square(8), "CG", 1)
    Y, U = RestrictedFunctionSpace(V, [1, 2]), RestrictedFunctionSpace(V, [3])
    y, u, v = Function(Y).assign(0.25), Function(U).assign(2), TestFunction(Y)
    cost = ((y - 1) ** 2 + 1e-3 * u**2) * dx
    return ocp.Problem(y, u, laplace(y, v) - u * v * dx, cost, DirichletBC(Y, 0.5, 1))


def extruded():
    V = FunctionSpace(mesh_of("extruded"), "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    pde, cost = laplace(y, v) - u * v * ds_t, (y - 1) ** 2 * dx + 1e-2 * u**2 * ds_t
    bounds = ocp.Bounds(u, upper=0.5, where=ds_t(7))
    return ocp.Problem(y, u, pde, cost, DirichletBC(V, 0, "bottom"), bounds)


SPACES = {
    "BDM": lambda: darcy("BDM"),
    "trace": hybridised,
    "restricted": restricted,
    "extruded": extruded,
}


def moments(result):
    """Numbers that tell any two fields apart, on any mesh."""
    parts = [p for f in (result.state, result.control) for p in f.subfunctions]
    mesh = parts[0].function_space().mesh()
    x = SpatialCoordinate(mesh)
    return [
        assemble(
            inner(p, p) * (x[0] + 3 * x[1]) * (ds if "Trace" in p.ufl_element().family() else dx)
        )
        for p in parts
    ]


@pytest.mark.parametrize("name", with_two_ranks(SPACES, "restricted"))
def test_other_spaces_solve_save_load_and_plot(name, tmp_path):
    problem, folder = SPACES[name](), COMM_WORLD.bcast(tmp_path)
    held = {"restricted": 2, "trace": 0.2, "extruded": 0.5}.get(name)
    result = confirmed(problem, fixed=lambda u: u.dat.data_ro == held)
    assert held is None or COMM_WORLD.allreduce(np.sum(result.control.dat.data_ro == held)) > 1
    result.save(folder / "result.h5")
    loaded = ocp.load(folder / "result.h5", COMM_SELF)  # under MPI, with its cells in other order
    assert moments(loaded) == pytest.approx(moments(result), rel=1e-10)
    assert loaded.state.ufl_element() == result.state.ufl_element()
    result.plot(folder / "result.png")
    assert (folder / "result.png").stat().st_size > 10_000


def test_a_normal_derivative_makes_inner_nodes_unknowns():
    n = FacetNormal(mesh_of("interval"))
    problem = poisson(
        mesh_of("interval"),
        pde=lambda y, u, v: laplace(y, v) - u * v * ds(2),
        cost=lambda y, u, v: (y - 1) ** 2 * dx + (u**2 + (dot(grad(u), n) - 1) ** 2) * ds(2),
        bcs=lambda y, u, v: DirichletBC(y.function_space(), 0, 1),
    )
    assert np.count_nonzero(confirmed(problem).control.dat.data_ro) == 2


@pytest.mark.mpi
def test_a_rank_that_owns_no_node():
    problem = poisson(
        UnitIntervalMesh(1), bcs=lambda y, u, v: DirichletBC(y.function_space(), 0, 1)
    )
    owned = COMM_WORLD.allgather(problem.state.function_space().node_set.size)
    assert min(owned) == (2 if COMM_WORLD.size == 1 else 0) and confirmed(problem).converged


def test_a_discontinuous_control_on_facets_alone():
    V = FunctionSpace(mesh_of("interval"), "CG", 1)

    def solved(variant):
        y, v, u = (
            Function(V),
            TestFunction(V),
            Function(FunctionSpace(V.mesh(), "DG", 1, variant=variant)),
        )
        pde, cost = laplace(y, v) - u * v * ds(2), (y - 1) ** 2 * dx + u**2 * ds(2)
        return ocp.solve(ocp.Problem(y, u, pde, cost, DirichletBC(V, 0, 1)))

    assert solved("equispaced").objective == pytest.approx(13 / 16)  # y = 3x/8
    with pytest.raises(ocp.ProblemError, match=r"only on facets.*equispaced"):
        solved(None)


def test_a_mixed_space_of_one_field():
    V = FunctionSpace(mesh_of("interval"), "CG", 1)
    W = MixedFunctionSpace([V])
    w, u, v = Function(W), Function(V), TestFunction(W)
    pde, cost = (w[0] - u) * v[0] * dx, ((w[0] - 1) ** 2 + u**2) * dx
    result = ocp.solve(ocp.Problem(w, u, pde, cost, None, ocp.Bounds(w.sub(0), upper=0.25)))
    assert result.objective == pytest.approx(0.625, rel=1e-6)


@pytest.mark.parametrize("degree", [1, 2])
def test_prolongation_on_hexahedra_is_exact(degree):
    coarse, fine = (
        Function(FunctionSpace(mesh, "Q", degree)).interpolate(
            dot(SpatialCoordinate(mesh), Constant((1, 2, -4))) ** degree
        )
        for mesh in MeshHierarchy(UnitCubeMesh(2, 1, 1, hexahedral=True), 1)
    )
    assert transfer.prolongation(fine.function_space()) @ coarse.dat.data_ro == pytest.approx(
        fine.dat.data_ro, abs=1e-12
    )


def test_nodes_bound_a_function_if_no_basis_function_is_negative():
    points = np.array([(0, 0), (1, 0), (0, 1), (0.25, 0), (0.2, 0.3)])
    for family, degree, variant in itertools.product(("CG", "DG"), (1, 2), (None, "equispaced")):
        element = FiniteElement(family, triangle, degree, variant=variant)
        assert is_bounded_by_nodes(element) == (tabulated(element, points).min() > -1e-12)


@pytest.mark.parametrize("variant, warns", [(None, True), ("equispaced", False)])
def test_one_warning_where_nodal_bounds_do_not_bound_the_function(variant, warns):
    mesh = MeshHierarchy(UnitIntervalMesh(4), 1)[-1]
    V = FunctionSpace(mesh, "CG", 1)
    y, v, u = (
        Function(V),
        TestFunction(V),
        Function(FunctionSpace(mesh, "DG", 1, variant=variant)),
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        cost = ((y - 0.4) ** 2 + 1e-6 * u**2) * dx
        problem = ocp.Problem(
            y, u, laplace(y, v) - u * v * dx, cost, DirichletBC(V, 0, (1, 2)), ocp.Bounds(u, 0, 5)
        )
        ocp.solve(problem), ocp.solve(problem)
    assert sum("holds at the nodes only" in str(warning.message) for warning in caught) == warns
    assert (
        largest(Function(FunctionSpace(mesh, "DG", 6, variant="equispaced")).interpolate(u))
        > 5 + 1e-9
    ) == warns


def test_a_solve_goes_on_when_mumps_runs_out_of_work_space(monkeypatch):
    """A Helmholtz operator with a small diagonal makes it delay pivots."""
    seen, status = [], mumps.status
    monkeypatch.setattr(mumps, "status", lambda pc: seen.append(status(pc)) or seen[-1])
    problem = poisson(
        unit_square(32), 1.0, pde=lambda y, u, v: laplace(y, v) - (Constant(3584) * y + u) * v * dl
    )
    options = {"mat_mumps_icntl_14": 0, "mat_mumps_cntl_1": 0.5}
    result = ocp.solve(problem, ocp.SemismoothNewton(solver_parameters=options))
    assert -9 in seen and result.converged and routes(result) == {"mumps"}


def parameter(y):
    return Function(FunctionSpace(y.function_space().mesh(), "R", 0))


REFUSED = {
    r"dS\(1\) is an empty region.*use ds\(1\)": {
        "cost": lambda y, u, v: y**2 * dx + avg(u) ** 2 * dS(1)
    },
    "ds_t does not exist on this mesh": {"cost": lambda y, u, v: y**2 * dx + u**2 * ds_t},
    "place for a DirichletBC": {"cost": lambda y, u, v: y**2 * dx + u**2 * ds("on_boundary")},
    "subdomain_data is not supported": {"cost": lambda y, u, v: y**2 * dx(subdomain_data=object())},
    "shares the values of u": {"cost": lambda y, u, v: (y**2 + u.subfunctions[0] ** 2) * dx},
    "cannot hold a Cofunction": {
        "cost": lambda y, u, v: u**2 * dx + Cofunction(y.function_space().dual())(y)
    },
    "Cofunction shares its values": {
        "pde": lambda y, u, v: laplace(y, v) - Cofunction(y.function_space().dual(), val=u.dat)
    },
    "type Action is not supported": {
        "pde": lambda y, u, v: (
            laplace(y, v) + action(assemble(TrialFunction(y.function_space()) * v * dx), u)
        )
    },
    "interpolate.* only linearly": {
        "pde": lambda y, u, v: laplace(y, v) - interpolate(u**2, y.function_space()) * v * dx
    },
    "equally many": {
        "transpose_nullspace": lambda y, u, v: VectorSpaceBasis([y.copy(True).assign(1)])
    },
    "vectors must be in the state's": {
        "nullspace": lambda y, u, v: VectorSpaceBasis([parameter(y)])
    },
    "bcs must be one DirichletBC .* EquationBC": {
        "bcs": lambda y, u, v: EquationBC(y * v * ds == 0, y, 1)
    },
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_supported_is_named(message):
    with pytest.raises(ocp.ProblemError, match=message):
        ocp.solve(poisson(unit_square(8), **REFUSED[message]))


def test_a_tag_of_interior_facets_is_no_boundary():
    mesh = UnitIntervalMesh(4)
    middle = Function(FunctionSpace(mesh, "CG", 1))
    middle.dat.data[:] = mesh.coordinates.dat.data_ro == 0.5
    mesh = RelabeledMesh(mesh, [middle], [7])
    with pytest.raises(ocp.ProblemError, match=r"ds\(7\) is an empty region.*use dS\(7\)"):
        poisson(mesh, pde=lambda y, u, v: laplace(y, v) - u * v * ds(7))


def test_a_real_space_is_no_field_of_a_control():
    V = FunctionSpace(mesh_of("interval"), "CG", 1)
    w = Function(V * FunctionSpace(V.mesh(), "R", 0))
    with pytest.raises(ocp.ProblemError, match="a control of its own"):
        ocp.Problem(y := Function(V), w, (y - w[0]) * TestFunction(V) * dx, y * dx)


def test_the_mesh_may_move_between_solves():
    problem = poisson(UnitSquareMesh(3, 3))
    before = confirmed(problem).objective
    problem.mesh.coordinates.dat.data[:] *= 2
    assert confirmed(problem).objective > 1.5 * before


def test_the_coordinates_are_no_control():
    mesh = UnitIntervalMesh(4)
    y = Function(FunctionSpace(mesh, "CG", 1))
    with pytest.raises(ocp.ProblemError, match="coordinates cannot be an unknown"):
        ocp.Problem(y, mesh.coordinates, y * TestFunction(y.function_space()) * dx, y**2 * dx)


def test_parameters_with_bounds_of_every_kind():
    V = FunctionSpace(mesh_of("interval"), "CG", 1)
    y, v, (x,) = Function(V), TestFunction(V), SpatialCoordinate(V.mesh())
    a, most = Function(VectorFunctionSpace(V.mesh(), "R", 0, dim=2)), parameter(y).assign(0.25)

    def fit(bounds):
        pde, cost = (y - a[0] - a[1] * x) * v * dx, (y - 1 - 2 * x) ** 2 * dx
        return ocp.solve(ocp.Problem(y, a, pde, cost, constraints=bounds)).control.dat.data_ro

    assert fit([]) == pytest.approx([1, 2])
    assert fit(ocp.Bounds(a[1], upper=4 * most)) == pytest.approx([1.5, 1])
    assert fit(ocp.Bounds(a, upper=as_vector([2 * most, 9]))) == pytest.approx([0.5, 2.75])
    assert fit(ocp.IntegralBounds(a[0] * dx, upper=2 * most)) == pytest.approx([0.5, 2.75])
    assert fit(ocp.Bounds(a[0] + a[1], upper=2)) == pytest.approx([1.5, 0.5], rel=1e-5)
    with pytest.raises(ocp.ProblemError, match="cannot vary in space"):
        fit(ocp.Bounds(a, upper=x))
