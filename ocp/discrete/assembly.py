"""Assembled pieces, each kept until something that it depends on changes."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any, Generic, TypeAlias, TypeVar

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from .. import upstream
from ..declaration.expressions import has_real_field, inputs, is_real, number
from ..linalg.algebra.matrices import Diagonal, Matrix, Sparse, Symmetric, stack
from ..linalg.algebra.vectors import Array, Ranks
from ..upstream import Space
from . import forms
from .allocation import empty_matrix
from .fields import read, size, view

T = TypeVar("T")
Source: TypeAlias = fd.Function | fd.Cofunction | fd.Constant


def checksum(source: Source) -> int:
    if isinstance(source, fd.Constant):
        return zlib.crc32(source.values().tobytes())
    return zlib.crc32(read(source).data)


class Piece(Generic[T]):
    """A value computed from Functions and Constants. Call it for the current value."""

    def __init__(self, compute: Callable[[], T], sources: set[Source]) -> None:
        self.compute = compute
        self.sources = sources
        self.value: list[T] = []

    def __call__(self) -> T:
        if not self.value:
            with PETSc.Log.Event("ocp.assemble"):
                self.value = [self.compute()]
        return self.value[0]


class Assembler:
    """Makes pieces, and forgets their values when their sources change."""

    def __init__(self, ranks: Ranks, unknowns: Iterable[Source]) -> None:
        self.ranks = ranks
        self.unknowns = set(unknowns)
        self._definitions: dict[Source, Piece[object]] = {}
        self._pieces: list[Piece[Any]] = []
        self._masses: dict[Space, Piece[Matrix]] = {}
        self._checksums: dict[Source, int] = {}

    def piece(self, compute: Callable[[], T], sources: Iterable[Source]) -> Piece[T]:
        given = {getattr(source, "field_of", source) for source in sources}
        updates = [update for defined, update in self._definitions.items() if defined in given]

        def updated() -> T:
            for update in updates:
                update()
            return compute()

        roots = (given - self._definitions.keys()).union(*(update.sources for update in updates))
        piece = Piece(updated if updates else compute, roots)
        self._pieces.append(piece)
        for source in piece.sources - self.unknowns - self._checksums.keys():
            self._checksums[source] = checksum(source)
        return piece

    def define(
        self, target: Source, update: Callable[[], object], sources: Iterable[Source]
    ) -> None:
        """``update`` sets ``target`` from ``sources``, whenever a later piece needs it."""
        self._definitions[target] = self.piece(update, sources)

    def derived(self, compute: Callable[[], T], parts: Iterable[Piece[Any]]) -> Piece[T]:
        return self.piece(compute, (source for part in parts for source in part.sources))

    def varies(self, piece: Piece[Any]) -> bool:
        return not piece.sources.isdisjoint(self.unknowns)

    def invalidate(self, changed: Iterable[Source]) -> None:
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

    def vector(self, parts: Sequence[ufl.Form], row: fd.Function) -> Piece[Array]:
        """The entries, one for each unknown of ``row``, of forms from ``gradient_forms``."""
        length = size(row.function_space())
        if has_real_field(row.function_space()):
            fields = [self.vector(*own) for own in forms.by_field(parts, row)]
            return self.derived(lambda: np.concatenate([field() for field in fields]), fields)
        if is_real(row):
            values = [self.scalar(form) for form in parts]
            return self.derived(lambda: np.array([value() for value in values][:length]), values)
        (form,) = parts
        assemble = _lazy_vector(form)
        return self.piece(lambda: np.zeros(length) if form.empty() else assemble(), inputs(form))

    def jacobian(
        self, parts: Sequence[ufl.Form], row: fd.Function, column: fd.Function
    ) -> Piece[Matrix]:
        """The derivative of ``vector(parts, row)`` with respect to ``column``."""
        ranks = self.ranks
        if has_real_field(row.function_space()):
            return self.stacked(
                [[self.jacobian(*own, column)] for own in forms.by_field(parts, row)]
            )
        if has_real_field(column.function_space()):
            parts = [forms.with_fields(form, column) for form in parts]
            return self.stacked([[self.jacobian(parts, row, f) for f in forms.fields_of(column)]])
        if is_real(row) and not is_real(column):
            rows = [self.vector(forms.gradient_forms(form, column), column) for form in parts]
            return self.derived(
                lambda: Sparse.from_columns(ranks, [r() for r in rows]).simplified().transposed(),
                rows,
            )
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
            mass = self._mass(form.arguments()[0].function_space())
            return self.piece(lambda: mass().weighted(number(factor)).simplified(), inputs(form))
        if not column.ufl_shape and inputs(form).isdisjoint(self.unknowns):
            tight = _lazy_tight_matrix(ranks, form)
            return self.piece(lambda: tight().simplified(), inputs(form))
        if inputs(form).isdisjoint(self.unknowns):
            return self.piece(lambda: _block_matrix(ranks, form).simplified(), inputs(form))
        assemble = _lazy_matrix(ranks, form)  # its pattern must last, for symbolic factorisations
        return self.piece(lambda: Sparse(ranks, assemble().copy()).simplified(), inputs(form))

    def stacked(self, blocks: Sequence[Sequence[Piece[Matrix]]]) -> Piece[Matrix]:
        return self.derived(
            lambda: stack([[block() for block in row] for row in blocks]),
            (block for row in blocks for block in row),
        )

    def _mass(self, space: Space) -> Piece[Matrix]:
        """A tracking problem holds this matrix three times over."""
        if space not in self._masses:
            measure = ufl.dx(degree=2 * space.ufl_element().degree(), scheme="default")
            form = fd.TrialFunction(space) * fd.TestFunction(space) * measure
            tight = _lazy_tight_matrix(self.ranks, form)
            self._masses[space] = self.piece(lambda: Symmetric(self.ranks, tight().mat), ())
        return self._masses[space]


def _lazy(form: ufl.Form) -> Callable[[], Any]:
    """A function that assembles a functional or a linear form, compiled at its first call."""
    assembler = cache(lambda: upstream.assembler(form))
    return lambda: assembler()()


def _lazy_vector(form: ufl.Form) -> Callable[[], Array]:
    """The entries of a linear form. On a small mesh, a new Cofunction would cost as much again."""
    assembler = cache(lambda: upstream.assembler(form))
    tensor = cache(lambda: fd.Cofunction(form.arguments()[0].function_space().dual()))
    return lambda: read(assembler()(tensor=tensor()))


def _lazy_matrix(ranks: Ranks, form: ufl.Form) -> Callable[[], PETSc.Mat]:
    """The same for a bilinear form, whose matrix each call overwrites."""
    kept: dict[str, Any] = {}

    def assemble() -> PETSc.Mat:
        if kept:
            kept["matrix"].petscmat.zeroEntries()
            return kept["assembler"](tensor=kept["matrix"]).petscmat
        assembler = upstream.assembler(form, mat_type="aij", needs_zeroing=False)
        matrix = assembler(tensor=empty_matrix(ranks, form, False))
        kept.update(assembler=assembler, matrix=matrix)
        return matrix.petscmat

    return assemble


def _lazy_tight_matrix(ranks: Ranks, form: ufl.Form) -> Callable[[], Sparse]:
    """Each call gives a new matrix that stores no zeros, of which right angles give many."""
    assembler = cache(lambda: upstream.assembler(form, mat_type="aij", needs_zeroing=False))

    def assemble() -> Sparse:
        roomy = assembler()(tensor=empty_matrix(ranks, form, True)).petscmat
        tight = roomy.copy()
        roomy.destroy()
        return Sparse(ranks, tight)

    return assemble


def _block_matrix(ranks: Ranks, form: ufl.Form) -> Sparse:
    """A new matrix for fields with components, without the zeros between those that it parts."""
    test, trial = (argument.function_space() for argument in form.arguments())
    roomy = Sparse(ranks, _lazy_matrix(ranks, form)())
    nonzeros = sum(map(np.count_nonzero, roomy.stored()))
    if len(test) > 1 or len(trial) > 1 or ranks.sum(2 * nonzeros - roomy.count) <= 0:
        roomy.prune(0.0)
    if test == trial:  # rows that are held get their entry on the diagonal
        tight = (roomy + Diagonal(ranks, np.zeros(roomy.shape[0]))).petsc()
    else:
        tight = roomy.mat.copy()
    roomy.mat.destroy()
    return Sparse(ranks, tight)
