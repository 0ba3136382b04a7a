"""The Newton system on matrices of its own, against dense linear algebra."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from firedrake import COMM_WORLD
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import ocp
from ocp.linalg import choice
from ocp.linalg.algebra.blocks import Blocks, RankOne, Structure
from ocp.linalg.algebra.matrices import Diagonal, Matrix, Sparse
from ocp.linalg.algebra.vectors import Layout, Ranks
from ocp.linalg.direct import memory, mumps
from ocp.linalg.direct.singular import is_singular
from ocp.linalg.kkt.shell import ScaledPreconditioner
from ocp.linalg.reduced.costs import Costs
from ocp.linalg.reduced.iteration import Preconditioner
from ocp.linalg.reduced.route import ReducedSpace
from ocp.linalg.system import NewtonSystem

pytestmark = pytest.mark.mpi
RANKS = Ranks(COMM_WORLD)


def share(size, owner=None):
    """This rank's rows: an even share, or all of them on one rank."""
    rank, count = COMM_WORLD.rank, COMM_WORLD.size
    if owner is None:
        return np.array_split(np.arange(size), count)[rank]
    return np.arange(size if rank == owner % count else 0)


def distributed(matrix, own):
    rows = sp.csr_array(matrix)[own]
    rows.sort_indices()
    csr = rows.indptr, rows.indices, rows.data
    return Sparse.from_csr(RANKS, (own.size, own.size), csr).simplified()


def newton_system(A, B, H, L, own, parameters=None, terms=(), **given):
    zero = Matrix(RANKS, (own.size, own.size))
    none = np.zeros(own.size, bool)
    given = {"dirichlet": none, "parameters": none} | given
    structure = Structure(RANKS, Layout(own.size, own.size), lift=zero, **given)
    A, B, H, L = (distributed(block, own) for block in (A, B, H, L))
    system = NewtonSystem(structure, parameters, None)
    system.factor(Blocks(A, B, H, zero, L), ~none, terms=terms)
    return system


def owned(vector, own):
    return vector.reshape(3, -1)[:, own].ravel()


def laplacian(n):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return sp.kronsum(line, line, "csr")


@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    nullity=st.integers(1, 3),
    disjoint=st.booleans(),
    owner=st.sampled_from([None, 0, 1]),
    curvature=st.sampled_from([1.0, -1e3]),
)
def test_left_and_right_null_spaces_may_differ(seed, nullity, disjoint, owner, curvature):
    n, rng = 12, np.random.default_rng(seed)
    own, half = share(n, owner), np.arange(n)[:, None] < n // 2
    Z, W = (
        scipy.linalg.orth(rng.normal(size=(n, nullity)) * (support | (not disjoint)))
        for support in (half, ~half)
    )
    A = (np.eye(n) - W @ W.T) @ rng.normal(size=(n, n)) @ (np.eye(n) - Z @ Z.T)
    B, H, L, rhs = rng.normal(size=(n, n)), curvature * np.eye(n), np.eye(n), rng.normal(size=3 * n)
    system = newton_system(
        A, B, H, L, own, nullspace=list(Z[own].T), transpose_nullspace=list(W[own].T)
    )

    # The state lies in the complement of Z, and the adjoint in that of W.
    basis = scipy.linalg.block_diag(*map(scipy.linalg.null_space, (Z.T, np.zeros((1, n)), W.T)))
    K = basis.T @ np.block([[H, 0 * H, A.T], [0 * H, L, B.T], [A, B, 0 * H]]) @ basis
    expected = basis @ np.linalg.solve(K, basis.T @ rhs)
    found = system.solve(owned(rhs, own))
    assert RANKS.norm(found - owned(expected, own)) < 1e-7 * np.linalg.norm(expected)
    assert system.convex() == (np.sum(np.linalg.eigvalsh(K) < 0) == n - nullity)

    structure, matrix = system.structure, distributed(A, own)
    assert is_singular(matrix, structure.dirichlet, [])
    assert not is_singular(matrix, structure.held(), [])
    assert RANKS.norm(structure.orthogonal(Z[own, 0])) < 1e-12
    assert RANKS.norm(structure.orthogonal(W[own, 0], transpose=True)) < 1e-12


