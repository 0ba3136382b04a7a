"""Shapes as controls, against exact optima and plain Firedrake on a copy of the mesh."""

from functools import cache

import numpy as np
import pytest
from firedrake import *
from helpers import bundled, largest, with_two_ranks
from shape_problems import BERNOULLI, TORSION, bernoulli, rectangle, sector, torsion
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import ocp
from ocp.checks import check
from ocp.declaration.shapes.pullback import Pullback
from ocp.discrete import cells
from ocp.io.output import Output
from ocp.solvers.driver.run import Run


def moved_copy(displacement):
    coordinates = displacement.function_space().mesh().coordinates
    return Mesh(Function(coordinates.function_space()).assign(coordinates + displacement))


def all_terms(mesh, values=None):
    """A functional with each kind of term, and the coefficients of its Function."""
    simplex = mesh.ufl_cell().is_simplex
    families = [("CG", 2), ("RT", 1), ("N1curl", 1)] if simplex else [("CG", 1), ("RTCF", 1)]
    w = Function(MixedFunctionSpace([FunctionSpace(mesh, *family) for family in families]))
    for k, part in enumerate(w.subfunctions):
        part.dat.data[:] = values[k] if values else np.cos(np.arange(len(part.dat.data)))
    (y, flux, *others), x, n = split(w), SpatialCoordinate(mesh), FacetNormal(mesh)
    form = (sin(x[0]) * inner(grad(y), grad(y)) + div(flux) ** 2) * dx
    if simplex:
        form += (curl(others[0]) ** 2 + div(grad(y)) ** 2 * CellVolume(mesh)) * dx
        form += jump(grad(y), n) ** 2 * FacetArea(mesh) / avg(CellDiameter(mesh)) * dS
    return form + dot(flux, n) * dot(x, n) * ds, [part.dat.data_ro for part in w.subfunctions]


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_a_pulled_back_form_has_its_value_on_the_moved_mesh(quadrilateral):
    mesh = UnitSquareMesh(3, 3, quadrilateral=quadrilateral)
    shape = ocp.Shape(mesh)
    shape.dat.data[:] = 0.2 * np.sin(3 * mesh.coordinates.dat.data_ro @ [[1, 0.2], [0.5, -0.3]])
    form, values = all_terms(mesh)
    expected = assemble(all_terms(moved_copy(shape), values)[0])
    assert assemble(Pullback(shape).form(form)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    "problem, best",
    [
        (lambda k: torsion(MeshHierarchy(rectangle(2), k)[-1]), TORSION),
        (lambda k: bernoulli(sector(2, refinements=k)), BERNOULLI * pi / 2),
    ],
    ids=["torsion", "Bernoulli"],
)
def test_the_cost_converges_at_second_order_in_few_steps(problem, best):
    results = [ocp.solve(problem(refinements)) for refinements in range(4)]
    errors = np.array([abs(result.objective - best) for result in results])
    assert np.log2(errors[1:-1] / errors[2:]) == pytest.approx(2, abs=0.3)
    first, *refined = [result.iterations for result in results]
    assert max(refined) <= first <= 10
    assert max(refined) <= min(refined) + 1
    assert ocp.solve(problem(3), ocp.Descent(nested=False)).iterations <= 12


def test_a_cube_becomes_a_ball():
    radius = (3 / 4 / pi) ** (1 / 3)
    coarse, fine = (ocp.solve(torsion(UnitCubeMesh(n, n, n))) for n in (4, 8))
    errors = [result.objective + radius**2 / 15 for result in (coarse, fine)]
    assert errors[0] / errors[1] == pytest.approx(4, abs=0.3)
    nodes = fine.control.function_space().boundary_nodes("on_boundary")
    points = moved_copy(fine.control).coordinates.dat.data_ro[nodes]
    assert np.linalg.norm(points - 0.5, axis=1) == pytest.approx(radius, rel=0.07)


@pytest.mark.mpi
def test_a_boundary_slides_along_an_oblique_wall():
    mesh = sector(8, angle=1.0)
    result = ocp.solve(bernoulli(mesh))
    assert result.objective == pytest.approx(BERNOULLI, rel=1e-3)
    x = SpatialCoordinate(copy := moved_copy(result.control))
    assert assemble((x[0] * sin(1) - x[1] * cos(1)) ** 2 * ds(4, domain=copy)) < 1e-14
    arc = assemble(1 * ds(2, domain=copy))
    assert assemble(sqrt(dot(x, x)) * ds(2, domain=copy)) / arc == pytest.approx(2, rel=2e-2)


@cache
def bar():
    problem = torsion(rectangle(4))
    return problem, ocp.solve(problem)


