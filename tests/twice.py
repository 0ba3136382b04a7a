"""A problem written once, and both declared to ocp and simulated by a plain Firedrake loop."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from firedrake import *
from forward import NEWTON, gap
from helpers import DIRECT
from time_loop import assert_stationary

import ocp

# Firedrake assembles no single matrix for a space with a Real field, so GMRES goes without.
MATRIX_FREE = {
    "mat_type": "matfree",
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-13,
    "pc_type": "none",
    "ksp_gmres_restart": 500,
    "ksp_orthogonalization": "mgs",
    "ksp_atol": 1e-15,
}


@dataclass
class Example:
    """``pde(y, t, rate)`` may use ``rate(g)`` for a function ``g(y, t)``.

    ``cost(y, t, rates)`` gets the controls' rates. ``outer`` is a function, and another that gives
    its integrals for ``y``.
    """

    y: Function
    controls: list
    pde: Callable
    cost: Callable
    bcs: list = field(default_factory=list)
    outer: tuple | None = None
    cases: dict | None = None
    weights: list | None = None
    t: Constant | None = None
    times: list | None = None
    scheme: str = "Euler"
    initial: object = None
    data: dict = field(default_factory=dict)
    instants: dict = field(default_factory=dict)  # a time, and a form
    steady: list = field(default_factory=list)
    unaveraged: tuple = ()  # the components that stand under no Dt

    def problem(self, constraints=(), **more):
        y, t = self.y, self.t
        cost = self.cost(y, t, list(map(ocp.Dt, self.controls)))
        if self.outer:
            cost += ocp.Functional(self.outer[0], *self.outer[1](y))
        cost += sum(ocp.at(*item) for item in self.instants.items())
        if self.cases:
            more["cases"] = ocp.Cases(self.cases, self.weights)
        if self.times is not None:
            rule = {"BDF2": {"order": 2}, "midpoint": {"scheme": "midpoint"}}.get(self.scheme, {})
            time = ocp.Time(t, times=self.times, data=self.data, **rule)
            more |= {"time": time, "initial": self.initial, "steady": self.steady}
        pde = self.pde(y, t, lambda g: ocp.Dt(g(y, t)))
        return ocp.Problem(y, self.controls, pde, cost, self.bcs, constraints, **more)


class Simulation:
    def __init__(self, example):
        self.example = example
        y, t = example.y, example.t
        self.states = [y, Function(y.function_space()), Function(y.function_space())]
        self.earlier, self.factors = [Constant(0.0), Constant(0.0)], Constant([0.0] * 3)
        self.rates = [Function(u.function_space()) for u in example.controls]

        def rate(g):
            pairs = enumerate(zip(self.states, [t, *self.earlier], strict=True))
            return sum(self.factors[j] * g(*pair) for j, pair in pairs)

        seen, when = y, t
        if example.scheme == "midpoint":
            seen, when = (y + self.states[1]) / 2, (t + self.earlier[0]) / 2
            if example.unaveraged:
                seen = as_vector(
                    [(y if i in example.unaveraged else seen)[i] for i in range(len(y))]
                )
        real = any(V.ufl_element().family() == "Real" for V in y.function_space())
        self.solver = NonlinearVariationalSolver(
            NonlinearVariationalProblem(example.pde(seen, when, rate), y, example.bcs),
            solver_parameters=(MATRIX_FREE if real else DIRECT)
            | NEWTON
            | {"snes_divergence_tolerance": 1e300},
        )
        self.running = example.cost(seen, when, self.rates)
        self.integrals = example.outer[1](seen) if example.outer else []

    def _step(self):
        self.solver.solve()
        outer = self.example.outer[0](*map(assemble, self.integrals)) if self.integrals else 0
        return assemble(self.running) + outer

    def _run(self, controls, data):
        example, times = self.example, self.example.times
        for u, given in zip(example.controls, controls, strict=True):
            u.assign(given if isinstance(given, Function) else given[0])
        if times is None:
            return self._step()
        y, old, older = self.states
        example.t.assign(0)
        old.zero() if example.initial is None else old.interpolate(example.initial)
        totals, extra = [0.0, 0.0], 0.0
        for k in range(1, len(times)):
            # The slope, at the last time, of the polynomial through the last two or three values.
            nodes = np.array(times[k::-1][: 3 if example.scheme == "BDF2" else 2]) - times[k]
            a, b, c = np.append(np.linalg.inv(np.vander(nodes))[-2], 0)[:3]
            self.factors.assign([a, b, c])
            for holder, lag in zip([example.t, *self.earlier], range(3), strict=True):
                holder.assign(times[max(k - lag, 0)])
            for holder, values in data.items():
                holder.assign(values[k - 1])
            for u, rate, given in zip(example.controls, self.rates, controls, strict=True):
                if not isinstance(given, Function):
                    u.assign(given[k - 1])
                    rate.assign((u - given[max(k - 2, 0)]) / (times[k] - times[k - 1]))
            totals.append((self._step() - b * totals[-1] - c * totals[-2]) / a)
            extra += sum(assemble(f) for time, f in example.instants.items() if time == times[k])
            older.assign(old)
            old.assign(y)
        return totals[-1] + extra

    def cost(self, controls):
        """Each control is a Function or a list of them. The state ends as that of the last case."""
        example, costs = self.example, []
        for values in zip(*example.cases.values(), strict=True) if example.cases else [()]:
            data = dict(example.data)
            for holder, value in zip(example.cases or (), values, strict=True):
                if isinstance(value, list):
                    data[holder] = value
                else:
                    holder.assign(value)
            costs.append(self._run(controls, data))
        return np.mean(costs) if example.weights is None else np.dot(example.weights, costs)


def confirmed(example, solver=None, constraints=(), **more):
    """Solve with ocp, and require the state and cost of the simulation.

    Without constraints, its differences must show a minimum too.
    """
    result, simulation = (
        ocp.solve(example.problem(constraints, **more), solver),
        Simulation(example),
    )
    assert abs(simulation.cost(result.controls) - result.objective) <= 1e-8 * abs(result.objective)
    state = result.state[-1] if example.cases else result.state
    assert gap(state if example.times is None else state[-1], example.y) <= 1e-7
    if not constraints:
        assert_stationary(simulation.cost, result, example.y.comm)
    return result
