import numpy as np
import pytest
from firedrake import *
from helpers import bundled, poisson, unit_square

import ocp

pytestmark = pytest.mark.mpi
dl = ocp.lumped(dx)


def spot(u, value):
    """Zero, but for one node of the last rank."""
    function = Function(u.function_space())
    function.dat.data[:1] = value if COMM_WORLD.rank == COMM_WORLD.size - 1 else 0
    return function


def elsewhere():
    return Function(FunctionSpace(UnitSquareMesh(3, 3), "CG", 1))


def laplace(y, v):
    return inner(grad(y), grad(v)) * dx


BAD = {
    "lower = 1 exceeds upper = 0": {"bounds": lambda y, u: ocp.Bounds(u, 1, 0)},
    "upper is NaN": {"bounds": lambda y, u: ocp.Bounds(u, upper=np.nan)},
    r"Bounds\(u\): lower exceeds upper by 2 at x = ": {
        "bounds": lambda y, u: ocp.Bounds(u, spot(u, 3), 1)
    },
    "lower is NaN or inf at x = ": {"bounds": lambda y, u: ocp.Bounds(y, spot(u, np.nan))},
    "with the bounds before it": {
        "bounds": lambda y, u: [ocp.Bounds(u, 1), ocp.Bounds(u, upper=0)]
    },
    "contradicts the Dirichlet data": {"bounds": lambda y, u: ocp.Bounds(y, lower=0.1)},
    "not the state, a control": {"bounds": lambda y, u: ocp.Bounds(u.copy(deepcopy=True), 0)},
    "must be data": {"bounds": lambda y, u: ocp.Bounds(u, upper=y)},
    "linear in the state": {"bounds": lambda y, u: ocp.NormBound(y * grad(y), 1)},
    "no facet tag 9; the valid ones are 1, 2, 3, 4": {
        "bounds": lambda y, u: ocp.Bounds(y, -1, where=ds(9))
    },
    "constraints must be": {"bounds": lambda y, u: [u]},
    "cost must be a functional": {"cost": lambda y, u, v: y * v * dx},
    "cost must be a UFL form": {"cost": lambda y, u, v: y**2},
    "cost: the mesh has no cell tag 3": {"cost": lambda y, u, v: y**2 * dx(3)},
    "cost uses another mesh": {"cost": lambda y, u, v: (y - elsewhere()) ** 2 * dx(unit_square(8))},
    "L1 is for controls": {"cost": lambda y, u, v: y**2 * dx + ocp.L1(y, 1)},
    "pde must have arity 1": {"pde": lambda y, u, v: laplace(TrialFunction(y.function_space()), v)},
    "pde must be the residual": {"pde": lambda y, u, v: laplace(y, v) == u * v * dx},
    "u appears nowhere": {"pde": lambda y, u, v: laplace(y, v), "cost": lambda y, u, v: y**2 * dx},
    "bcs: the mesh has no facet tag 'inlet'": {
        "bcs": lambda y, u, v: DirichletBC(y.function_space(), 0, "inlet")
    },
    "cannot hold the state": {"bcs": lambda y, u, v: DirichletBC(y.function_space(), y**2, 1)},
    "state equation is singular": {"bcs": lambda y, u, v: None},
    "not in the kernel": {
        "nullspace": lambda y, u, v: VectorSpaceBasis(constant=True, comm=COMM_WORLD)
    },
}


@pytest.mark.parametrize("message", BAD)
def test_bad_declarations(message):
    with pytest.raises(ocp.ProblemError, match=message):
        ocp.solve(poisson(unit_square(8), **BAD[message]))


def test_an_empty_region():
    mesh = ocp.read_mesh("lshape")
    with pytest.raises(ocp.ProblemError, match="empty region"):
        ocp.solve(poisson(mesh, bounds=lambda y, u: ocp.Bounds(y, -1, where=dS("outer"))))
    with pytest.raises(ocp.ProblemError, match=r"no cell tag 'west'.* 3 \('east'\)"):
        poisson(mesh, cost=lambda y, u, v: y**2 * dx("west"))


