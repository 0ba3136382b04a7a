"""The Newton system of every method, stationary or in time::

[ L_yy + D_y   L_yu         Aᵀ ] [dy]
[ L_uy         L_uu + D_u   Bᵀ ] [du] = r        + rank-one terms
[ A            B            0  ] [dp]
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from weakref import ref

from petsc4py import PETSc

from . import choice
from .algebra.blocks import Blocks, RankOne, Structure
from .algebra.matrices import Matrix
from .algebra.vectors import Array, RightSide
from .errors import LinearSolveError, NotFinite, TooHard, own_exceptions
from .kkt.elimination import Elimination
from .kkt.full_space import FullSpace
from .options import Options, Parameters
from .reduced.costs import Costs
from .reduced.gradients import Gradients
from .reduced.state import StateInverse, Stationary
from .time.cylinder import Cylinder
from .time.matrices import Evolution
from .time.stepping import Stepping


class StateInverses:
    """Makes ``A⁻¹``. The latest is shared by all who ask with the same matrix."""

    def __init__(self, structure: Structure, options: Options) -> None:
        self.structure = structure
        self.options = options
        self._source: Callable[[], Matrix | None] = lambda: None
        self._inverse: StateInverse | None = None

    def __call__(self, A: Matrix) -> StateInverse:
        if self._inverse is None or self._source() is not A:
            self._inverse = None  # its memory goes first
            self._source = ref(A)
            if isinstance(self.structure, Cylinder):
                assert isinstance(A, Evolution)
                self._inverse = Stepping(A, self.structure, self.options)
            else:
                self._inverse = Stationary(A, self.structure, self.options)
        return self._inverse


class NewtonSystem:
    """Call ``factor`` once for each matrix, then ``solve`` for any number of right sides.

    A route that has failed rests until ``reset``.
    """

    def __init__(
        self, structure: Structure, parameters: Parameters | None, prefix: str | None
    ) -> None:
        self.structure = structure
        self.ranks, self.layout = structure.ranks, structure.layout
        self._options = Options(parameters or {}, "ocp_" if prefix is None else prefix)
        self.state_inverse = StateInverses(structure, self._options)
        self.gradients = Gradients(structure, self._options.prefix)
        self._costs: Costs | None = None
        self._begin()

    def _begin(self) -> None:
        self._note = ""
        self.route: choice.Route | None = None
        self._maker: choice.Maker | None = None
        self._routes: dict[choice.Maker, choice.Route] = {}
        self._failed: set[choice.Maker] = set()
        self._dropped_iterations = 0

    def sibling(self) -> NewtonSystem:
        """Another system with the same structure and options, and factors of its own."""
        other = copy(self)
        vars(other).pop("_situation", None)
        other._begin()
        return other

    def reset(self) -> None:
        """Forget that an earlier solve had to fall back."""
        self._failed.clear()
        self._drop(choice.fallback)
        for route in self._routes.values():
            route.reset()

    def _drop(self, maker: choice.Maker | None) -> None:
        if maker in self._routes:
            self._dropped_iterations += self._routes.pop(maker).iterations
        if maker is self._maker:
            self.route = self._maker = None

    @property
    def name(self) -> str:
        """The route of the last factorisation; empty before the first."""
        return self.route.name + " (fallback)" * self.has_fallen_back if self.route else ""

    @property
    def has_fallen_back(self) -> bool:
        return bool(self._failed)

    @property
    def note(self) -> str:
        """Why the route is this one."""
        return (self.route.note if self.route else "") or self._note

    @property
    def iterations(self) -> int:
        """Krylov steps so far."""
        return self._dropped_iterations + sum(r.iterations for r in self._routes.values())

    @property
    def exact(self) -> bool:
        """Whether a solve is a substitution with factors."""
        return self.route is not None and self.route.exact

    @property
    def inertia_is_exact(self) -> bool:
        """Whether the Hessian is certainly convex if ``convex`` says so."""
        return self.route is not None and self.route.inertia_is_exact

    def _elimination(self) -> Elimination | None:
        route = self._routes.get(choice.multigrid)
        core = route.core if isinstance(route, FullSpace) else None
        return core if isinstance(core, Elimination) else None

    @property
    def operators(self) -> list[Matrix]:
        """The state operator on the levels of multigrid, if that has run."""
        core = self._elimination()
        return core.routes.grids.latest if core and core.routes.grids else []

    @contextmanager
    def _calling_petsc(self) -> Iterator[None]:
        """An exception in a callback leaves PETSc's objects unusable, so the route is made anew."""
        with own_exceptions():
            try:
                yield
            except PETSc.Error:
                self._drop(self._maker)
                raise

    @PETSc.Log.EventDecorator("ocp.factor")
    def factor(
        self,
        blocks: Blocks,
        free: Array,
        Dy: Matrix | None = None,
        Du: Array | None = None,
        terms: Sequence[RankOne] = (),
        direct: bool = False,
    ) -> None:
        """Set the matrix. Controls outside ``free`` are held.

        ``direct`` says that coarse grids cannot represent the Hessian, at least where it is large.
        """
        structure = self.structure
        self.ranks.free_garbage()
        if self._costs is None:
            self._costs = Costs(structure, blocks.A, *structure.runs())
        blocks = blocks.plus(Dy, Du, terms)
        self._situation = choice.Situation(
            structure,
            self._options,
            self._costs,
            self.state_inverse,
            self.gradients,
            blocks,
            free,
            direct,
            self._failed,
        )
        self._set_up()

    def release(self) -> None:
        """Let go of the blocks, so that their successors have the memory. ``factor`` comes next."""
        del self._situation
        for route in self._routes.values():
            route.release()

    def _next_row(self) -> choice.Row | None:
        rows = (row for row in choice.TABLE if row.route not in self._failed)
        return next((row for row in rows if row.applies(self._situation)), None)

    def _set_up(self, why: str = "") -> None:
        situation = self._situation
        row = self._next_row()
        if row is None:  # all that serve have failed, but for other matrices
            self._failed.clear()
            return self._set_up()
        if row.route not in self._routes:
            self._routes[row.route] = row.route(situation)
        if why or row.route is not self._maker:
            self._note = why or row.note
        self._maker = row.route
        self.route = None
        try:
            with self._calling_petsc():
                self._routes[row.route].factor(situation.blocks, situation.free, situation.direct)
        except LinearSolveError as failure:
            return self._fall_back(row.route, failure)
        self.route = self._routes[row.route]

    def _fall_back(
        self, maker: choice.Maker, failure: LinearSolveError, insist: bool = True
    ) -> None:
        """From Gauss–Seidel to ILU, and from any route to the next in the table."""
        core = self._elimination() if maker is choice.multigrid else None
        if core and core.routes.stop_relaxing(getattr(core, "inverse", None)):
            return self._set_up("Gauss–Seidel fails, so ILU smooths")
        own_choice = self._options.names("pc_", "ksp_", "mat_")
        if maker is choice.fallback or (maker is choice.factorisation and not own_choice):
            raise failure
        self._failed.add(maker)
        following = self._next_row()
        if following is None:
            self._failed.remove(maker)
            raise LinearSolveError(
                f"{failure}, and the Newton matrix is not to be factorised. Raise the "
                'regularisation or "ksp_max_it", or ask for {"pc_type": "cholesky"}'
            )
        cycles = maker in (choice.multigrid, choice.multigrid_in_space)
        if cycles and following.route is choice.fallback and not insist:
            self._failed.remove(maker)
            raise TooHard(str(failure))
        if maker is choice.reduced:
            self._drop(maker)  # the factors need its memory
        self._set_up(str(failure))

    def convex(self) -> bool:
        """False if the inertia, or curvature met since ``factor``, shows a step that keeps the
        linearised equation and along which the Hessian is not positive."""
        return self.route is not None and self.route.convex()

    def curvature(self, d: Array) -> float:
        """``dᵀ W d`` for the Hessian ``W`` with all its added terms."""
        return self.ranks.dot(d, self._situation.blocks.hessian(self.layout, d))

    @PETSc.Log.EventDecorator("ocp.krylov")
    def solve(
        self, rhs: RightSide, rtol: float = 1e-10, move: Array | None = None, insist: bool = True
    ) -> Array:
        """The step for ``rhs``. Held controls change by ``move``, or not at all.

        Unless ``insist``, multigrid's failure raises ``TooHard`` in place of a factorisation.
        """
        if move is not None and not self.ranks.any((move != 0) & ~self._situation.free):
            move = None
        while True:
            if self.route is None:
                self._set_up()
            route, maker = self.route, self._maker
            assert route is not None and maker is not None
            try:
                with self._calling_petsc():
                    return route.solve(rhs, rtol, move)
            except NotFinite:
                raise
            except LinearSolveError as failure:
                del route
                self._fall_back(maker, failure.with_traceback(None), insist)
