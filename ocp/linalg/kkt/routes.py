"""Which inverse treats the Newton matrix: one of the V-cycles, or a factorisation."""

from __future__ import annotations

from functools import cached_property

from petsctools import OptionsManager

from ..algebra.blocks import Structure
from ..algebra.matrices import Matrix
from ..algebra.vectors import Array
from ..direct.inverses import ThreeFieldPC, TwoFieldInverse, TwoFieldPC
from ..direct.mumps import mumps_options
from ..direct.triangular import Triangular
from ..multigrid.gauss_seidel import GaussSeidel, relaxes_well
from ..multigrid.grids import COARSEST, Grids
from ..multigrid.ilu import BlockILU
from ..multigrid.local_refinement import LocalMultigrid, has_remote_peaks
from ..multigrid.pcmg import PetscCycle
from ..multigrid.three_fields import ThreeFieldCycle
from ..multigrid.two_fields import TwoFieldCycle
from ..options import Options

# Without a hierarchy, MUMPS is as quick as aggregation up to this many state unknowns.
ALGEBRAIC_FROM = {2: 12_000, 3: 4_000}


def has_hierarchy(structure: Structure) -> bool:
    return next(iter(structure.prolongations()), None) is not None


def suits_multigrid(structure: Structure, options: Options) -> bool:
    if (requested := options.given.get("pc_type")) is not None:
        return requested == "mg"
    if not structure.elliptic or structure.dimension < 2 or structure.fourth_order:
        return False
    states = structure.ranks.sum(structure.layout.states)
    return states > ALGEBRAIC_FROM[structure.dimension] or (
        states > COARSEST and has_hierarchy(structure)
    )


class Routes:
    """Makes each inverse when it is first needed, and keeps it."""

    def __init__(self, structure: Structure, options: Options) -> None:
        self.structure = structure
        self.options = options
        self.ranks = structure.ranks
        self._requested = options.given.get("pc_type")
        self._may_relax = not options.names("mg_levels_")  # those name PETSc's ILU smoother
        self.grids: Grids | None = None
        self._cycle: TwoFieldInverse | None = None
        self._relaxing: TwoFieldInverse | None = None
        self._local_cycles: dict[bool, LocalMultigrid | None] = {}
        self._three_field_cycle: ThreeFieldCycle | None = None

    def _grids(self, A: Matrix) -> Grids:
        self.grids = self.grids or Grids(self.structure, self.options.prefix, A)
        return self.grids

    def _relaxes(self, A: Matrix) -> bool:
        smoothed = self._grids(A).operators(A)[:-1]
        scalar = self.structure.block_size == 1
        return self._may_relax and bool(smoothed) and relaxes_well(smoothed, scalar)

    def _plain_cycle(self, A: Matrix) -> TwoFieldInverse:
        """The V-cycle for state and adjoint: with Gauss–Seidel where that works, else with ILU."""
        if self._cycle is not None:
            return self._cycle
        grids = self._grids(A)
        options = self.options
        relax = self._relaxes(A)
        if options.names("pc_mg_"):  # only PETSc's own cycle knows these
            self._cycle = PetscCycle(grids, options, relax)
        else:
            self._cycle = TwoFieldCycle(grids, options, GaussSeidel if relax else BlockILU)
        self._relaxing = self._cycle if relax else None
        return self._cycle

    def multigrid(self, H: Matrix, A: Matrix, direct: bool, reached: Array) -> TwoFieldInverse:
        """``direct`` says that no coarse grid can represent ``H``; controls act at ``reached``."""
        if direct or has_remote_peaks(H, reached):
            if direct not in self._local_cycles:
                possible = has_hierarchy(self.structure) and self._relaxes(A)
                self._local_cycles[direct] = (
                    LocalMultigrid(self._grids(A), self.two_fields, self.options, direct)
                    if possible
                    else None
                )
            if local := self._local_cycles[direct]:
                return local
        return self.two_fields if direct else self._plain_cycle(A)

    def three_field_cycle(self, A: Matrix) -> ThreeFieldCycle:
        if self._three_field_cycle is None:
            self._three_field_cycle = ThreeFieldCycle(
                self.structure, self._grids(A), self.options, self.three_fields
            )
        return self._three_field_cycle

    def stop_relaxing(self, failed: object) -> bool:
        """If ``failed`` is the Gauss–Seidel cycle, smooth with ILU from now on, and say so."""
        if self._relaxing is None or failed is not self._relaxing:
            return False
        self._may_relax = False
        self._cycle = self._relaxing = None
        return True

    def factorisation(self, any_free: bool) -> TwoFieldInverse:
        return self.two_fields if any_free or self.options.names("pc_") else self._triangular

    @cached_property
    def _triangular(self) -> Triangular:
        return Triangular(self.ranks, self.options.manager(mumps_options() | {"pc_type": "lu"}))

    @cached_property
    def two_fields(self) -> TwoFieldPC:
        return TwoFieldPC(self.ranks, self._direct_options(), self.structure.layout.states)

    @cached_property
    def three_fields(self) -> ThreeFieldPC:
        layout = self.structure.layout
        return ThreeFieldPC(self.ranks, self._direct_options(), layout.states, layout.controls)

    def _direct_options(self) -> OptionsManager:
        """If the user's ``pc_type`` is multigrid, what that cannot treat takes the fallback's."""
        return self.options.manager(mumps_options(), "fallback_" * (self._requested == "mg"))