@pytest.mark.mpi
def test_the_objective_is_that_of_a_solve_on_the_moved_mesh():
    problem, result = bar()
    V = FunctionSpace(moved_copy(result.control), "CG", 1)
    y, v = Function(V), TestFunction(V)
    solve((inner(grad(y), grad(v)) - v) * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
    assert result.objective == pytest.approx(-assemble(y * dx), rel=1e-8)
    assert assemble(1 * ds(problem.mesh)) == pytest.approx(3 + 2 / 1.5)  # it is as it was
    assert check(problem, None)[1]


def test_the_defaults_hold_in_any_units():
    for length, modulus in ((1e-3, 1e11), (1e3, 1e-20)):
        result = ocp.solve(torsion(rectangle(4, length), modulus))
        assert result.objective / modulus / length**4 == pytest.approx(bar()[1].objective, rel=1e-6)


def test_nesting_finds_the_same_shape():
    mesh = MeshHierarchy(rectangle(4), 1)[-1]
    nested = ocp.solve(torsion(mesh))
    plain = ocp.solve(torsion(mesh), ocp.SemismoothNewton(nested=False))
    assert nested.objective == pytest.approx(plain.objective, rel=1e-6)
    assert nested.iterations < min(plain.iterations, len(nested.history))


@pytest.mark.parametrize("name", with_two_ranks(["gradient", "place"], "gradient"))
def test_pointwise_bounds_hold_on_the_moved_mesh(name):
    def bounds(y, shape):
        x = SpatialCoordinate(mesh)
        ceiling = ocp.Bounds(y, upper=0.07 + 0.1 * (x[0] - 0.75) ** 2)
        made.append(ocp.NormBound(y.dx(0), 0.2) if name == "gradient" else ceiling)
        return made

    mesh, made = rectangle(8), []
    result = ocp.solve(torsion(mesh, bounds=bounds))
    copy = moved_copy(result.control)
    y, x = Function(FunctionSpace(copy, "CG", 1), val=result.state.dat), SpatialCoordinate(copy)
    if name == "gradient":
        excess = Function(FunctionSpace(copy, "DG", 0)).interpolate(abs(y.dx(0)) - 0.2)
    else:
        excess = y.copy(deepcopy=True).interpolate(y - 0.07 - 0.1 * (x[0] - 0.75) ** 2)
    assert abs(largest(excess)) < 1e-6 and largest(result.multiplier(made[0])) > 0
    # An ellipse with the axes 1 : 0.62 meets the gradient's bound, and a disc the other one.
    known = 2 * 0.62 / (1 + 0.62**2) if name == "gradient" else 0.99
    assert known < result.objective / TORSION < 1


def test_the_lightest_plate_has_a_hole_with_the_axes_of_the_loads():
    """So has that of even stress in an infinite plate (Cherepanov, 1974)."""
    result = ocp.solve(bundled("hole", 8))
    coordinates = moved_copy(result.control).coordinates
    x, y = coordinates.dat.data_ro[coordinates.function_space().boundary_nodes(5)].T
    assert x.max() / y.max() == pytest.approx(100 / 60, rel=0.1)
    assert np.hypot(x / x.max(), y / y.max()) == pytest.approx(1, abs=0.06)


def test_no_iterate_has_an_inverted_cell():
    problem, worst = torsion(rectangle(4), quality=1e-4), []
    before = cells.corners(problem.mesh.coordinates)
    ocp.solve(
        problem,
        monitor=lambda _: worst.append(
            cells.distortion(before, before + cells.corners(problem.control)).max()
        ),
    )
    assert len(worst) > 3 and np.isfinite(worst).all()


def dragged(mesh, target):
    """A shape whose nodes are drawn towards ``target(x)``."""
    V = FunctionSpace(mesh, "CG", 1)
    y, v, shape = Function(V), TestFunction(V), ocp.Shape(mesh, quality=1e-12)
    goal = Function(shape.function_space())
    goal.dat.data[:] = np.transpose(target(*mesh.coordinates.dat.data_ro.T))
    shape.assign(goal - mesh.coordinates)
    misfit = SpatialCoordinate(mesh) - goal
    pde = (inner(grad(y), grad(v)) - v) * dx
    return ocp.Problem(y, shape, pde, inner(misfit, misfit) * dx, DirichletBC(V, 0, 1))


@pytest.mark.mpi
def test_a_crossing_or_degenerate_mesh_is_not_converged():
    def ring(turns):
        return lambda s, t: (2 - t) * np.array([np.cos(turns * s), np.sin(turns * s)])

    mesh = RectangleMesh(24, 2, 2 * pi, 1)
    assert ocp.solve(dragged(mesh, ring(0.99))).converged
    with pytest.raises(ocp.ConvergenceError, match=r"crosses itself near x = \(1\..*perimeter"):
        ocp.solve(dragged(mesh, ring(1.01)))
    with pytest.raises(ocp.ConvergenceError, match=r"degenerated: the cell at x.*new mesh") as bad:
        ocp.solve(dragged(mesh, lambda s, t: (s, 0.001 * t)))
    assert not bad.value.result.converged


def test_overlapping_tetrahedra_are_found():
    mesh = BoxMesh(16, 1, 1, 1, 1, 1)
    s, t, z = np.moveaxis(cells.corners(mesh.coordinates), 2, 0)
    for turns in (0.99, 1.01):
        ring = [(2 - t) * np.cos(2 * pi * turns * s), (2 - t) * np.sin(2 * pi * turns * s), z]
        assert cells.overlapping(mesh, np.stack(ring, axis=2)).any() == (turns > 1)


def test_the_last_check_notices_a_wrong_pullback(monkeypatch):
    form = Pullback.form
    monkeypatch.setattr(Pullback, "form", lambda self, given: form(self, given + given))
    with pytest.raises(ocp.ConvergenceError, match="on the moved mesh, the cost is"):
        ocp.solve(torsion(rectangle(2)))


def test_files_hold_the_moved_mesh_and_a_run_resumes(tmp_path):
    _, result = bar()
    Output(tmp_path, COMM_WORLD, {}).finish(result)
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(next(tmp_path.rglob("*.vtu"))))
    reader.Update()
    points = moved_copy(result.control).coordinates.dat.data_ro
    assert reader.GetOutput().GetBounds()[:2] == pytest.approx(
        [f(points[:, 0]) for f in (min, max)]
    )
    saved = ocp.load(tmp_path / "result.h5")
    assert {"first shape", "last shape"} <= {axes.get_title() for axes in saved.plot().axes}
    again = Run(torsion(saved.state.function_space().mesh()), None, None, saved).result()
    assert again.objective == pytest.approx(result.objective, rel=1e-8)
    assert again.iterations <= result.iterations + 1


