"""What the linear algebra may take for fixed in a problem's Newton systems."""

from __future__ import annotations

from functools import partial

import firedrake as fd
import numpy as np
import ufl

from .. import upstream
from ..declaration.boundary import value_of
from ..declaration.elements import is_mixed
from ..declaration.expressions import depends, is_lagrange, is_real
from ..declaration.statement import Statement
from ..linalg.algebra.blocks import SolverMaker, Structure
from ..linalg.algebra.matrices import Matrix
from ..linalg.time.cylinder import Cylinder
from . import nullspaces, transfer
from .assembly import Piece
from .dirichlet import Dirichlet
from .fields import size, standalone
from .interpolation import discrete_gradient
from .stacked.chain import Chain
from .state_solver import StateSolver


def structures(
    chain: Chain, dirichlet: Dirichlet, equation: ufl.Form, lift: Matrix
) -> tuple[Structure, Structure]:
    """That of one column, and that of all."""
    problem = chain.problem
    solver = None
    if problem.state_parameters:
        own = StateSolver(problem, equation, problem.rate)
        solver = chain.step.piece(own.here, own.sources)
    step = _step_structure(chain, dirichlet, solver)
    return step, _whole_structure(chain, step, lift, solver)


def _step_structure(
    chain: Chain, dirichlet: Dirichlet, solver: Piece[SolverMaker] | None
) -> Structure:
    problem = chain.problem
    space = standalone(problem.state.function_space())
    controls = [u.function_space() for u in problem.controls]
    single = not (is_mixed(space) or is_real(space))
    continuous = single and is_lagrange(space) and not upstream.is_discontinuous(space)
    right, left = nullspaces.bases(problem)
    return Structure(
        ranks=chain.ranks,
        layout=chain.stacking.step_layout,
        dirichlet=dirichlet.mask,
        lift=chain.sweeps.last(dirichlet.lift, dirichlet.lift.sources),
        parameters=np.concatenate([np.full(size(own), is_real(own)) for own in controls]),
        nullspace=right,
        transpose_nullspace=left,
        dimension=problem.mesh.topological_dimension,
        block_size=space.block_size if single else 1,
        elliptic=continuous and not dirichlet.nonlinear,
        prolongations=partial(transfer.prolongations, space) if single else tuple,
        control_prolongations=partial(transfer.joint_prolongations, controls),
        state_prolongations=partial(transfer.joint_prolongations, [space]),
        gradient=partial(discrete_gradient, space),
        state_solvers=None if solver is None else lambda: [solver.compute()],
        fourth_order=bool(problem.objective.priors),
        rigid_modes=partial(nullspaces.rigid_modes, space) if single else list,
    )


def _starts_alone(problem: Statement, control: fd.Function) -> bool:
    """Whether it reaches the state only as its initial value, and so only in the first step."""
    others = problem.pde, *map(value_of, problem.bcs)
    elsewhere = any(depends(own, [control]) for own in others)
    return depends(problem.initial, [control]) and not elsewhere


def _whole_structure(
    chain: Chain, step: Structure, lift: Matrix, solver: Piece[SolverMaker] | None
) -> Structure:
    problem = chain.problem
    stacking = chain.stacking
    if stacking.stationary:
        return step
    steady = [problem.time is None or problem.is_steady(u) for u in problem.controls]
    parameters = [is_real(u) and own for u, own in zip(problem.controls, steady, strict=True)]
    initial = [
        own and not is_real(u) and _starts_alone(problem, u)
        for u, own in zip(problem.controls, steady, strict=True)
    ]
    spread = [
        is_real(u) or (own and not first) or stacking.scheme.cases > 1
        for u, own, first, dense in zip(problem.controls, steady, initial, parameters, strict=True)
        if not dense
    ]
    return Cylinder(
        chain.ranks,
        chain.layout,
        dirichlet=step.held().repeat(stacking.columns),
        lift=lift,
        parameters=np.repeat(parameters, [span.stop - span.start for span in stacking.spans]),
        dimension=step.dimension,
        state_solvers=None
        if solver is None
        else partial(chain.sweeps.over, solver.compute, solver.sources),
        fourth_order=step.fourth_order,
        step=step,
        scheme=stacking.scheme,
        spread=any(spread),
        initial_control=any(initial),
    )