ROUTES = {"mumps": {}, "reduced CG": {"ksp_type": "cg"}, "dense reduced Hessian": {}}


def on_route(route, monkeypatch):
    if route == "dense reduced Hessian":
        monkeypatch.setattr(choice.Situation, "suits_multigrid", lambda _: False)
        monkeypatch.setattr(choice, "NEGLIGIBLE", 0.0)
        monkeypatch.setattr(Costs, "reduced", lambda *_: 0.0)
    return ROUTES[route]


def drawn_blocks(rng, n):
    A = rng.normal(size=(n, n)) + n * np.eye(n)
    root = rng.normal(size=(n, n))
    return A, n * rng.normal(size=(n, n)), root @ root.T / n, np.eye(n)


@pytest.mark.parametrize("route", ROUTES)
@settings(max_examples=15, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
@given(seed=st.integers(0, 10**6), owner=st.sampled_from([None, 0, 1]))
def test_a_sequence_of_matrices_agrees_with_dense_algebra(route, monkeypatch, seed, owner):
    """Penalties, held controls and rank-one terms of either sign change, but not the equation."""
    n, rng = 10, np.random.default_rng(seed)
    own, (A, B, H, L) = share(n, owner), drawn_blocks(rng, n)
    system = newton_system(A, B, H, L, own, on_route(route, monkeypatch))
    blocks, Z = system._situation.blocks, np.vstack([-np.linalg.solve(A, B), np.eye(n)])
    for _ in range(5):
        free, move, rhs = rng.random(n) < 0.85, rng.normal(size=n), rng.normal(size=3 * n)
        Dy = rng.choice([0, 1e4, -3], n, p=[0.7, 0.25, 0.05])
        vectors = rng.normal(size=(2, 3 * n)) * (np.arange(3 * n) < 2 * n)
        weights = rng.choice([-0.3, -1e-3, 1e3], 2)
        terms = [RankOne(w, owned(v, own)) for w, v in zip(weights, vectors, strict=True)]
        K = np.block([[H + np.diag(Dy), 0 * H, A.T], [0 * H, L, B.T], [A, B, 0 * H]])
        K += vectors.T * weights @ vectors
        convex = np.linalg.eigvalsh(Z[:, free].T @ K[: 2 * n, : 2 * n] @ Z[:, free])[0] > 0
        unknown = np.concatenate([np.ones(n, bool), free, np.ones(n, bool)])
        expected = np.tile(move, 3) * ~unknown
        expected[unknown] = np.linalg.solve(K[unknown][:, unknown], (rhs - K @ expected)[unknown])

        system.factor(blocks, free[own], Diagonal(RANKS, Dy[own]), terms=terms)
        found = system.solve(owned(rhs, own), 1e-11, move[own])
        assert system.name == route and system.convex() == convex
        assert system.inertia_is_exact == (route != "reduced CG")
        if convex or system.inertia_is_exact:
            assert RANKS.norm(found - owned(expected, own)) < 1e-6 * np.linalg.norm(expected)


def test_negative_curvature_ends_cg_with_a_step_of_descent():
    own, (A, B, H, L) = share(10), drawn_blocks(np.random.default_rng(0), 10)
    system = newton_system(A, B, H - np.eye(10), L, own, {"ksp_type": "cg"})
    rhs = system.layout.join(u=1.0 + own)
    assert system.convex()
    d = system.solve(rhs)
    assert not system.convex() and RANKS.dot(d, rhs) > 0


def test_a_new_penalty_is_minimised_over_the_old_directions():
    own, rng = share(30), np.random.default_rng(0)
    system = newton_system(*drawn_blocks(rng, 30), own, {"ksp_type": "cg"})
    blocks, free, counts = system._situation.blocks, np.ones(own.size, bool), []
    for gamma in 10.0 ** np.arange(8):
        system.factor(blocks, free, Diagonal(RANKS, gamma * (own % 2)))
        before = system.iterations
        system.solve(np.ones(system.layout.size), 1e-8)
        counts.append(system.iterations - before)
    assert counts[0] > 15 and max(counts[2:]) <= 3


def test_cg_converges_with_room_for_two_directions(monkeypatch):
    monkeypatch.setattr(ReducedSpace, "_capacity", lambda _: 2)
    own, blocks = share(10), drawn_blocks(np.random.default_rng(0), 10)
    systems = [newton_system(*blocks, own, options) for options in ({"ksp_type": "cg"}, {})]
    found, expected = (system.solve(np.ones(3 * own.size), 1e-8) for system in systems)
    assert systems[0].name == "reduced CG" and found == pytest.approx(expected, rel=1e-5)


def test_lu_has_no_inertia():
    system = newton_system(*drawn_blocks(np.random.default_rng(0), 6), share(6), {"pc_type": "lu"})
    assert system.exact and not system.inertia_is_exact


@pytest.mark.parametrize("route", ROUTES)
def test_an_exception_in_a_callback_arrives_as_itself(route, monkeypatch):
    blocks = drawn_blocks(np.random.default_rng(0), 6)
    system = newton_system(*blocks, share(6), on_route(route, monkeypatch))
    rhs = np.ones(system.layout.size)
    expected = system.solve(rhs)

    def fail(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ScaledPreconditioner, "apply", fail)
        patch.setattr(Preconditioner, "apply", fail)
        system.solve(rhs)
    assert system.solve(rhs) == pytest.approx(expected)


def test_a_large_operator_that_conserves_mass_is_singular():
    """Its columns sum to zero, but not its rows."""
    drift = sp.eye_array(6400, k=1) + laplacian(80)
    A, own = drift - sp.diags_array(drift.sum(axis=0)), share(6400)
    assert is_singular(distributed(A, own), np.zeros(own.size, bool), [np.ones(own.size)])


@pytest.mark.parametrize("owner", [0, 1])
@pytest.mark.parametrize("consistent", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"pc_type": "mg"}, {"pc_type": "mg", "mg_levels_ksp_max_it": 2}], ids=str
)
def test_a_rank_may_own_nothing(options, consistent, owner):
    A, own = laplacian(12), share(144, owner)
    M = (sp.eye_array(144) + consistent * abs(A) / 8) / 144
    vector, rhs = np.sin(np.arange(432.0)) * (np.arange(432) < 288), np.cos(np.arange(432.0))
    terms = [RankOne(0.1, owned(vector, own))]
    system = newton_system(A, -M, M, 1e-2 * M, own, options, terms, elliptic=True)
    K = sp.block_array([[M, None, A], [None, 1e-2 * M, -M], [A, -M, None]]).toarray()
    expected = np.linalg.solve(K + 0.1 * np.outer(vector, vector), rhs)
    error = system.solve(owned(rhs, own)) - owned(expected, own)
    assert RANKS.norm(error) < 1e-7 * np.linalg.norm(expected)
    assert system.name == ("algebraic multigrid" if options else "mumps")


