"""Factorisations by MUMPS: their options, their memory and their inertia."""

from __future__ import annotations

from collections.abc import Callable

from petsc4py import PETSc

from ..algebra.vectors import Ranks
from ..errors import TooLarge
from . import memory

# Entries of MUMPS's arrays, by the numbers in its manual.
SLACK = 14  # ICNTL: work space beyond the estimate, in per cent
ON_DISK = 22  # ICNTL
STATUS = 1  # INFOG
NEGATIVE_PIVOTS = 12  # INFOG
MEGABYTES = 15  # INFO: this rank's estimate after the analysis, with the slack

SINGULAR = (-6, -10)
SHORT_OF_WORK_SPACE = (-8, -9, -14, -15, -17, -20)  # the manual's remedy is more slack
OUT_OF_MEMORY = (-5, -7, -13, -19)

DEFAULT_SLACK = 200  # saddle points delay many pivots, and untouched memory costs nothing
MOST_SLACK = 100_000


def mumps_options(prefix: str = "") -> dict[str, object]:
    """LDLᵀ with room for delayed pivots. Without ScaLAPACK at the root, inertia is known."""
    options = {
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_13": 1,
        "mat_mumps_icntl_14": DEFAULT_SLACK,
    }
    return {prefix + key: value for key, value in options.items()}


def uses_mumps(pc: PETSc.PC) -> bool:
    return pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"


def status(pc: PETSc.PC) -> int:
    """MUMPS's error code, which is the same on all ranks; zero for any other PC."""
    return int(pc.getFactorMatrix().getMumpsInfog(STATUS)) if uses_mumps(pc) else 0


def negative_pivots(pc: PETSc.PC) -> int | None:
    """The number of negative eigenvalues, if ``pc`` is an LDLᵀ factorisation by MUMPS."""
    if not uses_mumps(pc) or pc.getType() != "cholesky":
        return None
    return int(pc.getFactorMatrix().getMumpsInfog(NEGATIVE_PIVOTS))


def set_up(ranks: Ranks, make: Callable[[], PETSc.PC], pc: PETSc.PC | None = None) -> PETSc.PC:
    """``pc`` set up for its matrix's present values, or else a new PC from ``make``.

    If MUMPS factorises, ``TooLarge`` is raised before it takes memory that is not there. A factor
    that ran short of work space keeps its error, so a new one with more slack takes its place.
    The caller looks for other failures with ``getFailedReason``.
    """
    slack = None
    while True:
        if pc is None:
            pc = make()
            if uses_mumps(pc):
                _analyse(ranks, pc, slack)
        pc.setUp()
        if status(pc) in OUT_OF_MEMORY:
            raise TooLarge("{} does not fit in memory. {}".format(*_refusal(pc)))
        if status(pc) not in SHORT_OF_WORK_SPACE:
            return pc
        slack = max(4 * pc.getFactorMatrix().getMumpsIcntl(SLACK), DEFAULT_SLACK)
        if slack > MOST_SLACK:
            return pc
        pc.reset()
        pc = None


def _analyse(ranks: Ranks, pc: PETSc.PC, required: int | None) -> None:
    """Check that the factors will fit with the ``required`` slack. Any other slack may be cut."""
    ranks.native("analyse", pc, pc.getType() == "cholesky")
    if status(pc) < 0:
        return
    factor = pc.getFactorMatrix()
    slack = factor.getMumpsIcntl(SLACK)
    own = 1e6 * factor.getMumpsInfo(MEGABYTES) / (1 + slack / 100)
    if required:
        own *= 1 + required / 100
    if not factor.getMumpsIcntl(ON_DISK):
        room = memory.require(ranks.comm, own, *_refusal(pc))
        slack = min(slack, int(100 * (room - 1)))
    factor.setMumpsIcntl(SLACK, required or slack)


def _refusal(pc: PETSc.PC) -> tuple[str, str]:
    """What does not fit, and the remedy."""
    unknowns = pc.getOperators()[1].getSize()[0]
    return (
        f"the factorisation of a matrix with {unknowns:,} unknowns",
        "Use a coarser mesh or more machines, or keep the factors on disk with "
        f"-{pc.getOptionsPrefix() or ''}mat_mumps_icntl_{ON_DISK} 1. Multigrid needs far less "
        "memory; docs/parallel.md says which problems it takes",
    )
