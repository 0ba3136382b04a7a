"""Other solvers for the same discrete problems. Each returns the cost that it reached."""

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from firedrake import (
    Function,
    LinearVariationalProblem,
    LinearVariationalSolver,
    PETSc,
    TestFunction,
    TrialFunction,
    assemble,
    derivative,
    dx,
    lhs,
    replace,
    rhs,
)


def _program(problem):
    """½xᵀ diag(h) x + qᵀx + c, E x = 0 and bounds on x = (y, u), for a lumped problem.

    Dirichlet nodes are dropped, and rows are divided by the mass, as the peers like best.
    """
    y, u = problem.unknowns
    inner = np.setdiff1d(np.arange(y.dat.data.size), problem.bcs[0].nodes)
    first = [derivative(problem.cost, f) for f in (y, u)]
    q = np.concatenate([assemble(g).dat.data_ro[inner] for g in first])
    second = [derivative(g, f) for g, f in zip(first, (y, u), strict=True)]
    h = np.concatenate([assemble(form, diagonal=True).dat.data_ro[inner] for form in second])
    blocks = [assemble(derivative(problem.pde, f)).petscmat.getValuesCSR() for f in (y, u)]
    E = sp.hstack([sp.csr_matrix(block[::-1])[inner][:, inner] for block in blocks], "csc")
    E.data[np.abs(E.data) < 1e-14] = 0
    E.eliminate_zeros()
    (bounds,), low, high = problem.constraints, np.full(q.size, -np.inf), np.full(q.size, np.inf)
    part = slice(0, inner.size) if bounds.function is y else slice(inner.size, None)
    low[part] = -np.inf if bounds.lower is None else bounds.lower
    high[part] = np.inf if bounds.upper is None else bounds.upper
    scale = 1 / h[: inner.size].mean()
    return (
        scale * h,
        scale * q,
        E,
        low,
        high,
        lambda x: x @ (h * x / 2 + q) + assemble(problem.cost),
    )


def clarabel(problem, reached):
    import clarabel

    h, q, E, low, high, cost = _program(problem)
    pick, bounds = sp.vstack([-sp.eye(q.size), sp.eye(q.size)], "csr"), np.append(-low, high)
    finite = np.isfinite(bounds)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.time_limit = False, 1, 120
    cones = [clarabel.ZeroConeT(E.shape[0]), clarabel.NonnegativeConeT(int(finite.sum()))]
    A, b = sp.vstack([E, pick[finite]], "csc"), np.append(np.zeros(E.shape[0]), bounds[finite])
    solver = clarabel.DefaultSolver(sp.diags(h, format="csc"), q, A, b, cones, settings)
    return cost(np.array(solver.solve().x))


def ipopt(problem, reached):
    import casadi

    h, q, E, low, high, cost = _program(problem)
    x, sigma = casadi.MX.sym("x", q.size), casadi.MX.sym("sigma")
    none, duals, E = casadi.MX.sym("p", 0), casadi.MX.sym("duals", E.shape[0]), casadi.DM(E)
    options = {f"ipopt.{name}_constant": "yes" for name in ("hessian", "jac_c", "jac_d")}
    options |= {"ipopt.mehrotra_algorithm": "yes", "ipopt.print_level": 0, "ipopt.sb": "yes"}
    options |= {"ipopt.tol": 1e-7, "ipopt.bound_relax_factor": 0, "print_time": False}
    options["jac_g"] = casadi.Function("nlp_jac_g", [x, none], [E @ x, casadi.MX(E)])
    hessian = sigma * casadi.diag(casadi.DM(h))
    options["hess_lag"] = casadi.Function("nlp_hess_l", [x, none, sigma, duals], [hessian])
    program = {"x": x, "f": casadi.dot(x, h * x / 2 + q), "g": E @ x}
    solution = casadi.nlpsol("qp", "ipopt", program, options)(lbx=low, ubx=high, lbg=0, ubg=0)
    return cost(np.array(solution["x"]).ravel())


def _reduced(problem):
    """The cost and gradient by firedrake.adjoint, with one Cholesky factorisation for all solves.

    The variable is √mass · u, so that the optimisers' Euclidean norm is that of L².
    """
    from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation

    y, u = problem.unknowns
    V = y.function_space()
    root = np.sqrt(assemble(TestFunction(V) * dx).dat.data_ro)
    form = replace(problem.pde, {y: TrialFunction(V)})
    continue_annotation()
    equation = LinearVariationalProblem(
        lhs(form), rhs(form), y, problem.bcs, constant_jacobian=True
    )
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}
    LinearVariationalSolver(equation, solver_parameters=options).solve()
    functional = ReducedFunctional(assemble(problem.cost), Control(u))
    pause_annotation()
    trial = Function(V)

    def evaluate(x):
        trial.dat.data[:] = x / root
        return float(functional(trial)), functional.derivative().dat.data_ro / root

    return evaluate, problem.constraints[0].upper * root


def lbfgsb(problem, reached):
    evaluate, upper = _reduced(problem)

    def stop(intermediate_result):
        if reached(intermediate_result.fun):
            raise StopIteration

    bounds, options = scipy.optimize.Bounds(-np.inf, upper), {"ftol": 0, "gtol": 0}
    return scipy.optimize.minimize(
        evaluate,
        0 * upper,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        callback=stop,
        options=options,
    ).fun


def tao(problem, reached):
    evaluate, upper = _reduced(problem)
    x = PETSc.Vec().createWithArray(0 * upper)

    def both(_, x, gradient):
        value, gradient.array[:] = evaluate(x.array_r)
        return value

    def stop(solver):
        if reached(solver.getObjectiveValue()) or solver.getIterationNumber() > 1000:
            solver.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    solver = PETSc.TAO().create()
    solver.setType("bqnls")
    solver.setObjectiveGradient(both, x.duplicate())
    solver.setVariableBounds([PETSc.Vec().createWithArray(v) for v in (upper - 1e20, upper)])
    solver.setConvergenceTest(stop)
    solver.solve(x)
    return solver.getObjectiveValue()