def delaying_system(parameters, n=40):
    """An operator with an empty diagonal makes MUMPS put off pivots, which takes work space."""
    rng, own = np.random.default_rng(0), share(n * n)
    A = sp.triu(laplacian(n), 1, "csr")
    A.data = rng.normal(size=A.nnz) * 10 ** rng.uniform(-2, 0, A.nnz)
    A, small = A + A.T + 1e-3 * sp.eye_array(n * n), 1e-6 * sp.eye_array(n * n)
    return newton_system(A, small, small, small, own, parameters)


@pytest.mark.parametrize("slack", [0, 1])
@pytest.mark.parametrize("kind", ["cholesky", "lu"])
def test_mumps_gets_more_work_space_when_it_runs_short(kind, slack, monkeypatch):
    seen, status = [], mumps.status
    monkeypatch.setattr(mumps, "status", lambda pc: seen.append(status(pc)) or seen[-1])
    options = {"pc_type": kind, "mat_mumps_icntl_14": slack, "mat_mumps_cntl_1": 0.5}
    system = delaying_system(options)
    known = RANKS.random(system.layout.size)
    found = system.solve(system.route.multiply(known))
    assert -9 in seen and system.name == "mumps"
    assert RANKS.norm(found - known) < 1e-6 * RANKS.norm(known)


def test_a_factorisation_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "free_on_machine", lambda: 1e5)
    with pytest.raises(ocp.ProblemError, match=r"3,200 unknowns.*needs about .* GB.*coarser mesh"):
        delaying_system({"pc_type": "cholesky"})
