import numpy as np
import pytest
from firedrake import *
from helpers import unit_square, with_two_ranks

import ocp
from ocp.discrete import assembly, transfer
from ocp.discrete.fields import read

SOLVERS = [ocp.SemismoothNewton(), ocp.InteriorPoint(), ocp.MoreauYosida(), ocp.SmoothedBarrier()]


def build(solver, data):
    V = data["target"].function_space()
    y, u, v, dl = Function(V), Function(V), TestFunction(V), ocp.lumped(dx)
    on_state = isinstance(solver, ocp.MoreauYosida | ocp.SmoothedBarrier)
    return ocp.Problem(
        y,
        u,
        data["diffusion"] * inner(grad(y), grad(v)) * dx - u * v * dl,
        (y - data["target"]) ** 2 * dl + data["alpha"] * u**2 * dl,
        DirichletBC(V, data["boundary"], "on_boundary"),
        ocp.Bounds(y, upper=data["bound"]) if on_state else ocp.Bounds(u, upper=20 * data["bound"]),
    )


def fresh_data():
    V = FunctionSpace(unit_square(64), "CG", 1)
    data = {"diffusion": 1, "alpha": 1e-4, "boundary": 0.01, "bound": 0.3}
    target = Function(V).interpolate(sin(5 * SpatialCoordinate(V.mesh())[0]))
    return {name: Constant(value) for name, value in data.items()} | {"target": target}


@pytest.mark.parametrize("solver", with_two_ranks(SOLVERS, *SOLVERS[::2]), ids=type)
def test_a_second_solve_sees_changes_and_starts_warm(solver):
    data = fresh_data()
    problem, flat = build(solver, data), type(solver)(nested=False)
    nested = ocp.solve(problem, solver)
    assert nested.iterations < ocp.solve(build(solver, data), flat).iterations
    for name, item in data.items():
        values = item.dat.data
        values *= 1.01
        warm, cold = ocp.solve(problem, solver), ocp.solve(build(solver, data), flat)
        assert warm.objective == pytest.approx(cold.objective, rel=max(2 * solver.rtol, 1e-8)), name
        assert len(warm.history) == warm.iterations <= cold.iterations, name


@pytest.mark.mpi
def test_only_what_changed_is_assembled_again(monkeypatch):
    data = fresh_data()
    problem = build(None, data)
    ocp.solve(problem)
    blocks = problem._cache["level"].model.blocks()
    monkeypatch.setattr(assembly, "upstream", None)  # nothing new may be compiled
    data["alpha"].assign(2e-4)
    ocp.solve(problem)
    again = problem._cache["level"].model.blocks()
    assert again.A is blocks.A and again.Lyy is blocks.Lyy and again.Luu is not blocks.Luu


@pytest.mark.parametrize(
    "family, degree, quadrilateral",
    [("CG", 1, False), ("CG", 3, False), ("DG", 1, False), ("CG", 2, True)],
)
@pytest.mark.mpi
def test_prolongation_is_exact_for_polynomials(family, degree, quadrilateral):
    functions = []
    for mesh in MeshHierarchy(UnitSquareMesh(3, 4, quadrilateral=quadrilateral), 1):
        x, y = SpatialCoordinate(mesh)
        functions.append(
            Function(FunctionSpace(mesh, family, degree)).interpolate((x - 2 * y) ** degree)
        )
    coarse, fine = functions
    assert np.allclose(
        transfer.prolongation(fine.function_space()) @ read(coarse), read(fine), atol=1e-12
    )
