"""The fields and numbers of a solve. ``Result`` adds files and pictures to them."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import firedrake as fd

from .declaration.constraints import Constraint
from .declaration.expressions import mesh_of
from .declaration.measures import Region
from .discrete.model import Point
from .discrete.time.trajectory import Trajectory
from .errors import ProblemError


@dataclass(frozen=True)
class Multiplier:
    """The multiplier of one constraint: a Function, or a float for ``IntegralBounds``."""

    name: str
    net: fd.Function | float | list[fd.Function | float]
    lower: fd.Function | None = None  # only if the sides are not net's negative and positive part
    upper: fd.Function | None = None
    control: int | None = None  # the number of the control that it bounds


@dataclass(eq=False, repr=False)
class Solution:
    """What a solve found, as plain data. ``Result`` describes the fields."""

    state: fd.Function
    control: fd.Function | list[fd.Function]
    adjoint: fd.Function
    objective: float  # the user's cost, with no penalty or barrier
    converged: bool
    iterations: int  # Newton systems solved on the finest mesh
    linear_iterations: int  # Krylov steps there
    residuals: dict[str, float]
    history: list[dict[str, Any]]
    solver: str
    options: dict[str, Any]
    time: float
    _multipliers: list[Multiplier] = field(default_factory=list)
    _constraints: tuple[Constraint, ...] = ()
    _regions: list[list[Region]] = field(default_factory=list)  # where each control acts
    _path: dict[str, Any] = field(default_factory=dict)
    _shape: int | None = None  # the number of the control that is the mesh's displacement
    _quality: float = 0.0  # the term for a moving mesh's quality, which objective leaves out
    _point: Point | None = None  # the solver's own values there, until the last check has seen them

    @property
    def controls(self) -> list[fd.Function]:
        """``control`` as a list, also if there is only one."""
        return self.control if isinstance(self.control, list) else [self.control]

    @property
    def in_time(self) -> bool:
        """Whether its fields are trajectories."""
        return isinstance(self._cases()[0].state, Trajectory)

    @property
    def _mesh(self) -> fd.MeshGeometry:
        """That of the state."""
        return mesh_of(self._cases()[0].state)

    def _cases(self) -> list[Solution]:
        """Each case as a solution of its own. Without ``Cases`` there is one."""
        if not isinstance(self.state, list):
            return [self]

        def in_case(multiplier: Multiplier, k: int) -> Multiplier:
            net = multiplier.net
            return replace(multiplier, net=net[k]) if isinstance(net, list) else multiplier

        return [
            replace(
                self, state=y, adjoint=p, _multipliers=[in_case(m, k) for m in self._multipliers]
            )
            for k, (y, p) in enumerate(zip(self.state, self.adjoint, strict=True))
        ]

    def multiplier(
        self, constraint: Constraint | int, side: Literal["lower", "upper"] | None = None
    ) -> fd.Function | float | list[fd.Function | float]:
        """The multiplier of a constraint, or of the one at that index in ``constraints``.

        It is positive where an upper bound holds the solution back, and negative for a lower
        one. For ``Bounds`` and ``NormBound`` it is a Function: a density, whose integral with
        the constraint's own weights is the multiplier's mass. ``side="lower"`` or ``"upper"``
        gives that bound's multiplier, which is never negative. A constraint that holds in each
        case has a list.
        """
        count = len(self._multipliers)
        index = constraint if isinstance(constraint, int) else None
        index = self._constraints.index(constraint) if constraint in self._constraints else index
        if index is None or not -count <= index < count:
            raise ProblemError(
                f"{constraint} is not among the {count} constraints of this result; give the "
                "object from the problem, or its index (as a loaded result needs)"
            )
        if side not in (None, "lower", "upper"):
            raise ProblemError(f"side must be 'lower', 'upper' or None, not {side!r}")
        multiplier = self._multipliers[index]
        if side is None:
            return multiplier.net
        if (own := getattr(multiplier, side)) is not None:
            return own
        if isinstance(multiplier.net, list):
            return [case.multiplier(index, side) for case in self._cases()]
        sign = 1.0 if side == "upper" else -1.0
        if isinstance(multiplier.net, float):
            return max(sign * multiplier.net, 0.0)
        if isinstance(multiplier.net, Trajectory):
            return multiplier.net.like((sign * multiplier.net.entries).clip(0))
        part = multiplier.net.copy(deepcopy=True)
        for piece in part.subfunctions:
            piece.dat.data[...] = (sign * piece.dat.data_ro).clip(0)
        return part

    @property
    def _own_rows(self) -> list[dict[str, Any]]:
        """The history on the finest mesh."""
        return self.history[len(self.history) - self.iterations :]

    def _steps_by_method(self) -> str:
        """Of the finest mesh. Rows of old files name no method."""
        counts = Counter(row["method"] for row in self._own_rows if "method" in row)
        return ", ".join(f"{method} {count}" for method, count in counts.items())

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        """The verdict, and the lines that stand under it."""
        coarse = len(self.history) - self.iterations
        steps = f"{self.iterations} Newton, {self.linear_iterations} Krylov"
        steps += f" (after {coarse} Newton steps on coarser meshes)" if coarse else ""
        solvers = dict.fromkeys(row["linear_solver"] for row in self._own_rows)
        lines = [
            ("objective", f"{self.objective:.12g}"),
            ("steps", steps),
            ("by method", self._steps_by_method()),
            ("linear solver", ", ".join(solvers) or "none"),
            ("KKT residuals", ", ".join(f"{k} {v:.1e}" for k, v in self.residuals.items())),
            ("time", f"{self.time:.2f} s"),
        ]
        lines += [
            ("note", f"level {row['level']}, step {row['iteration']}: {row['note']}")
            for row in self.history
            if row.get("note")
        ]
        verdict = "converged" if self.converged else "did NOT converge"
        return f"{self.solver} {verdict}", [line for line in lines if line[1]]

    def __repr__(self) -> str:
        verdict, lines = self._summary()
        return "\n".join([verdict, *(f"  {name:<14} {text}" for name, text in lines)])
