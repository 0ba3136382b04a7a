"""What ``ocp check`` finds out: whether plain Firedrake confirms the solver's values and
derivatives, and the structure that a solve would exploit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .declaration.problem import Problem
from .discrete import plain
from .discrete.constraints import IntegralConstraint
from .discrete.constraints.affine import AffineConstraint
from .discrete.model import Model
from .discrete.references import Reference
from .discrete.time.clock import restoring
from .linalg.algebra.matrices import Diagonal, Matrix
from .linalg.algebra.vectors import Array
from .solvers.core.method import Solver
from .solvers.core.penalty import Penalised, Penalty
from .solvers.core.workspace import Workspace
from .solvers.driver.levels import Level
from .solvers.driver.run import default_solver
from .solvers.globalisation.regularisation import Regularisation

NOISE = 1e-12  # a smaller remainder, over the terms that make it up, is rounding
AGREEMENT = 1e-9  # how far two evaluations of one quantity may differ, over its terms
ORDER_SLACK = 0.3  # how far an observed order may fall short before the asymptotic range
STEPS = 0.5 ** np.arange(9)


@dataclass(frozen=True)
class Agreement:
    """The difference between the solver's and plain Firedrake's value, over its terms."""

    difference: float

    @property
    def passed(self) -> bool:
        return self.difference <= AGREEMENT

    def __str__(self) -> str:
        return f"{'ok' if self.passed else 'FAILED'} (differs by {self.difference:.1e})"


@dataclass(frozen=True)
class Taylor:
    """The order at which a remainder falls; None if it is rounding error throughout."""

    order: float | None
    expected: int

    @property
    def passed(self) -> bool:
        return self.order is None or self.order > self.expected - ORDER_SLACK

    def __str__(self) -> str:
        if self.order is None:
            return "ok (exact to rounding)"
        verdict = "ok" if self.passed else "FAILED"
        return f"{verdict} (order {self.order:.2f}, expected {self.expected})"


def _order(remainders: list[float], noise: float, expected: int) -> Taylor:
    if not np.all(np.isfinite(remainders)):
        return Taylor(float("nan"), expected)
    clear = [value for value in remainders if value > noise]
    return Taylor(float(np.log2(clear[-2] / clear[-1])) if len(clear) > 1 else None, expected)


def _probe(model: Model, start: Array) -> tuple[Array, Array]:
    """A random point near ``start`` and a random direction, both well inside the bounds."""
    layout, box, ranks = model.layout, model.box, model.ranks
    rng = np.random.default_rng(ranks.comm.rank)
    size = np.empty(layout.size)
    for span in model.spans:
        size[span] = 0.1 * (ranks.max(np.abs(start[span])) or 1.0)
    room = np.minimum(size[layout.u], (box.upper - box.lower) / 8)
    z = start + size * rng.uniform(0.5, 1, size.size)
    z[layout.u] = np.clip(z[layout.u], box.lower + 2 * room, box.upper - 2 * room)
    z[layout.p] *= ~model.structure.dirichlet
    return z, layout.join(size[layout.y], room) * rng.uniform(0.5, 1, size.size)


def comparisons(model: Model, start: Array) -> dict[str, Agreement]:
    """Compare the values that the solver works with and plain Firedrake's, near ``start``."""
    layout, ranks, problem = model.layout, model.ranks, model.problem
    z, _ = _probe(model, start)
    point = model.linearise(z)
    reference = Reference(model)
    cost = reference.cost(z)
    c = reference.residual(z) * reference.free
    misfit = reference.significant(point.residual[layout.p] - c)
    terms = np.abs(c) + np.abs(point.Ay) + np.abs(point.Bu)
    pairs = {
        "equation": (ranks.sum(np.abs(misfit)), ranks.sum(terms)),
        "cost": (abs(point.cost - cost), abs(cost) + ranks.dot(np.abs(point.gradient), np.abs(z))),
    }
    for constraint in model.constraints:
        if isinstance(constraint, AffineConstraint):
            theirs = reference.constrained(z, constraint.declaration).values(z).ravel()
            difference = np.abs(constraint.values(z).ravel() - theirs)
            name = f"constraint {problem.constraints.index(constraint.declaration)}"
            pairs[name] = ranks.max(difference), ranks.max(np.abs(theirs))
    if problem.bcs:
        y = model.with_control(z, z[layout.u])[layout.y]
        misfit = reference.boundary_misfit(layout.join(y, z[layout.u]))
        share = 1 + plain.boundary_accuracy(problem) / AGREEMENT
        pairs["boundary values"] = ranks.max(np.abs(misfit)), share * ranks.max(np.abs(y))
    return {name: Agreement(error / (size or 1.0)) for name, (error, size) in pairs.items()}


