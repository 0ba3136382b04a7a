"""A Gaussian whose precision ``H`` differs from a sparse matrix ``R`` by one of low rank.

With ``L Lᵀ = R``, the block Lanczos method finds a basis ``V`` outside which ``L⁻¹ H L⁻ᵀ`` is the
identity. See Villa, Petra and Ghattas, ACM TOMS 47 (2021), section 4.2. ARPACK would need the rank
in advance, and one solve for each vector. Every rank holds all arrays.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg
from mpi4py import MPI
from scipy.sparse import csr_array, diags_array

from ..linalg.algebra.vectors import EPS, Array
from ..linalg.direct import memory
from ..linalg.direct.dissection import Dissection

BLOCK = 16  # vectors that share a pass over the factors
FEW = 4 * BLOCK  # so many unknowns take no more products in full than in low rank
NEGLIGIBLE = 0.03  # an eigenvalue below it changes no variance by more than this share
SINGULAR = 1e-7  # the optimum's own error leaves this much curvature where there is none
MOST_UNREGULARISED = 3000  # each takes two products, and a row of a dense matrix

Product = Callable[[Array], Array]


class Undetermined(Exception):
    """The precision is not positive along ``direction``, or ``too_many`` entries lack a prior."""

    def __init__(self, direction: Array, too_many: bool = False) -> None:
        super().__init__()
        self.direction = direction
        self.too_many = too_many


def _units(size: int, entries: Array) -> Array:
    columns = np.zeros((size, entries.size))
    columns[entries, np.arange(entries.size)] = 1
    return columns


class Gaussian:
    """It has zero mean. ``product`` applies ``H`` to the columns of an array, collectively.

    ``unpenalised`` leaves out the penalties, whose size says nothing of an entry's own.
    """

    def __init__(
        self, comm: MPI.Comm, R: csr_array, product: Product, unpenalised: Product
    ) -> None:
        self.comm = comm
        self.size = R.shape[0]
        self._product = product
        # Where R is singular it gets entries on its diagonal, which the low-rank part takes back.
        added = self._for_bare_entries(R.diagonal(), unpenalised)
        self._factor = Dissection(csr_array(R + diags_array(added)))
        added += self._factor.added
        self._check_count(added > 0)
        pins = np.flatnonzero(added)
        taken_back = self._factor.forward(_units(self.size, pins) * np.sqrt(added[pins]))
        basis, projected = self._lanczos(taken_back)
        values, vectors = np.linalg.eigh(projected)
        self._check_positive(values, basis @ vectors[:, :1])
        self._values = values
        self._vectors = basis @ vectors
        self.eigenvalues = self._against_prior(self._vectors.T @ taken_back)

    def _check_count(self, unregularised: Array) -> None:
        if unregularised.sum() > MOST_UNREGULARISED:
            raise Undetermined(1.0 * unregularised, too_many=True)

    def _for_bare_entries(self, diagonal: Array, unpenalised: Product) -> Array:
        """What gives ``R`` the diagonal of ``H`` where it has none."""
        self._check_count(diagonal <= 0)
        bare = np.flatnonzero(diagonal <= 0)
        added = np.zeros(self.size)
        for start in range(0, bare.size, BLOCK):
            part = bare[start : start + BLOCK]
            units = _units(self.size, part)
            own = unpenalised(units)[part].diagonal()
            if self.comm.bcast((own <= 0).any()):
                own = np.where(own > 0, own, self._product(units)[part].diagonal())
            if (own <= 0).any():
                raise Undetermined(_units(self.size, part[own <= 0]).sum(axis=1))
            added[part] = own - diagonal[part]
        return added

    def _check_positive(self, values: Array, lowest: Array) -> None:
        if values.size and self.comm.bcast(not values[0] > max(SINGULAR, EPS * values[-1])):
            direction = self._factor.backward(lowest)[:, 0]
            raise Undetermined(direction * np.sqrt(self._factor.diagonal))

    def _whitened(self, rows: Array) -> Array:
        """``L⁻¹ H L⁻ᵀ`` on each row."""
        parts = (rows[start : start + BLOCK].T for start in range(0, len(rows), BLOCK))
        images = [self._factor.forward(self._product(self._factor.backward(x))).T for x in parts]
        return np.vstack([rows[:0], *images])

    def _lanczos(self, start: Array) -> tuple[Array, Array]:
        """An orthonormal basis that spans ``start``, and the whitened precision in it."""
        if self.size <= FEW:
            projected = self._whitened(basis := np.eye(self.size))
            return basis, (projected + projected.T) / 2
        random = np.random.default_rng(0)
        block = np.vstack([start.T, random.standard_normal((BLOCK, self.size))])
        basis = np.zeros((0, self.size))  # in rows
        projected = np.zeros((0, 0))
        quiet = 0  # successive blocks that have added nothing; a random one does so by chance
        while quiet < 2 and len(basis) < self.size:
            what = f"a posterior of rank {len(basis):,} or more"
            memory.require(self.comm, 3 * basis.nbytes, what, "Use a coarser mesh or fewer data")
            block = block[: self.size - len(basis)]
            for _ in range(2):
                block = block - (block @ basis.T) @ basis
                block = scipy.linalg.qr(block.T, mode="economic", check_finite=False)[0].T
            image = self._whitened(block)
            basis = np.vstack([basis, block])
            before = scipy.linalg.block_diag(projected, np.eye(len(block)))
            projected = before.copy()
            projected[-len(block) :] = image @ basis.T
            projected[:, -len(block) :] = projected[-len(block) :].T.copy()
            try:
                ratios = scipy.linalg.eigvalsh(projected, before)
            except np.linalg.LinAlgError:  # not positive, which the caller finds too
                break
            quiet = quiet + 1 if self.comm.bcast(np.abs(ratios - 1).max() < NEGLIGIBLE) else 0
            # Where the basis is exhausted, rounding starts it anew.
            block = image[-BLOCK:] + EPS * random.standard_normal(image[-BLOCK:].shape)
        return basis.T, projected

    def _against_prior(self, taken_back: Array) -> Array:
        """The eigenvalues of ``H − R`` against ``R`` that count, largest first."""
        values = self._values[::-1]
        count = taken_back.shape[1]
        if count:
            prior = np.eye(values.size) - taken_back @ taken_back.T
            shares = scipy.linalg.eigvalsh(prior, np.diag(self._values))
            values = np.append(np.full(count, np.inf), 1 / shares[count:])
        counts = (np.abs(values - 1) >= NEGLIGIBLE) | (self.size <= FEW)
        counts[:1] = True
        return values[counts] - 1

    def variances(self) -> Array:
        modes = self._factor.backward(self._vectors)
        shares = 1 - 1 / self._values
        return np.maximum(self._factor.inverse_diagonal() - np.square(modes, out=modes) @ shares, 0)

    def _root(self, white: Array) -> Array:
        """``(L⁻¹ H L⁻ᵀ)^(−1/2)`` on each column."""
        shares = 1 - self._values[:, None] ** -0.5
        return white - self._vectors @ (shares * (self._vectors.T @ white))

    def covariance(self, entries: Array) -> Array:
        roots = self._root(self._factor.forward(_units(self.size, entries)))
        return roots.T @ roots

    def sample(self, random: np.random.Generator) -> Array:
        return self._factor.backward(self._root(random.standard_normal((self.size, 1))))[:, 0]
