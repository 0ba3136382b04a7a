"""The central path, the superlinear tail, and PDPF beside PDPFS under refinement."""

import firedrake as fd
import numpy as np

import ocp
from ocp.io.problem_file import ProblemFile

CONTROL_BOUND = ProblemFile("control_bound")


def unbounded_adjoint(mesh):
    """Observations at two points: the adjoint has logarithmic poles, and is in no L∞."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, v, dl = fd.Function(V), fd.Function(V), fd.TestFunction(V), ocp.lumped(fd.dx)
    points = fd.VertexOnlyMesh(mesh, [(0.25, 0.5), (0.75, 0.5)])
    seen = fd.interpolate(y, fd.FunctionSpace(points, "DG", 0))
    cost = (
        0.5 * (seen - 4 * fd.SpatialCoordinate(points)[0] + 2) ** 2 * fd.dx(points)
        + 0.5e-2 * u**2 * dl
    )
    pde = fd.inner(fd.grad(y), fd.grad(v)) * fd.dx - u * v * dl
    return ocp.Problem(y, u, pde, cost, fd.DirichletBC(V, 0, "on_boundary"), ocp.Bounds(u, -10, 10))


def central_path(mesh):
    """The distance from the solution of the last iterate for each μ, with its order in μ."""
    solution = ocp.solve(CONTROL_BOUND.problem(mesh, {}), ocp.SemismoothNewton(rtol=1e-12)).control
    problem, errors, rows = CONTROL_BOUND.problem(mesh, {}), {}, []

    def monitor(row):
        errors[row["mu"]] = fd.errornorm(solution, problem.control)

    ocp.solve(problem, ocp.InteriorPoint(nested=False, safeguard=False), monitor=monitor)
    for mu, error in errors.items():
        rows.append({"mu": mu, "control error": error})
        if len(rows) > 1:
            earlier, distance = list(rows[-2].values())[:2]
            rows[-1] |= {
                "error quotient": error / distance,
                "rate": np.log(error / distance) / np.log(mu / earlier),
            }
    return rows


def tables(largest):
    problems = {
        "control_bound": lambda mesh: CONTROL_BOUND.problem(mesh, {}),
        "unbounded adjoint": unbounded_adjoint,
    }
    meshes = {n: CONTROL_BOUND.mesh(n) for n in (32, 64, 128, 256, 512) if n <= largest}
    rows = []
    for name, make in problems.items():
        for method, smoothing in (("PDPFS", True), ("PDPF", False)):
            solver = ocp.InteriorPoint(nested=False, safeguard=False, smoothing=smoothing)
            steps = {
                f"1/{n}": ocp.solve(make(mesh), solver).iterations for n, mesh in meshes.items()
            }
            rows.append({"problem": name, "method": method, **steps})
    return {"interior_path": central_path(meshes[min(largest, 128)]), "interior_steps": rows}