def test_stokes_without_its_null_space_is_singular():
    flow = bundled("stokes", 4)
    with pytest.raises(ocp.ProblemError, match=r"singular.*nullspace"):
        ocp.solve(ocp.Problem(flow.state, flow.control, flow.pde, flow.cost, flow.bcs))


@pytest.mark.parametrize(
    "solver, name",
    [
        (ocp.SemismoothNewton(), "state_obstacle"),
        (ocp.InteriorPoint(), "gradient_bound"),
        (ocp.SmoothedBarrier(), "control_bound"),
        (ocp.SmoothedBarrier(), "gradient_bound"),
    ],
)
def test_solvers_refuse_what_they_cannot_handle(solver, name):
    with pytest.raises(ocp.ProblemError, match=r"cannot handle .*use MoreauYosida"):
        ocp.solve(bundled(name, 8), solver)


def test_bad_options():
    for make in (
        lambda: ocp.SemismoothNewton(rtol=-1),
        lambda: ocp.MoreauYosida(gammas=[10, 1]),
        lambda: ocp.SmoothedBarrier(epsilon=0),
        lambda: ocp.InteriorPoint(smoothing="no"),
    ):
        with pytest.raises(ocp.ProblemError, match="must be"):
            make()


UNBOUNDED = {
    "concave": (lambda y, u, v: (1e-4 * u**2 - y**2 + y) * dl, None),
    "concave from its saddle": (lambda y, u, v: (1e-4 * u**2 - y**2) * dl, None),
    "concave with one bound": (lambda y, u, v: (1e-4 * u**2 - y**2 + y) * dl, 0.0),
    "negative control cost": (lambda y, u, v: ((y - 1) ** 2 - 1e-3 * u**2) * dx, None),
    "linear": (lambda y, u, v: y * dl, 1.0),
    "cubic": (lambda y, u, v: (y**3 + y + 1e-4 * u**2) * dl, None),
}


@pytest.mark.parametrize("solver", [ocp.SemismoothNewton(), ocp.InteriorPoint()], ids=type)
@pytest.mark.parametrize("kind", UNBOUNDED)
def test_a_cost_unbounded_below(kind, solver):
    cost, upper = UNBOUNDED[kind]
    with pytest.raises(ocp.ConvergenceError, match="unbounded below"):
        ocp.solve(
            poisson(unit_square(8), bounds=lambda y, u: ocp.Bounds(u, upper=upper), cost=cost),
            solver,
        )


def test_failure_keeps_the_start_and_carries_the_last_iterate():
    problem = bundled("control_bound", 64)
    problem.control.assign(-1)
    with pytest.raises(ConvergenceError, match="max_iterations") as caught:
        ocp.solve(problem, ocp.SemismoothNewton(max_iterations=2))
    result = caught.value.result
    assert not result.converged and result.iterations == 2 and "NOT" in repr(result)
    assert np.all(problem.control.dat.data_ro == -1) and norm(problem.state) == 0 < norm(
        result.state
    )


def test_nan_data():
    with pytest.raises(ocp.ConvergenceError, match="NaN"):
        ocp.solve(
            poisson(unit_square(8), cost=lambda y, u, v: ((y - spot(u, np.nan)) ** 2 + u**2) * dl)
        )


@pytest.mark.parametrize("solver", [ocp.SemismoothNewton(), ocp.InteriorPoint()], ids=type)
def test_an_integral_that_the_bounds_rule_out(solver):
    def bounds(y, u):
        return [ocp.Bounds(u, 0, 1), ocp.IntegralBounds(u * dx, lower=2)]

    with pytest.raises(ocp.ConvergenceError, match="infeasible: IntegralBounds"):
        ocp.solve(poisson(unit_square(8), bounds=bounds), solver)
