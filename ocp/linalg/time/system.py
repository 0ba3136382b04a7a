"""The Newton system of a time-dependent problem: which route solves it, and what if that fails."""

from __future__ import annotations

from collections.abc import Sequence

from ..algebra.blocks import Blocks, RankOne
from ..algebra.matrices import Matrix
from ..algebra.vectors import Array, RightSide
from ..errors import LinearSolveError, TooHard
from ..kkt.system import NewtonSystem
from ..options import Options, Parameters
from .cylinder import Cylinder
from .multigrid import MultigridSystem, suits_multigrid
from .reduced import ReducedSystem

# Of ``factorisation_work``. Up to the first, MUMPS takes tenths of a second and is the quickest.
# Up to the second it takes seconds, and unlike conjugate gradients minds no stiff penalty.
# Beyond the third it takes minutes, and is not even a fallback.
SMALL, MODERATE, LARGE = 1e7, 2e8, 2e10
SWEEP = 2e4  # in the same unit: one time step of a sweep forward and back, on such meshes

Route = NewtonSystem | ReducedSystem


class TimeSystem:
    """Has the methods of a ``NewtonSystem``. A route that has failed rests until ``reset``."""

    operators: Sequence[Matrix] = ()  # nothing passes to a finer mesh

    def __init__(
        self, structure: Cylinder, parameters: Parameters | None, prefix: str | None
    ) -> None:
        self.structure, self.ranks, self.layout = structure, structure.ranks, structure.layout
        self._arguments = parameters, prefix
        self._options = Options(parameters or {}, "ocp_" if prefix is None else prefix)
        self._work = structure.factorisation_work()
        self._routes: dict[str, Route] = {}
        self._failed: set[str] = set()
        self._current = ""

    def sibling(self) -> TimeSystem:
        return TimeSystem(self.structure, *self._arguments)

    def reset(self) -> None:
        self._failed.clear()
        for route in self._routes.values():
            if isinstance(route, NewtonSystem):
                route.reset()

    @property
    def name(self) -> str:
        own = self._routes[self._current].name if self._current else ""
        return own + " (fallback)" * bool(self._failed and not own.endswith(")"))

    @property
    def exact(self) -> bool:
        return self._current == "direct"

    @property
    def iterations(self) -> int:
        return sum(route.iterations for route in self._routes.values())

    def _choice(self) -> str:
        given = self._options.given
        asked, cg = given.get("pc_type"), given.get("ksp_type") == "cg"
        if "reduced" in self._failed or asked not in (None, "mg"):
            return "direct"
        if self._work <= SMALL and not (asked or cg):
            return "direct"
        if cg or not self.ranks.any(self._free):
            return "reduced"
        if "multigrid" not in self._failed and suits_multigrid(
            self.structure, self._blocks, self._free, self._rough
        ):
            return "multigrid"
        # Conjugate gradients need at most one sweep for each control, however stiff a penalty is.
        sweeps = SWEEP * self.structure.scheme.steps * self.ranks.count(self._free)
        return "direct" if self._work <= min(MODERATE, sweeps) else "reduced"

    def _make(self, name: str) -> Route:
        if name == "reduced":
            return ReducedSystem(self.structure, self._options)
        if name == "multigrid":
            return MultigridSystem(self.structure, *self._arguments)
        if self._options.given.get("pc_type") != "mg":
            return NewtonSystem(self.structure, *self._arguments)
        return NewtonSystem(self.structure, None, self._options.prefix + "fallback_")

    def factor(
        self,
        blocks: Blocks,
        free: Array,
        Dy: Matrix | None = None,
        Du: Array | None = None,
        terms: Sequence[RankOne] = (),
        direct: bool = False,
    ) -> None:
        blocks = blocks.plus(self.ranks, Dy, Du)
        self._blocks, self._free, self._rough = blocks, free, direct
        self._terms = [term for term in terms if term.weight]
        self._set_up()

    def release(self) -> None:
        del self._blocks
        self._routes[self._current].release()

    def _set_up(self) -> None:
        self._current = name = self._choice()
        if name not in self._routes:
            self._routes[name] = self._make(name)
        try:
            self._routes[name].factor(
                self._blocks, self._free, terms=self._terms, direct=self._rough
            )
        except TooHard:
            self._failed.add(name)
            self._set_up()

    def convex(self) -> bool:
        return self._routes[self._current].convex()

    def curvature(self, d: Array) -> float:
        value = self.ranks.dot(d, self._blocks.hessian(self.layout, d))
        return value + sum(t.weight * self.ranks.dot(t.vector, d) ** 2 for t in self._terms)

    def solve(
        self, rhs: RightSide, rtol: float = 1e-10, move: Array | None = None, insist: bool = True
    ) -> Array:
        while True:
            try:
                return self._routes[self._current].solve(rhs, rtol, move)
            except TooHard:
                if not insist:
                    raise
            if self._current == "reduced" and self._work > LARGE:
                raise LinearSolveError(
                    "conjugate gradients do not converge, and all steps are too many to factorise. "
                    'Raise the regularisation or "ksp_max_it", or ask for {"pc_type": "cholesky"}'
                )
            self._failed.add(self._current)
            self._set_up()