def taylor_tests(model: Model, start: Array) -> dict[str, Taylor]:
    """Test the solver's derivatives against plain Firedrake's values, near ``start``."""
    layout = model.layout
    ranks = model.ranks
    reference = Reference(model)
    z, d = _probe(model, start)
    point = model.linearise(z)
    p = z[layout.p]
    image = model.blocks().apply(layout, d)
    slope = ranks.dot(point.residual, d)
    curvature = ranks.dot(image, d)
    cost = reference.cost(z)
    c = reference.residual(z) * reference.free
    equation = []
    first = []
    second = []
    for t in STEPS:
        new_cost = reference.cost(z + t * d)
        new_c = reference.residual(z + t * d) * reference.free
        change = new_cost - cost + ranks.dot(p, new_c - c) - t * slope
        equation.append(ranks.sum(np.abs(new_c - c - t * reference.free * image[layout.p])))
        first.append(abs(change))
        second.append(abs(change - t * t * curvature / 2))
    terms = np.abs(c) + np.abs(point.Ay) + np.abs(point.Bu) + np.abs(image[layout.p])
    noise = NOISE * (abs(cost) + abs(slope) + abs(curvature) + ranks.dot(np.abs(p), terms))
    tests = {
        "equation's Jacobian": _order(equation, NOISE * ranks.sum(terms), 2),
        "gradient": _order(first, noise, 2),
        "Hessian": _order(second, noise, 3),
    }
    for constraint in model.constraints:
        if isinstance(constraint, IntegralConstraint):
            number = model.problem.constraints.index(constraint.declaration)
            tests[f"constraint {number}"] = _integral_test(model, constraint, z, d)
    return tests


def _integral_test(model: Model, constraint: IntegralConstraint, z: Array, d: Array) -> Taylor:
    values = constraint.values(z)
    slope = constraint.derivative(d)[0]
    noise = NOISE * constraint.extent(values)
    remainders = []
    for t in STEPS:
        (value,) = Reference(model).integrals(z + t * d, constraint.declaration)[constraint.columns]
        remainders.append(abs(value - values[0] - t * slope))
    return _order(remainders, noise + NOISE * abs(slope), 2)


def _kind(matrix: Matrix) -> str:
    return "zero" if matrix.is_zero else "diagonal" if isinstance(matrix, Diagonal) else "sparse"


def check(problem: Problem, solver: Solver | None) -> tuple[dict[str, str], bool]:
    """Lines of a report, and whether all tests passed. The user's Functions are unchanged."""
    solver = solver or default_solver(problem)
    solver.check(problem)
    level = Level.of(problem)
    model = level.model
    start = level.model.read()
    with restoring(model.functions):
        model.refresh()
        model.check_regular()
        tests: dict[str, Agreement | Taylor] = {
            **{f"Firedrake's {k}": test for k, test in comparisons(model, start).items()},
            **{f"Taylor test of the {k}": test for k, test in taylor_tests(model, start).items()},
        }
        model.linearise(_probe(model, start)[0])
        ranks = model.ranks
        box = model.box
        blocks = model.blocks()
        work = Workspace(model, level.system(solver), solver.rtol, solver.atol)
        x, y = (ranks.random(model.layout.states) ** k for k in (1, 2))
        asymmetry = abs(ranks.dot(x, blocks.A @ y) - ranks.dot(y, blocks.A @ x))
        symmetric = asymmetry <= 1e-13 * ranks.dot(x, abs(blocks.A) @ y)
        kinds = ", ".join(
            f"{name} {_kind(getattr(blocks, name))}" for name in ("Lyy", "Lyu", "Luu")
        )
        point = model.linearise(model.with_control(start, box.clip(start[model.layout.u])))
        extra = Penalised(
            [Penalty(constraint, 1.0) for constraint in model.constraints], point.z
        ).curvature()
        Regularisation(work).factor(point, box.free, extra)
        nested = solver.nested and level.coarser() is not None
    report = {
        "state unknowns": f"{ranks.count(~model.structure.dirichlet):,} "
        f"(and {ranks.count(model.structure.dirichlet):,} Dirichlet nodes)",
        "control unknowns": f"{ranks.count(box.free):,} "
        f"(and {ranks.count(~box.free):,} unused or pinched nodes)",
        "constraints": ", ".join(map(str, problem.constraints)) or "none",
        "equation": f"{'affine' if model.affine else 'nonlinear'}, "
        f"{'' if symmetric else 'non'}symmetric",
        "Hessian": f"{'constant' if model.quadratic else 'variable'}; {kinds}",
        "solver": type(solver).__name__ + (", nested" if nested else ", not nested"),
        "preconditioner": work.system.name,
    }
    if time := problem.time:
        report = {"time": f"{time.steps} steps of {time.method} to t = {time.end:g}", **report}
    report |= {name: str(test) for name, test in tests.items()}
    return report, all(test.passed for test in tests.values())
