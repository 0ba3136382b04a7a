"""Factorisations by MUMPS: their options, their memory and their inertia."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..algebra.vectors import Array, Ranks
from ..errors import TooLarge
from . import memory

# Entries of MUMPS's arrays, by the numbers in its manual.
SLACK = 14  # ICNTL: work space beyond the estimate, in per cent
ON_DISK = 22  # ICNTL
STATUS = 1  # INFOG
NEGATIVE_PIVOTS = 12  # INFOG
# INFO: this rank's estimate after the analysis, with the slack; and that with the factors on disk
MEGABYTES, MEGABYTES_ON_DISK = 15, 17
# Errors whose remedy is more slack, besides those that PETSc reports as a lack of memory.
SHORT_BUFFERS = (-17, -20)

PER_CENT = 100
DEFAULT_SLACK = 200  # saddle points delay many pivots, and untouched memory costs nothing

Reason = PETSc.PC.FailedReason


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


def met_zero_pivot(pc: PETSc.PC) -> bool:
    return pc.getFailedReason() in (Reason.FACTOR_STRUCT_ZEROPIVOT, Reason.FACTOR_NUMERIC_ZEROPIVOT)


def _ran_short(pc: PETSc.PC) -> bool:
    code = status(pc)
    return code in SHORT_BUFFERS or (code < 0 and pc.getFailedReason() == Reason.FACTOR_OUTMEMORY)


def negative_pivots(pc: PETSc.PC) -> int | None:
    """The number of negative eigenvalues, if ``pc`` is an LDLᵀ factorisation by MUMPS."""
    if not uses_mumps(pc) or pc.getType() != "cholesky":
        return None
    return int(pc.getFactorMatrix().getMumpsInfog(NEGATIVE_PIVOTS))


def set_up(
    ranks: Ranks,
    make: Callable[[], PETSc.PC],
    pc: PETSc.PC | None = None,
    pivots: Array | None = None,
) -> PETSc.PC:
    """``pc`` set up for its matrix's present values, or else a new PC from ``make``.

    If MUMPS factorises, ``TooLarge`` is raised before it takes memory that is not there. A factor
    that ran short of work space keeps its error, so a new one with more slack takes its place,
    for as long as that fits. The caller looks for other failures with ``getFailedReason``.
    ``pivots`` has the sizes of the consecutive groups of unknowns that must stay together.
    """
    slack = None
    while True:
        if pc is None:
            pc = make()
            if uses_mumps(pc):
                _analyse(ranks, pc, slack, pivots)
        pc.setUp()
        if not _ran_short(pc):
            return pc
        slack = max(4 * pc.getFactorMatrix().getMumpsIcntl(SLACK), DEFAULT_SLACK)
        pc.reset()
        pc = None


def _analyse(ranks: Ranks, pc: PETSc.PC, required: int | None, pivots: Array | None) -> None:
    """Check that the factors will fit with the ``required`` slack. Any other slack may be cut."""
    starts = np.cumsum(np.append(1, [] if pivots is None else pivots), dtype=PETSc.IntType)
    ranks.native("analyse", pc, pc.getType() == "cholesky", starts.size - 1, starts)
    factor = pc.getFactorMatrix()
    what = f"the factorisation of a matrix with {pc.getOperators()[1].getSize()[0]:,} unknowns"
    remedy = (
        "Use a coarser mesh or more machines, or keep the factors on disk with "
        f"-{pc.getOptionsPrefix() or ''}mat_mumps_icntl_{ON_DISK} 1. Multigrid needs far less "
        "memory; docs/parallel.md says which problems it takes"
    )
    if status(pc) < 0:
        pc.setUp()  # which reports the cause
        if _ran_short(pc):
            raise TooLarge(f"{what} does not fit in memory, nor does its analysis. {remedy}")
        return
    slack = factor.getMumpsIcntl(SLACK)
    estimate = factor.getMumpsInfo(
        MEGABYTES_ON_DISK if factor.getMumpsIcntl(ON_DISK) else MEGABYTES
    )
    needed = 1e6 * estimate * (PER_CENT + (required or 0)) / (PER_CENT + slack)
    room = memory.require(ranks.comm, needed, what, remedy)
    factor.setMumpsIcntl(SLACK, required or min(slack, int(PER_CENT * (room - 1))))
