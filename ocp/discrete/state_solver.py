"""Firedrake's own solvers for the linearised state equation, made from ``state_parameters``."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from petsctools import flatten_parameters

from .. import upstream
from ..declaration.boundary import picks_own_nodes
from ..declaration.expressions import descend, inputs
from ..declaration.quadrature import with_fixed_quadrature
from ..declaration.statement import Statement
from ..errors import ProblemError
from ..linalg.algebra.blocks import SolverMaker
from ..linalg.algebra.vectors import Array, Ranks
from ..linalg.errors import LinearSolveError, own_exceptions
from . import forms
from .assembly import Source
from .fields import read, standalone, write
from .nullspaces import rigid_modes

PREFIX = "ocp_state_"
REMEDY = "give options with which Firedrake's own solve(pde == 0, state) converges"
READ_BY_FIREDRAKE = {"mat_type", "pmat_type", "sub_mat_type", "sub_pmat_type"}


class StateSolver:
    """The operator is ``∂/∂y + slope · ∂/∂rate`` of ``equation``, which is that of one step."""

    def __init__(self, problem: Statement, equation: ufl.Form, rate: fd.Function | None) -> None:
        self.problem = problem
        self.ranks = Ranks(problem.mesh.comm)
        self.space = standalone(problem.state.function_space())
        equation = with_fixed_quadrature(forms.unrestricted(equation))
        self.slope = fd.Constant(0.0)
        self.form = forms.derivative(equation, problem.state)
        if rate is not None and not (mass := forms.derivative(equation, rate)).empty():
            self.form += self.slope * mass
        given = flatten_parameters(dict(problem.state_parameters or {}))
        self.parameters = {k: v for k, v in given.items() if not k.startswith(("snes_", "npc_"))}
        self.sources: list[Source] = sorted(
            inputs(self.form) - {self.slope}, key=lambda s: (isinstance(s, fd.Constant), s.count())
        )
        self._is_constant = set(self.sources).isdisjoint([*problem.unknowns, rate])
        # Solvers that nothing uses, for A and for Aᵀ. Making one anew takes longer than a solve.
        self.idle: dict[bool, dict[int, _Solver]] = {False: {}, True: {}}
        self._made = 0
        # Matrices transfer between multigrid's levels several times faster than kernels do.
        self.transfers = fd.TransferManager(mat_type="aij")
        self.checked = False  # whether a solve has shown which options are used

    def here(self) -> SolverMaker:
        """What makes the solver for the values that the Functions and Constants now hold."""
        values = [
            s.values().copy() if isinstance(s, fd.Constant) else read(s) for s in self.sources
        ]
        return partial(_AtPoint, self, values)

    @cached_property
    def bcs(self) -> list[fd.DirichletBC]:
        found = []
        for bc in self.problem.bcs:
            space = descend(self.space, upstream.boundary_path(bc))
            found.append(fd.DirichletBC(space, 0, bc.sub_domain))
            if picks_own_nodes(bc):
                found[-1].nodes = bc.nodes
        for own, part in zip(self.problem.state.function_space(), self.space, strict=True):
            found += [fd.DirichletBC(part, 0, tag) for tag in sorted(own.boundary_set, key=str)]
        return found

    @cached_property
    def near_nullspace(self) -> fd.VectorSpaceBasis | None:
        """Rigid motions, which algebraic multigrid needs for elasticity."""
        modes = self.ranks.orthonormal(rigid_modes(self.space) if len(self.space) == 1 else [])
        functions = [write(fd.Function(self.space), mode) for mode in modes]
        return fd.VectorSpaceBasis(functions) if functions else None

    @contextmanager
    def naming_wrong_options(self) -> Iterator[None]:
        try:
            with own_exceptions():
                yield
        except fd.ConvergenceError as error:
            message = f"the solver of state_parameters fails with {str(error).split()[-1]}"
            if self._is_constant:  # so no other point would do better
                raise ProblemError(f"{message}; {REMEDY}") from None
            warnings.warn(f"{message} at some iterate", stacklevel=2)
            raise LinearSolveError(message) from None
        except (PETSc.Error, ImportError, ValueError) as error:
            said = " ".join(
                line.partition("] ")[2] or line for line in str(error).splitlines()[-2:]
            )
            words = set(said.replace("'", " ").split())
            named = [
                f"{key!r}: {value!r}"
                for key, value in self.parameters.items()
                if words & {str(value), str(value).partition(".")[0], f"-{PREFIX}{key}"}
            ]
            if not named and not isinstance(error, PETSc.Error):
                raise
            culprit = ", ".join(named) or "an option"
            raise ProblemError(
                f"state_parameters: {culprit} is refused ({said}); {REMEDY}"
            ) from error

    def borrow(self, transpose: bool) -> _Solver:
        """All ranks must take the same one, though each frees them in its own time."""
        idle = self.idle[transpose]
        if common := set.intersection(*self.ranks.comm.allgather(set(idle))):
            return idle.pop(min(common))
        self._made += 1
        return _Solver(self, transpose, self._made)

    def report_unused(self, solver: fd.NonlinearVariationalSolver) -> None:
        self.checked = True
        used = self.ranks.comm.allreduce(sorted(upstream.used_options(solver)))
        if unused := sorted(self.parameters.keys() - READ_BY_FIREDRAKE - set(used)):
            message = f"state_parameters: PETSc has not used {', '.join(unused)}"
            warnings.warn(f"{message}; check the spelling and the prefix", stacklevel=2)


class _Solver:
    """One Firedrake solver. It has copies of the coefficients, so the model may move on."""

    def __init__(self, owner: StateSolver, transpose: bool, number: int) -> None:
        self.number = number
        self.ranks = owner.ranks
        problem, space = owner.problem, owner.space
        originals = [*owner.sources, owner.slope]
        self.copies = [_like(source) for source in originals]
        copies = dict(zip(originals, self.copies, strict=True))
        form = ufl.replace(owner.form, copies)
        self.x = fd.Function(space)
        self.b = fd.Cofunction(space.dual())
        bases = [problem.nullspace, problem.transpose_nullspace or problem.nullspace]
        right, left = bases[::-1] if transpose else bases
        # One Newton step from zero. With no form in its residual, a solve assembles nothing.
        self.solver = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(
                self.b, self.x, owner.bcs, J=fd.adjoint(form) if transpose else form
            ),
            solver_parameters=owner.parameters | {"snes_type": "ksponly"},
            options_prefix=PREFIX,
            nullspace=right,
            transpose_nullspace=left,
            near_nullspace=owner.near_nullspace,
            appctx={"state": copies.get(problem.state, problem.state)},
        )
        if not any("_transfer_" in key for key in owner.parameters):
            self.solver.set_transfer_manager(owner.transfers)

    def move(self, values: list[Array]) -> None:
        for copy, own in zip(self.copies, values, strict=True):
            if isinstance(copy, fd.Constant):
                copy.assign(own.reshape(copy.ufl_shape))
            else:
                write(copy, own)
        self.ranks.native("renew_jacobian", self.solver.snes)

    def solve(self, rhs: Array, rtol: float) -> Array:
        write(self.b, -rhs)
        self.x.zero()
        self.solver.snes.getKSP().setTolerances(rtol=rtol, atol=0.0)
        self.solver.solve()
        return read(self.x)


def _like(source: Source) -> Source:
    if isinstance(source, fd.Constant):
        return fd.Constant(np.zeros(source.ufl_shape))
    return fd.Function(source.function_space())


class _AtPoint:
    """A ``StepSolver``. It borrows Firedrake's solvers for as long as it lives."""

    def __init__(self, owner: StateSolver, values: list[Array], slope: float) -> None:
        self.owner = owner
        self.values = [*values, np.array(slope)]
        self.borrowed: dict[bool, _Solver] = {}

    def __del__(self) -> None:
        for transpose, solver in self.borrowed.items():
            self.owner.idle[transpose][solver.number] = solver

    def __call__(self, rhs: Array, transpose: bool, rtol: float) -> Array:
        owner = self.owner
        with owner.naming_wrong_options():
            if (solver := self.borrowed.pop(transpose, None)) is None:
                solver = owner.borrow(transpose)
                solver.move(self.values)
            x = solver.solve(rhs, rtol)
        self.borrowed[transpose] = solver  # one that has failed is not used again
        if not owner.checked:
            owner.report_unused(solver.solver)
        return x
