"""Optima that tests compare with. ``python tests/optima.py`` computes them anew, with Clarabel."""

import clarabel
import numpy as np
import scipy.sparse as sp
from firedrake import *
from oracle import Program, flat
from ufl.algorithms import expand_derivatives

import ocp
from ocp.io.problem_file import ProblemFile

HEAT = {"heat": 0.178228948985, "heat_state": 0.183419011179}  # at 16² × 8


def clarabel_optimum(P, q, equations, rhs, rows, limits):
    """The least ½xᵀPx + qᵀx with ``equations @ x == rhs`` and ``rows @ x <= limits``."""
    options = clarabel.DefaultSettings()
    options.verbose = False
    options.tol_gap_abs = options.tol_gap_rel = 1e-12
    cones = [clarabel.ZeroConeT(len(rhs)), clarabel.NonnegativeConeT(len(limits))]
    A = sp.vstack([equations, rows]).tocsc()
    b = np.concatenate([rhs, limits])
    return clarabel.DefaultSolver(sp.triu(P).tocsc(), q, A, b, cones, options).solve().obj_val


def heat_optimum(name, n=16, steps=8, alpha=1e-4):
    """Backward Euler, written out. The unknowns are y and u at the inner nodes, step after step."""
    mesh = UnitSquareMesh(n, n)
    V = FunctionSpace(mesh, "CG", 1)
    w, v = TrialFunction(V), TestFunction(V)
    x1, x2 = SpatialCoordinate(mesh)
    tau = 1 / steps
    mass = flat(assemble(v * ocp.lumped(dx)))
    shape = flat(Function(V).interpolate(sin(5 * x1) + cos(4 * x2)))
    targets = np.outer(np.sin(np.pi * tau * np.arange(1, steps + 1)), shape)
    constant = 0.5 * tau * np.sum(mass * targets**2)

    free = np.setdiff1d(np.arange(V.dim()), DirichletBC(V, 0, "on_boundary").nodes)
    K = sp.csr_matrix(assemble(inner(grad(w), grad(v)) * dx).petscmat.getValuesCSR()[::-1])
    M = sp.diags(mass[free])
    A = sp.kron(sp.eye(steps), K[free][:, free] + M / tau) - sp.kron(sp.eye(steps, k=-1), M / tau)
    masses = np.tile(mass[free], steps)
    Y, U = (sp.kron(np.eye(2)[[k]], sp.eye(masses.size)) for k in range(2))
    bounded, lower, upper = {"heat": (U, -20, 10), "heat_state": (Y, -0.3, 0.25)}[name]
    return constant + clarabel_optimum(
        sp.diags(tau * np.append(masses, alpha * masses)),
        -tau * Y.T @ (masses * targets[:, free].ravel()),
        A @ Y - sp.diags(masses) @ U,
        np.zeros(masses.size),
        sp.vstack([bounded, -bounded]),
        np.repeat([upper, -lower], masses.size),
    )


def stationary_optimum(problem):
    """The limit of cone programs, each with the equation linearised at the last one's state."""
    y, about = problem.state, Function(problem.state.function_space())
    pde = replace(problem.pde, {y: about})
    jacobian = expand_derivatives(derivative(pde, about))
    pde += replace(jacobian, {jacobian.arguments()[1]: y - about})
    linear = ocp.Problem(y, problem.control, pde, problem.cost, problem.bcs, problem.constraints)
    last = np.inf
    while True:
        cost, (state, *_) = Program(linear).solve()
        if abs(cost - last) <= 1e-11 * abs(cost):
            return cost
        last = cost
        about.dat.data[:] = state


if __name__ == "__main__":
    from helpers import J64

    for name, stored in HEAT.items():
        print(f"{name}: {heat_optimum(name):.12g}, stored {stored}")
    for name, stored in J64.items():
        problem = ProblemFile(name).problem(UnitSquareMesh(64, 64), {})
        print(f"{name}: {stationary_optimum(problem):.12g}, stored {stored}", flush=True)