def test_an_interface_moves_in_time_beside_another_control():
    """The right part is heated. Moving its edge and the power can meet both targets."""
    mesh = UnitIntervalMesh(8)
    (x,) = SpatialCoordinate(mesh)
    right = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x > 0.5, 1, 0))
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    y, v, power = Function(V), TestFunction(V), Function(R).assign(1)
    shape = ocp.Shape(mesh, fixed="on_boundary", quality=1e-5)
    problem = ocp.Problem(
        y,
        [power, shape],
        (ocp.Dt(y) * v + y.dx(0) * v.dx(0) - power * right * v) * dx,
        (power - 2) ** 2 * ds(1),
        constraints=ocp.IntegralBounds(y * dx, 0.45, 0.45),
        time=ocp.Time(Constant(0), 1.0, 2),
        steady=power,
    )
    result = ocp.solve(problem)
    # The heat is t · power · length, and the two steps' mean time is 3/4.
    assert float(result.control[0]) == pytest.approx(2, rel=1e-3)
    assert largest(result.control[1]) == pytest.approx(0.2, rel=1e-3)
    assert "last shape" in {axes.get_title() for axes in result.plot().axes}


@pytest.mark.mpi
def test_a_length_is_limited_by_a_slope_in_each_case_and_step():
    """With a Real field, a conserved rate, a Functional and a boundary value that moves."""
    mesh = UnitIntervalMesh(4)
    (x,), load = SpatialCoordinate(mesh), Constant(1)
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    state, shape = Function(V * R), ocp.Shape(mesh, fixed=1, quality=1e-6)
    (y, heat), (v, w) = split(state), TestFunctions(V * R)
    problem = ocp.Problem(
        state,
        shape,
        (y.dx(0) * v.dx(0) + (ocp.Dt(heat + heat**3) - load) * w) * dx,
        ocp.Functional(lambda length: -(length**2), 1 * dx(mesh)),
        DirichletBC(state.function_space().sub(0), load * x**2, "on_boundary"),
        ocp.Bounds(y.dx(0), upper=3),
        time=ocp.Time(Constant(0), 1.0, 2, scheme="midpoint"),
        cases=ocp.Cases({load: [1.0, 2.0]}),
    )
    result = ocp.solve(problem)  # the slope is the load times the length
    assert result.objective == pytest.approx(-(1.5**2), rel=1e-5)
    assert float(result.state[1][-1].sub(1)) == pytest.approx(1)
    result.plot()


def test_what_cannot_move_is_refused_by_name():
    mesh = rectangle(2)
    y, shape = Function(FunctionSpace(mesh, "CG", 1)), ocp.Shape(mesh)
    pde = (y - 1) * TestFunction(y.function_space()) * dx
    plate = Function(FunctionSpace(mesh, "Argyris", 5))
    for message, declare in {
        "takes the mesh": lambda: ocp.Shape(y.function_space()),
        "periodic": lambda: ocp.Shape(PeriodicUnitIntervalMesh(4)),
        "no facet tag 7": lambda: ocp.Shape(mesh, fixed=7),
        "one line or plane": lambda: ocp.Shape(mesh, sliding="on_boundary"),
        "quality must be": lambda: ocp.Shape(mesh, quality=0),
        "one Shape": lambda: ocp.Problem(y, [shape, ocp.Shape(mesh)], pde, y * dx),
        "L1": lambda: ocp.Problem(y, shape, pde, y * dx + ocp.L1(shape, 1)),
        "element.*ARG": lambda: ocp.Problem(y, shape, pde, plate * y * dx),
        "Circumradius": lambda: ocp.Problem(y, shape, pde, Circumradius(mesh) * y * dx),
    }.items():
        with pytest.raises(ocp.ProblemError, match=message):
            declare()
