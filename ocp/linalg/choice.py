"""Which route solves a Newton system: the first in ``TABLE`` that applies and has not failed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from .algebra.blocks import Blocks, Structure
from .algebra.matrices import Matrix
from .algebra.vectors import Array, RightSide
from .kkt.elimination import Elimination
from .kkt.full_space import FullSpace
from .kkt.routes import suits_multigrid
from .options import Options
from .reduced.costs import NEGLIGIBLE, Costs
from .reduced.gradients import Gradients
from .reduced.route import ReducedSpace
from .reduced.state import StateInverse
from .reduced.two_level import TwoLevel
from .time import multigrid as in_time
from .time.cylinder import Cylinder


class Route(Protocol):
    """One way to solve. It raises ``LinearSolveError`` to hand over to the next."""

    iterations: int

    @property
    def name(self) -> str: ...

    @property
    def note(self) -> str:
        """Why it has this ``name``, if the table does not say."""

    @property
    def exact(self) -> bool: ...

    @property
    def inertia_is_exact(self) -> bool: ...

    def factor(self, blocks: Blocks, free: Array, direct: bool) -> None: ...
    def solve(self, rhs: RightSide, rtol: float, move: Array | None) -> Array: ...
    def convex(self) -> bool: ...
    def release(self) -> None: ...
    def reset(self) -> None: ...


@dataclass
class Situation:
    """What the choice rests on."""

    structure: Structure
    options: Options
    costs: Costs
    invert: Callable[[Matrix], StateInverse]
    gradients: Gradients
    blocks: Blocks
    free: Array
    direct: bool  # coarse grids cannot represent the Hessian
    failed: set[Maker]

    @property
    def controls(self) -> int:
        return self.structure.ranks.count(self.free)

    def asks(self, option: str) -> object:
        return self.options.given.get(option)

    def asks_for_a_pc(self) -> bool:
        return self.asks("pc_type") not in (None, "mg")

    def asks_for_cg(self) -> bool:
        return self.asks("ksp_type") == "cg" and self.can_reduce()

    def has_state_solver(self) -> bool:
        return self.structure.state_solvers is not None

    def suits_two_levels(self) -> bool:
        """A few controls need fewer solves in the reduced space, whose directions last."""
        stationary = not isinstance(self.structure, Cylinder)
        many = self.controls > self.costs.expected_products
        return self.has_state_solver() and stationary and many and not self.direct

    def can_reduce(self) -> bool:
        """A factorisation of ``A`` can leave out only rows and columns of the same entries."""
        return self.has_state_solver() or len(self.structure.pins()) == len(
            self.structure.nullspace
        )

    def suits_multigrid(self) -> bool:
        if isinstance(self.structure, Cylinder) or self.has_state_solver():
            return False
        return suits_multigrid(self.structure, self.options)

    def suits_multigrid_in_space(self) -> bool:
        if not isinstance(self.structure, Cylinder) or self.has_state_solver() or not self.controls:
            return False
        worthwhile = self.asks("pc_type") == "mg" or self.costs.direct > NEGLIGIBLE
        return worthwhile and in_time.suits_multigrid(
            self.structure, self.blocks, self.free, self.direct
        )

    def is_cheaper_reduced(self) -> bool:
        """Where multigrid has failed, a stiff penalty would defeat conjugate gradients too."""
        if not self.can_reduce() or multigrid in self.failed:
            return False
        return self.costs.fallback > max(self.costs.reduced(self.controls), NEGLIGIBLE)

    def may_factorise(self) -> bool:
        return self.costs.fallback < float("inf") or not self.failed & {reduced}

    def has_a_first_factorisation(self) -> bool:
        return not self.failed and self.asks("pc_type") != "mg"


Maker = Callable[[Situation], Route]


def factorisation(s: Situation) -> Route:
    return FullSpace(s.structure, s.options, Elimination(s.structure, s.options, multigrid=False))


def fallback(s: Situation) -> Route:
    options = s.options.fallback()
    return FullSpace(s.structure, options, Elimination(s.structure, options, multigrid=False))


def multigrid(s: Situation) -> Route:
    return FullSpace(s.structure, s.options, Elimination(s.structure, s.options))


def multigrid_in_space(s: Situation) -> Route:
    assert isinstance(s.structure, Cylinder)
    return FullSpace(
        s.structure, s.options, in_time.LumpedElimination(s.structure, s.options), "bcgs"
    )


def two_level(s: Situation) -> Route:
    return TwoLevel(s.structure, s.options, s.invert, s.gradients)


def reduced(s: Situation) -> Route:
    return ReducedSpace(s.structure, s.options, s.costs, s.invert)


class Row(NamedTuple):
    applies: Callable[[Situation], bool]
    route: Maker
    note: str


TABLE = (
    Row(Situation.asks_for_a_pc, factorisation, "pc_type asks for it"),
    Row(Situation.asks_for_cg, reduced, "ksp_type asks for it"),
    Row(Situation.suits_two_levels, two_level, "state_parameters are given"),
    Row(Situation.has_state_solver, reduced, "state_parameters are given"),
    Row(Situation.suits_multigrid, multigrid, "multigrid suits the equation"),
    Row(Situation.suits_multigrid_in_space, multigrid_in_space, "multigrid suits the Hessian"),
    Row(Situation.is_cheaper_reduced, reduced, "a factorisation would cost more"),
    Row(Situation.has_a_first_factorisation, factorisation, "a factorisation costs least"),
    Row(Situation.may_factorise, fallback, "no other route serves"),
)
