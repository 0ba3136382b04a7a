"""Which inverse treats the eliminated matrix: one of the two V-cycles, or a factorisation."""

from __future__ import annotations

from typing import Any

from petsctools import OptionsManager

from ..algebra.blocks import Structure
from ..algebra.matrices import Matrix
from ..direct.inverses import Inverse
from ..direct.mumps import mumps_options
from ..direct.packed import Packed
from ..multigrid.gauss_seidel import GaussSeidelCycle, relaxes_well
from ..multigrid.grids import COARSEST, Grids
from ..multigrid.ilu import IluCycle, multigrid_options

# Without a hierarchy, MUMPS is as quick as aggregation up to this many state unknowns.
ALGEBRAIC_FROM = {2: 12_000, 3: 4_000}


class Routes:
    """Makes each inverse when it is first needed, and keeps it."""

    def __init__(self, structure: Structure, parameters: dict[str, Any], prefix: str) -> None:
        self.structure, self.parameters, self.prefix = structure, parameters, prefix
        self.ranks = structure.ranks
        given = OptionsManager(parameters, prefix).parameters
        self._requested = given.get("pc_type")
        # Options for the preconditioner are PETSc's, so they go to PETSc's cycle.
        self._may_relax = not any(name.startswith(("pc_", "mg_")) for name in given)
        self.grids: Grids | None = None
        self._cycle: IluCycle | GaussSeidelCycle | None = None
        self._factorisations: dict[int | None, Inverse] = {}

    def suits_multigrid(self) -> bool:
        structure = self.structure
        if self._requested is not None:
            return self._requested == "mg"
        if not structure.elliptic or structure.dimension < 2:
            return False
        states = self.ranks.sum(structure.layout.states)
        return states > ALGEBRAIC_FROM[structure.dimension] or (
            states > COARSEST and next(iter(structure.prolongations()), None) is not None
        )

    def cycle(self, A: Matrix) -> IluCycle | GaussSeidelCycle:
        if self._cycle is not None:
            return self._cycle
        grids = self.grids = self.grids or Grids(self.structure, self.prefix, A)
        smoothed = grids.operators(A)[:-1]
        if self._may_relax and smoothed and relaxes_well(smoothed):
            options = OptionsManager(mumps_options(), self.prefix + "mg_coarse_")
            packed = Packed(self.ranks, grids.held[-1].size, None, blocked=False)
            self._cycle = GaussSeidelCycle(grids, Inverse(self.ranks, options, packed))
        else:
            options = OptionsManager(multigrid_options(A) | self.parameters, self.prefix)
            self._cycle = IluCycle(grids, options)
        return self._cycle

    def stop_relaxing(self) -> None:
        """Smooth with ILU from now on."""
        self._may_relax, self._cycle = False, None

    def factorisation(self, controls: int | None) -> Inverse:
        """For state and adjoint, and for this many own controls if they are not eliminated."""
        if controls not in self._factorisations:
            if self._requested == "mg":
                options = OptionsManager(mumps_options(), self.prefix + "fallback_")
            else:
                options = OptionsManager(mumps_options() | self.parameters, self.prefix)
            packed = Packed(self.ranks, self.structure.layout.states, controls, blocked=False)
            self._factorisations[controls] = Inverse(self.ranks, options, packed)
        return self._factorisations[controls]
