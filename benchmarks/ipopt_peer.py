"""Ipopt with exact Hessians, on the discrete problem and the derivatives that ocp assembles.

Its unknowns are the state off the Dirichlet nodes, and the free controls. One rank only.
"""

import cyipopt
import numpy as np
import scipy.sparse as sp

from ocp.discrete.constraints import IntegralConstraint
from ocp.discrete.model import Model


def _csr(matrix):
    pointers, columns, values = matrix.csr()
    return sp.csr_array((values, columns, pointers), shape=matrix.shape)


class Program:
    def __init__(self, problem):
        self.model = model = Model(problem)
        start, layout, box = model.read(), model.layout, model.box
        model.refresh()
        self.rows = ~model.structure.dirichlet
        self.unknown = np.concatenate([self.rows, box.free])
        self.origin = model.with_control(0 * start, box.clip(start[layout.u]) * ~box.free)
        identities = sp.eye_array(layout.states), sp.eye_array(layout.controls)
        extension = sp.block_array(
            [[identities[0], _csr(model.structure.lift)], [None, identities[1]]]
        )
        self.extension = extension.tocsc()[:, self.unknown]
        self.start = start[layout.x][self.unknown]

        lower, upper = layout.join(-np.inf, box.lower), layout.join(np.inf, box.upper)
        self.integrals = [c for c in model.constraints if isinstance(c, IntegralConstraint)]
        for constraint in set(model.constraints) - set(self.integrals):
            lower[constraint.entries], upper[constraint.entries] = (
                constraint.lower,
                constraint.upper,
            )
        self.bounds = lower[layout.x][self.unknown], upper[layout.x][self.unknown]
        # State bounds at nodes that a control sets become linear constraints.
        self.lifted = np.flatnonzero(~self.rows & ~model.given_nodes())
        zeros = np.zeros(self.rows.sum())
        self.limits = [
            np.concatenate([zeros, nodal[self.lifted], *(getattr(c, side) for c in self.integrals)])
            for nodal, side in ((lower, "lower"), (upper, "upper"))
        ]

        rng, self.steps, self._latest = np.random.default_rng(0), 0, (None,)
        x = np.clip(self.start + rng.uniform(0.01, 0.1, self.start.size), *self.bounds)
        self.pattern = self._jacobian(x).nonzero()
        self.triangle = sp.tril(self._hessian(x, rng.uniform(1, 2, self.limits[0].size))).nonzero()
        model.write(start)

    def _z(self, x):
        return self.origin + np.concatenate([self.extension @ x, np.zeros(self.rows.size)])

    def _finite(self, values):
        if not np.all(np.isfinite(values)):
            raise cyipopt.CyIpoptEvaluationError()
        return values

    def objective(self, x):
        return self._finite(self.model.evaluate(self._z(x))[0])

    def gradient(self, x):
        return self.extension.T @ self._first_order(x)[0]

    def constraints(self, x):
        c = self.model.equation(z := self._z(x))
        values = [c[self.rows], z[self.lifted], *(each.values(z) for each in self.integrals)]
        return self._finite(np.concatenate(values))

    def _jacobian(self, x):
        return self._first_order(x)[1]

    def _first_order(self, x):
        if not np.array_equal(x, self._latest[0]):
            point = self.model.linearise(self._z(x))
            self._latest = x.copy(), point.gradient[self.model.layout.x], self._rows(point.z)
        return self._latest[1:]

    def _rows(self, z):
        blocks, size = self.model.blocks(), self.unknown.size
        rows = [sp.hstack([_csr(blocks.A), _csr(blocks.B)]).tocsr()[self.rows]]
        rows.append(sp.eye_array(size).tocsr()[self.lifted])
        for constraint in self.integrals:
            constraint.values(z)
            rows.append(sp.csr_array(constraint.derivative_transpose(np.ones(1))[None, :size]))
        return (sp.vstack(rows) @ self.extension).tocsr()

    def _hessian(self, x, multipliers):
        model, z = self.model, self._z(x)
        z[model.layout.p][self.rows] = multipliers[: self.rows.sum()]
        own = dict(zip(self.integrals[::-1], multipliers[::-1, None], strict=False))
        blocks = model.linearise(z).with_multipliers(own).blocks
        Lyy, Lyu, Luu = (_csr(getattr(blocks, name)) for name in ("Lyy", "Lyu", "Luu"))
        whole = sp.block_array([[Lyy, Lyu], [Lyu.T, Luu]])
        return (self.extension.T @ whole @ self.extension).tocsr()

    def jacobianstructure(self):
        return self.pattern

    def jacobian(self, x):
        return self._jacobian(x)[self.pattern]

    def hessianstructure(self):
        return self.triangle

    def hessian(self, x, multipliers, factor):
        if factor:
            return factor * self._hessian(x, multipliers / factor)[self.triangle]
        return (self._hessian(x, multipliers) - self._hessian(x, 0 * multipliers))[self.triangle]

    def intermediate(self, _, count, *rest):
        self.steps = count


def ipopt(problem, cost_scale, max_iterations=300):
    """Whether it converged, its steps, and its cost.

    Ipopt's tolerances and first barrier parameter are absolute, and hold for each unknown. So its
    cost is multiplied by the number of controls over ``cost_scale``.
    """
    program = Program(problem)
    sizes = program.start.size, program.limits[0].size
    solver = cyipopt.Problem(*sizes, program, *program.bounds, *program.limits)
    scaling = float(program.model.box.free.sum() / cost_scale)
    options = {"print_level": 0, "sb": "yes", "max_iter": max_iterations}
    for name, value in (options | {"obj_scaling_factor": scaling}).items():
        solver.add_option(name, value)
    _, info = solver.solve(program.start)
    return info["status"] in (0, 1), program.steps, info["obj_val"]
