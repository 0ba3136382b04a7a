"""Other solvers for the problems of class_problems.py. Each returns the cost that it reached.

``done(J)`` says when an iteration may stop, and ``deadline`` is on ``time.perf_counter``.
"""

import time

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from firedrake import PETSc, assemble, derivative, dx

CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}


def _matrix(form):
    mat = assemble(form).petscmat
    return sp.csr_matrix(mat.getValuesCSR()[::-1], mat.getSize())


def clarabel(problem, done, deadline):
    """The assembled program, with a second-order cone for the gradient in each cell."""
    import clarabel

    y, u = problem.unknowns
    V, mesh, (bound,) = y.function_space(), problem.mesh, problem.constraints
    inner, d = np.setdiff1d(np.arange(V.dim()), problem.bcs[0].nodes), mesh.geometric_dimension
    keep = np.append(inner, V.dim() + np.arange(V.dim()))
    first = [derivative(problem.cost, f) for f in (y, u)]
    q = np.concatenate([assemble(form).dat.data_ro for form in first])[keep]
    H = sp.block_diag([_matrix(derivative(*pair)) for pair in zip(first, (y, u), strict=True)])
    H = H.tocsr()[keep][:, keep]
    E = sp.hstack([_matrix(derivative(problem.pde, f)) for f in (y, u)], "csr")[inner][:, keep]

    w, cells = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0)), mesh.num_cells()
    G = _matrix(fd.inner(fd.grad(fd.TrialFunction(V)), w) / fd.CellVolume(mesh) * dx)[:, inner]
    rows = sp.kron(sp.eye(cells), sp.eye(d + 1, d, -1)) @ G  # each cone is (bound, gradient)
    A = sp.vstack([E / abs(E).max(), sp.hstack([-rows, sp.csr_matrix((rows.shape[0], V.dim()))])])
    b = np.append(np.zeros(inner.size), np.tile(np.eye(d + 1)[0] * float(bound.upper), cells))
    cones = [clarabel.ZeroConeT(inner.size)] + [clarabel.SecondOrderConeT(d + 1)] * cells

    settings, scale = clarabel.DefaultSettings(), 1 / H.diagonal().max()
    settings.verbose, settings.max_threads, settings.tol_gap_rel = False, 1, 1e-6
    settings.time_limit = max(deadline - time.perf_counter(), 0.1)
    upper = sp.triu(scale * H, format="csc")
    solver = clarabel.DefaultSolver(upper, scale * q, A.tocsc(), b, cones, settings)
    x = np.array(solver.solve().x)
    return x @ (H @ x / 2 + q) + assemble(problem.cost)


def lbfgsb(problem, done, deadline):
    """TAO's L-BFGS with bounds on firedrake.adjoint, in the inner product of the control's cost."""
    from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
    from pyadjoint import Tape, set_working_tape

    y, u = problem.unknowns
    metric = assemble(derivative(derivative(problem.cost, u), u)).petscmat
    form = fd.replace(problem.pde, {y: fd.TrialFunction(y.function_space())})
    constant = u not in fd.lhs(form).coefficients()
    set_working_tape(Tape())
    continue_annotation()
    equation = fd.LinearVariationalProblem(
        fd.lhs(form), fd.rhs(form), y, problem.bcs, constant_jacobian=constant
    )
    fd.LinearVariationalSolver(equation, solver_parameters=CHOLESKY).solve()
    functional = ReducedFunctional(assemble(problem.cost), Control(u))
    pause_annotation()
    trial, x = u.copy(deepcopy=True), PETSc.Vec().createWithArray(u.dat.data_ro.copy())

    def both(_, x, gradient):
        trial.dat.data[:] = x.array_r
        value = float(functional(trial))
        gradient.array[:] = functional.derivative().dat.data_ro
        return value

    def stop(solver):
        if done(solver.getObjectiveValue()):
            solver.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    solver = PETSc.TAO().create()
    solver.setType("blmvm")
    solver.setObjectiveGradient(both, x.duplicate())
    for bounds in problem.constraints:
        sides = np.full(x.size, float(bounds.lower)), np.full(x.size, float(bounds.upper))
        solver.setVariableBounds([PETSc.Vec().createWithArray(side) for side in sides])
    solver.setLMVMH0(metric)
    ksp = solver.getLMVMH0KSP()
    ksp.setType("preonly"), ksp.pc.setType("cholesky"), ksp.pc.setFactorSolverType("cholmod")
    solver.setConvergenceTest(stop)
    solver.solve(x)
    return solver.getObjectiveValue()
