"""An independent verdict on a time-dependent result: a time loop as a Firedrake user writes it."""

import numpy as np
import ufl
from firedrake import *
from forward import NEWTON, gap
from helpers import DIRECT

import ocp


class Simulation:
    """Implicit Euler, or BDF2 with the weights that it gives to the terms of J′ = cost."""

    def __init__(self, problem):
        self.problem, self.time, y = problem, problem.time, problem.state
        self.old, self.older = Function(y.function_space()), Function(y.function_space())
        self.factors, self.tau = Constant([0.0] * 3), problem.time.end / problem.time.steps
        a, b, c = (self.factors[i] for i in range(3))
        rate = (a * y + b * self.old + c * self.older) / Constant(self.tau)
        equation = NonlinearVariationalProblem(
            ufl.replace(problem.pde, {problem.rate: rate}), y, problem.bcs
        )
        options = DIRECT | NEWTON | {"mat_mumps_icntl_24": 1}
        self.solver = NonlinearVariationalSolver(
            equation, solver_parameters=options, nullspace=problem.nullspace
        )

    def cost(self, controls):
        """Each control is a Function or a list of them. The state ends at the last time."""
        problem, time, totals = self.problem, self.time, [0.0, 0.0]

        def set_step(k):
            time.t.assign(k * self.tau)
            for u, given in zip(problem.controls, controls, strict=True):
                u.assign(given if isinstance(given, Function) else given[max(k, 1) - 1])
            for holder, values in (time.data or {}).items():
                holder.assign(values[k - 1 - time.steps] if k else values[0])

        set_step(0)
        if problem.initial is None:
            self.old.zero()
        else:
            self.old.interpolate(problem.initial)
        for k in range(1, time.steps + 1):
            a, b, c = factors = (1.5, -2, 0.5) if min(k, time.order) == 2 else (1, -1, 0)
            self.factors.assign(factors)
            set_step(k)
            self.solver.solve()
            running = 0 if problem.smooth_cost.empty() else assemble(problem.smooth_cost)
            totals.append((self.tau * running - b * totals[-1] - c * totals[-2]) / a)
            self.older.assign(self.old)
            self.old.assign(problem.state)
        return totals[-1] + (assemble(problem.final_cost) if problem.final_cost else 0)


def confirmed(problem, solver=None, stationary=True):
    """Solve with ocp, and require the state and cost of a simulation, and a stationary cost."""
    result, simulation = ocp.solve(problem, solver), Simulation(problem)
    assert abs(simulation.cost(result.controls) - result.objective) <= 1e-8 * abs(result.objective)
    assert gap(result.state[-1], problem.state) <= 1e-7
    if stationary:
        assert_stationary(simulation.cost, result, problem.mesh.comm)
    return result


def assert_stationary(cost, result, comm):
    """``cost`` rises alike on both sides of the result's controls, in a random direction."""

    def rise(length):
        shared, own = np.random.default_rng(7), np.random.default_rng(comm.rank)

        def moved(u):
            rng = shared if u.ufl_element().family() == "Real" else own
            u = u.copy(deepcopy=True)
            u.dat.data[...] += length * rng.uniform(0, 1, u.dat.data_ro.shape)
            return u

        controls = [
            moved(u) if isinstance(u, Function) else [*map(moved, u)] for u in result.controls
        ]
        return cost(controls) - result.objective

    up, down = rise(1e-4), rise(-1e-4)
    assert abs(up - down) <= 1e-2 * (up + down), (up, down)
