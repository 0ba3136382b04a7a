"""An independent answer: Clarabel on matrices that plain Firedrake assembles. One rank only."""

import clarabel
import numpy as np
import scipy.sparse as sp
import ufl
from firedrake import *
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type

import ocp


def flat(function):
    return np.concatenate([part.dat.data_ro.ravel() for part in function.subfunctions])


def size(function):
    return flat(function).size


def matrix(form, rows, column):
    form = expand_derivatives(derivative(form, column)) if not form.empty() else form
    if form.empty():
        return sp.csr_matrix((rows, size(column)))
    pointers, columns, values = assemble(form, mat_type="aij").petscmat.getValuesCSR()
    return sp.csr_matrix((values, columns, pointers), shape=(rows, size(column)))


def gradient(form, unknowns):
    parts = [expand_derivatives(derivative(form, f)) for f in unknowns]
    values = [
        np.zeros(size(f)) if g.empty() else flat(assemble(g))
        for g, f in zip(parts, unknowns, strict=True)
    ]
    return parts, np.concatenate(values)


class Program:
    """Minimise ½xᵀPx + qᵀx + c over x = (y, u), with the problem's constraints as cones."""

    def __init__(self, problem):
        unknowns, y = problem.unknowns, problem.state
        saved = [f.copy(deepcopy=True) for f in unknowns]
        self.starts = np.cumsum([0, *map(size, unknowns)])
        for f, start in zip(unknowns, self.starts, strict=False):  # numbers, to find .sub(i)
            for part in f.subfunctions:
                part.dat.data[...] = start + np.arange(part.dat.data.size).reshape(
                    part.dat.data.shape
                )
                start += part.dat.data.size
        pieces = [c.function for c in problem.constraints if isinstance(c, ocp.Bounds)]
        pieces = [piece for piece in pieces if isinstance(piece, Function)]
        where = {f: flat(f).astype(int) for f in [*pieces, *unknowns]}
        fixed = {}
        for bc in problem.bcs:
            part = y
            for index in bc._indices:
                part = part.sub(index)
            fixed[bc] = part.dat.data_ro[bc.nodes].astype(int).ravel()
        for f in unknowns:
            f.zero()

        first, self.q = gradient(problem.smooth_cost, unknowns)
        self.P = sp.bmat(
            [
                [matrix(g, size(f), h) for h in unknowns]
                for g, f in zip(first, unknowns, strict=True)
            ]
        )
        self.c, identity = assemble(problem.smooth_cost), sp.eye(self.starts[-1], format="csr")
        A = sp.hstack([matrix(problem.pde, size(y), f) for f in unknowns]).tolil()
        b, boundary = -flat(assemble(problem.pde)), y.copy(deepcopy=True)
        for bc, rows in fixed.items():
            bc.apply(boundary)
            A[rows], b[rows] = identity[rows], flat(boundary)[rows]
            if any(bc._original_arg is u for u in problem.controls):
                A[rows, where[bc._original_arg][bc.nodes]] = -1
        self.equalities, self.inequalities, self.cones = [(A.tocsr(), b)], [], []
        unused = np.abs(self.P).sum(axis=0).A1 + np.abs(A).sum(axis=0).A1 < 1e-14
        self.equalities.append((identity[unused], np.zeros(unused.sum())))
        for constraint in problem.constraints:
            self._add(constraint, problem, where, identity, unused)
        self.l1 = np.zeros(self.q.size)
        for term in problem.sparsity:
            weights = flat(assemble(TestFunction(term.control.function_space()) * dx))
            self.l1[where[term.control]] = float(term.weight) * weights
        for f, old in zip(unknowns, saved, strict=True):
            f.assign(old)

    def _add(self, constraint, problem, where, identity, unused):
        if isinstance(constraint, ocp.NormBound):  # of an expression that is constant in each cell
            mesh, shape = problem.mesh, constraint.expression.ufl_shape
            q = TestFunction(VectorFunctionSpace(mesh, "DG", 0, dim=shape[0]))
            form = inner(constraint.expression, q) / CellVolume(mesh) * dx
            G = sp.hstack(
                [matrix(form, q.function_space().dim(), f) for f in problem.unknowns]
            ).tocsr()
            self.cones.append((G, shape[0], float(constraint.upper)))
            return
        for sign, bound in ((-1, constraint.lower), (1, constraint.upper)):
            if bound is None:
                continue
            if isinstance(constraint, ocp.IntegralBounds):
                row = sp.csr_matrix(gradient(constraint.form, problem.unknowns)[1])
                self.inequalities.append((sign * row, np.array([sign * bound])))
                continue
            if not isinstance(constraint.function, Function):
                self._add_expression(constraint.function, sign, bound, problem, unused)
                continue
            space = FunctionSpace(problem.mesh, constraint.function.ufl_element())
            nodes = where[constraint.function]
            values = (
                np.full(nodes.size, bound)
                if np.isscalar(bound)
                else flat(Function(space).interpolate(bound))
            )
            keep = ~unused[nodes] & np.isfinite(values)
            if constraint.where is not None:
                keep &= flat(assemble(TestFunction(space) * constraint.where)) > 1e-14
            self.inequalities.append((sign * identity[nodes[keep]], sign * values[keep]))

    def _add_expression(self, expression, sign, bound, problem, unused):
        """One that is linear, and either in P1 or, as a derivative of P1, constant in each cell."""
        derived = has_type(expand_derivatives(expression), ufl.classes.Grad)
        q = TestFunction(FunctionSpace(problem.mesh, *(("DG", 0) if derived else ("CG", 1))))
        weights = flat(assemble(q * dx))
        form = expression * q * (dx if derived else ocp.lumped(dx))
        G = sp.hstack([matrix(form, weights.size, f) for f in problem.unknowns])
        G = (sp.diags(1 / weights) @ G).tocsr()
        keep = abs(G) @ unused < 1e-12  # the nodes at which the control acts
        self.inequalities.append((sign * G[keep], np.full(keep.sum(), sign * bound)))

    def solve(self, tolerance=1e-12):
        """The optimal cost, and the state's and the controls' entries."""
        n, k = self.q.size, np.count_nonzero(self.l1)
        blocks, cones = [], []
        for rows, kind in (
            (self.equalities, clarabel.ZeroConeT),
            (self.inequalities, clarabel.NonnegativeConeT),
        ):
            blocks += [(sp.hstack([A, sp.csr_matrix((A.shape[0], k))]), b) for A, b in rows]
            cones.append(kind(sum(b.size for _, b in rows)))
        pick = sp.eye(n, format="csr")[self.l1 > 0]
        blocks += [(sp.hstack([sign * pick, -sp.eye(k)]), np.zeros(k)) for sign in (1, -1)]
        cones.append(clarabel.NonnegativeConeT(2 * k))
        for G, width, radius in self.cones:
            count = G.shape[0] // width
            spread = sp.kron(sp.eye(count), sp.eye(width + 1, width, -1)) @ G
            blocks.append(
                (
                    sp.hstack([spread, sp.csr_matrix((spread.shape[0], k))]),
                    np.tile([radius] + [0] * width, count),
                )
            )
            cones += [clarabel.SecondOrderConeT(width + 1)] * count
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        P = n * sp.triu(sp.block_diag([self.P, sp.csr_matrix((k, k))]), format="csc")
        q = n * np.concatenate([self.q, self.l1[self.l1 > 0]])
        A, b = sp.vstack([A for A, _ in blocks], "csc"), np.concatenate([b for _, b in blocks])
        solution = clarabel.DefaultSolver(P, q, A, b, cones, settings).solve()
        assert str(solution.status) in ("Solved", "AlmostSolved"), solution.status
        return solution.obj_val / n + self.c, np.split(np.array(solution.x)[:n], self.starts[1:-1])


def agrees(problem, solver=None, rtol=1e-7, control=1e-3):
    """Solve with both, compare cost and controls, and return ocp's result."""
    cost, (_, *controls) = Program(problem).solve()
    result = ocp.solve(problem, solver)
    assert abs(result.objective - cost) <= rtol * abs(cost), (result.objective, cost)
    for ours, theirs in zip(result.controls, controls, strict=True):
        assert control is None or np.linalg.norm(flat(ours) - theirs) <= control * np.linalg.norm(
            theirs
        )
    return result
