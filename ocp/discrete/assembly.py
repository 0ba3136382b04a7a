"""Assembled pieces, each kept until something that it depends on changes."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import Any, Generic, TypeVar

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from petsc4py import PETSc

from ..declaration.expressions import inputs, is_real
from ..linalg.algebra.matrices import Diagonal, Matrix, Sparse
from ..linalg.algebra.vectors import Array, Ranks
from . import forms
from .allocation import empty_matrix
from .fields import read, size, view

T = TypeVar("T")


def checksum(source: Any) -> int:
    if isinstance(source, fd.Constant):
        return zlib.crc32(source.values().tobytes())
    return zlib.crc32(read(source).data)


class Piece(Generic[T]):
    """A value computed from Functions and Constants. Call it for the current value."""

    def __init__(self, compute: Callable[[], T], sources: set[Any]) -> None:
        self.compute, self.sources = compute, sources
        self.value: list[T] = []

    def __call__(self) -> T:
        if not self.value:
            with PETSc.Log.Event("ocp.assemble"):
                self.value = [self.compute()]
        return self.value[0]


class Assembler:
    """Makes pieces, and forgets their values when their sources change."""

    def __init__(self, ranks: Ranks, unknowns: Sequence[Any]) -> None:
        self.ranks, self.unknowns = ranks, set(unknowns)
        self._pieces: list[Piece[Any]] = []
        self._masses: dict[Any, Piece[Matrix]] = {}
        self._checksums: dict[Any, int] = {}

    def piece(self, compute: Callable[[], T], sources: Iterable[Any]) -> Piece[T]:
        piece = Piece(compute, set(sources))
        self._pieces.append(piece)
        for source in piece.sources - self.unknowns - self._checksums.keys():
            self._checksums[source] = checksum(source)
        return piece

    def derived(self, compute: Callable[[], T], parts: Iterable[Piece[Any]]) -> Piece[T]:
        return self.piece(compute, (source for part in parts for source in part.sources))

    def varies(self, piece: Piece[Any]) -> bool:
        return not piece.sources.isdisjoint(self.unknowns)

    def invalidate(self, changed: Iterable[Any]) -> None:
        changed = set(changed)
        for piece in self._pieces:
            if not piece.sources.isdisjoint(changed):
                piece.value = []

    def forget(self) -> None:
        """Free all values. They come back when they are asked for."""
        for piece in self._pieces:
            piece.value = []

    def poll(self) -> None:
        """Notice data that changed, on any rank, since the last call."""
        sources = sorted(self._checksums, key=lambda s: (isinstance(s, fd.Constant), s.count()))
        latest = {source: checksum(source) for source in sources}
        differs = np.array([latest[source] != self._checksums[source] for source in sources], int)
        self._checksums = latest
        flags = self.ranks.comm.allreduce(differs)
        self.invalidate(source for source, flag in zip(sources, flags, strict=True) if flag)

    def scalar(self, form: ufl.Form) -> Piece[float]:
        assemble = _lazy(form)
        return self.piece(lambda: 0.0 if form.empty() else float(assemble()), inputs(form))

    def vector(self, parts: Sequence[ufl.Form], row: Any) -> Piece[Array]:
        """The entries, one for each unknown of ``row``, of forms from ``gradient_forms``."""
        length = size(row.function_space())
        if is_real(row):
            values = [self.scalar(form) for form in parts]
            return self.derived(lambda: np.array([value() for value in values][:length]), values)
        (form,) = parts
        assemble = _lazy(form)
        return self.piece(
            lambda: np.zeros(length) if form.empty() else view(assemble()), inputs(form)
        )

    def jacobian(self, parts: Sequence[ufl.Form], row: Any, column: Any) -> Piece[Matrix]:
        """The derivative of ``vector(parts, row)`` with respect to ``column``."""
        ranks = self.ranks
        if is_real(column):
            columns = [
                self.vector([forms.derivative(form, column, unit) for form in parts], row)
                for unit in forms.directions(column)
            ]
            return self.derived(
                lambda: Sparse.from_columns(ranks, [c() for c in columns]).simplified(), columns
            )
        form = forms.derivative(parts[0], column)
        if form.empty():
            shape = size(row.function_space()), size(column.function_space())
            return self.piece(lambda: Matrix(ranks, shape), ())
        if forms.is_pointwise(form):
            sums = _lazy(ufl.replace(form, {form.arguments()[1]: ufl.as_ufl(1.0)}))
            return self.piece(lambda: Diagonal(ranks, view(sums())), inputs(form))
        if (factor := forms.mass_factor(form)) is not None:
            mass = self._mass(column.function_space())
            return self.piece(lambda: mass().weighted(float(factor)).simplified(), inputs(form))
        if not column.ufl_shape and inputs(form).isdisjoint(self.unknowns):
            return self.piece(lambda: _lean_matrix(ranks, form).simplified(), inputs(form))
        assemble = _lazy_matrix(ranks, form)  # its pattern must last, for symbolic factorisations
        return self.piece(lambda: Sparse(ranks, assemble()).simplified(), inputs(form))

    def _mass(self, space: Any) -> Piece[Matrix]:
        """A tracking problem holds this matrix three times over."""
        if space not in self._masses:
            form = fd.TrialFunction(space) * fd.TestFunction(space) * ufl.dx
            self._masses[space] = self.piece(partial(_lean_matrix, self.ranks, form), ())
        return self._masses[space]

    def linear_map(self, expression: Any, source: Any, target: Any) -> Piece[Matrix]:
        """The derivative by ``source`` of ``expression``, interpolated in ``target``."""
        ranks = self.ranks

        def slope(direction: Any) -> Any:
            return ufl.algorithms.expand_derivatives(ufl.derivative(expression, source, direction))

        if is_real(source):
            slopes = [slope(unit) for unit in forms.directions(source)]
            return self.piece(
                lambda: Sparse.from_columns(
                    ranks, [read(fd.Function(target).interpolate(s)) for s in slopes]
                ),
                (item for s in slopes for item in inputs(s)),
            )
        linear = slope(fd.TrialFunction(source.function_space()))

        def compute() -> Matrix:
            mat = fd.assemble(fd.interpolate(linear, target), mat_type="aij").petscmat
            return Sparse(ranks, mat).pruned().simplified()

        return self.piece(compute, inputs(linear))


def _lazy(form: ufl.Form) -> Callable[[], Any]:
    """A function that assembles a functional or a linear form, compiled at its first call."""
    assembler = cache(lambda: get_assembler(form))
    return lambda: assembler().assemble()


def _lazy_matrix(ranks: Ranks, form: ufl.Form) -> Callable[[], PETSc.Mat]:
    """The same for a bilinear form, whose matrix each call overwrites."""
    kept: dict[str, Any] = {}

    def assemble() -> PETSc.Mat:
        if kept:
            kept["matrix"].petscmat.zeroEntries()
            return kept["assembler"].assemble(tensor=kept["matrix"]).petscmat
        assembler = get_assembler(form, mat_type="aij", needs_zeroing=False)
        matrix = assembler.assemble(tensor=empty_matrix(ranks, form, lean=False))
        kept.update(assembler=assembler, matrix=matrix)
        return matrix.petscmat

    return assemble


def _lean_matrix(ranks: Ranks, form: ufl.Form) -> Sparse:
    """A new matrix that stores no zeros, of which right angles give many."""
    assembler = get_assembler(form, mat_type="aij", needs_zeroing=False)
    roomy = assembler.assemble(tensor=empty_matrix(ranks, form, lean=True)).petscmat
    tight = roomy.copy()
    roomy.destroy()
    return Sparse(ranks, tight)
