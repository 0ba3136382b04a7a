"""An independent verdict on a result: Firedrake's own solve, and differences of its cost."""

import numpy as np
from firedrake import *
from helpers import DIRECT

import ocp

NEWTON = {"snes_rtol": 1e-13, "snes_atol": 1e-13, "snes_stol": 1e-13, "snes_max_it": 200}


def gap(ours, theirs):
    """The relative difference of two Functions' entries."""
    pairs = list(zip(ours.subfunctions, theirs.subfunctions, strict=True))
    squares = [
        sum(np.sum((k * a.dat.data_ro - b.dat.data_ro) ** 2) for a, b in pairs) for k in (1, 0)
    ]
    difference, size = ours.comm.allreduce(np.array(squares))
    return (difference / size) ** 0.5


def reduced_cost(problem, pde=None):
    """A function that solves for the state at the present controls, and gives the cost."""
    # Firedrake's kernel caches notice the global parameters only if they are passed.
    options = {"form_compiler_parameters": dict(parameters["form_compiler"])}
    equation = NonlinearVariationalProblem(
        pde or problem.pde, problem.state, problem.bcs, **options
    )
    solver = NonlinearVariationalSolver(equation, solver_parameters=DIRECT | NEWTON)

    def cost():
        solver.solve()
        return assemble(problem.smooth_cost, **options)

    return cost


def confirmed(problem, solver=None, pde=None, fixed=lambda u: 0):
    """Solve with ocp, and require the state of a forward solve and a stationary cost.

    ``pde`` is the equation in a form that Firedrake can solve. ``fixed`` gives the mask of a
    control's entries that may not move.
    """
    result, cost = ocp.solve(problem, solver), reduced_cost(problem, pde)
    assert abs(cost() - result.objective) <= 1e-8 * abs(result.objective)
    assert gap(result.state, problem.state) <= 1e-7
    for control, best in zip(problem.controls, result.controls, strict=True):
        shared = control.ufl_element().family() == "Real"
        rng = np.random.default_rng(0 if shared else control.comm.rank)
        for part, own in zip(control.subfunctions, best.subfunctions, strict=True):
            step = 1e-3 * rng.uniform(0, 1, own.dat.data_ro.shape) * (1 - fixed(own))
            rise = {}
            for length in (2, -2, 1, -1, 0):
                part.dat.data[...] = own.dat.data_ro + length * step
                rise[length] = cost() - result.objective
            slope = (8 * (rise[1] - rise[-1]) - (rise[2] - rise[-2])) / 12
            assert abs(slope) <= 1e-3 * (rise[1] + rise[-1]) + 1e-13, rise
    return result
