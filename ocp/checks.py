"""What ``ocp check`` finds out: Taylor tests, and the structure that a solve would exploit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .declaration.problem import Problem
from .discrete.model import Model
from .linalg.algebra.matrices import Diagonal, Matrix
from .linalg.algebra.vectors import Array
from .solvers.core.method import Solver
from .solvers.core.penalty import Penalised, Penalty
from .solvers.core.workspace import Workspace
from .solvers.driver.levels import Level
from .solvers.driver.run import default_solver


@dataclass(frozen=True)
class Taylor:
    """The order at which a remainder falls; None if it is rounding error throughout."""

    order: float | None
    expected: int

    @property
    def passed(self) -> bool:
        return self.order is None or self.order > self.expected - 0.3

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


def taylor_tests(model: Model, start: Array) -> dict[str, Taylor]:
    """Test the Lagrangian's derivatives against assembled values, near ``start``."""
    layout, box, ranks = model.layout, model.box, model.ranks
    rng = np.random.default_rng(ranks.comm.rank)
    size = np.empty(layout.size)
    for span in model.spans:
        size[span] = 0.1 * (ranks.max(np.abs(start[span])) or 1.0)
    room = np.minimum(size[layout.u], (box.upper - box.lower) / 8)
    z = start + size * rng.uniform(0.5, 1, size.size)
    z[layout.u] = np.clip(z[layout.u], box.lower + 2 * room, box.upper - 2 * room)
    d = layout.join(size[layout.y], room) * rng.uniform(0.5, 1, size.size)

    point, p = model.linearise(z), z[layout.p]
    image = model.blocks().apply(layout, d)
    slope, bend = ranks.dot(point.residual, d), ranks.dot(image, d)
    cost, c = model.evaluate(z)
    equation, first, second = [], [], []
    for t in 0.5 ** np.arange(9):
        new_cost, new_c = model.evaluate(z + t * d)
        change = new_cost - cost + ranks.dot(p, new_c - c) - t * slope
        equation.append(ranks.sum(np.abs(new_c - c - t * image[layout.p])))
        first.append(abs(change))
        second.append(abs(change - t * t * bend / 2))
    terms = np.abs(c) + np.abs(point.Ay) + np.abs(point.Bu) + np.abs(image[layout.p])
    noise = 1e-12 * (abs(cost) + abs(slope) + abs(bend) + ranks.dot(np.abs(p), terms))
    return {
        "equation's Jacobian": _order(equation, 1e-12 * ranks.sum(terms), 2),
        "gradient": _order(first, noise, 2),
        "Hessian": _order(second, noise, 3),
    }


def _kind(matrix: Matrix) -> str:
    return "zero" if matrix.is_zero else "diagonal" if isinstance(matrix, Diagonal) else "sparse"


def check(problem: Problem, solver: Solver | None) -> tuple[dict[str, str], bool]:
    """Lines of a report, and whether all tests passed. The user's Functions are unchanged."""
    solver = solver or default_solver(problem)
    solver.check(problem)
    level = Level.of(problem)
    model, start = level.model, level.model.read()
    try:
        model.refresh()
        model.check_regular()
        tests = taylor_tests(model, start)
        ranks, box, blocks = model.ranks, model.box, model.blocks()
        work = Workspace(model, level.system(solver), solver.rtol, solver.atol)
        x, y = (ranks.random(model.layout.states) ** k for k in (1, 2))
        asymmetry = abs(ranks.dot(x, blocks.A @ y) - ranks.dot(y, blocks.A @ x))
        symmetric = asymmetry <= 1e-13 * ranks.dot(x, abs(blocks.A) @ y)
        kinds = ", ".join(
            f"{name} {_kind(getattr(blocks, name))}" for name in ("Lyy", "Lyu", "Luu")
        )
        point = model.linearise(model.with_control(start, box.clip(start[model.layout.u])))
        extra = Penalised(
            model, [Penalty(constraint, 1.0) for constraint in model.constraints], point
        ).curvature()
        work.factor_convex(point, box.free, extra, work.stiffness(point)[1])
        nested = solver.nested and level.coarser() is not None
    finally:
        model.write(start)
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
    report |= {f"Taylor test of the {name}": str(test) for name, test in tests.items()}
    return report, all(test.passed for test in tests.values())
