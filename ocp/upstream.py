"""All use of parts of Firedrake, UFL, TSFC, FInAT and PyOP2 that may change without notice.

Each function here has a test in tests/test_upstream.py. To try a new Firedrake, run those first.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from ctypes import CDLL
from functools import partial
from importlib.metadata import version
from typing import Any, NamedTuple

import FIAT
import finat
import firedrake as fd
import numpy as np
import ufl
from finat.cube import FlattenedDimensions
from finat.element_factory import as_fiat_cell, create_element
from finat.physically_mapped import PhysicallyMappedElement
from finat.quadrature import AbstractQuadratureRule
from finat.ufl import BrokenElement, FiniteElementBase
from firedrake.assemble import get_assembler
from firedrake.formmanipulation import split_form
from firedrake.functionspaceimpl import WithGeometry as Space
from firedrake.mg.utils import get_level
from mpi4py import MPI
from numpy.typing import DTypeLike, NDArray
from petsc4py import PETSc
from pyop2 import compilation, op2
from tsfc.driver import preprocess_parameters
from tsfc.kernel_interface.common import set_quad_rule
from tsfc.ufl_utils import compute_form_data
from ufl.measure import MeasureSum

from .errors import ProblemError

TESTED = "2026.10"  # the release of Firedrake, whatever its patch number


def warn_if_untested(found: str) -> None:
    if found.split(".")[:2] != TESTED.split("."):
        warnings.warn(
            f"ocp is tested with Firedrake {TESTED}, but this is {found}. It uses private parts "
            "of Firedrake, which may have changed: run tests/test_upstream.py, or install "
            f"firedrake=={TESTED}.*",
            RuntimeWarning,
            stacklevel=2,
        )


def require_real_double(scalar: DTypeLike | None = None) -> None:
    """Refuse a PETSc whose numbers, by default those of this one, are not float64."""
    found = np.dtype(scalar or PETSc.ScalarType)
    if found != np.float64:
        kind = "complex" if found.kind == "c" else "single-precision"
        kind = "quadruple-precision" if found.kind == "f" and found.itemsize > 8 else kind
        raise ProblemError(
            f"this Firedrake has a {kind} PETSc ({found}), and ocp needs real numbers in double "
            "precision; use a PETSc built --with-scalar-type=real --with-precision=double"
        )


warn_if_untested(version("firedrake"))


# Meshes


def mesh_cache(mesh: fd.MeshGeometry, name: str) -> dict[Any, Any]:
    """A dictionary that lives as long as the mesh's topology."""
    return mesh.topology._shared_data_cache[f"ocp_{name}"]


def hierarchy_of(mesh: fd.MeshGeometry) -> tuple[fd.HierarchyBase | None, Any]:
    """The hierarchy that holds ``mesh`` and its level there, a fraction; or two Nones."""
    return get_level(mesh)


def unrefined(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """The mesh one refinement below, which a hierarchy with several for each level hides."""
    hierarchy, level = get_level(mesh)
    return hierarchy._meshes[int(level * hierarchy.refinements_per_level) - 1]


def made_as_sphere(mesh: fd.MeshGeometry) -> bool:
    """Whether Firedrake made a sphere or circle, onto which it projects the points that it adds."""
    return hasattr(mesh, "_radius")


def parent_of_points(mesh: fd.MeshGeometry) -> fd.MeshGeometry | None:
    """The mesh in which a ``VertexOnlyMesh`` lies; None for any other mesh."""
    points = isinstance(mesh.topology, fd.mesh.VertexOnlyMeshTopology)
    return mesh._parent_mesh if points else None


@contextmanager
def renamed(mesh: fd.MeshGeometry, suffix: str, topology: bool) -> Iterator[None]:
    """A ``CheckpointFile`` takes two meshes or topologies with one name for the same."""
    meshes = [mesh, mesh._base_mesh] if mesh.extruded else [mesh]
    named = [*meshes, *(own.topology for own in meshes if topology)]
    plex = mesh.topology_dm
    before = [own.name for own in named]
    plex_name = plex.getName()
    try:
        for own in named:
            own.name += suffix
        plex.setName(plex_name + suffix * topology)
        yield
    finally:
        for own, name in zip(named, before, strict=True):
            own.name = name
        plex.setName(plex_name)


def tags_present(mesh: fd.MeshGeometry, kind: str) -> list[int]:
    """The tags of the mesh's cells or facets, as ``kind`` says, on any rank."""
    label = "Cell Sets" if kind == "cell" else "Face Sets"
    found = mesh.topology_dm.getLabelIdIS(label).indices.tolist()
    return sorted(set(mesh.comm.allreduce(found)))


def facet_kinds(mesh: fd.MeshGeometry, tag: int) -> list[str]:
    """The integral types of the facets with this tag. Asking for an empty set would warn."""
    plex = mesh.topology_dm
    kinds = []
    for kind in ("exterior_facet", "interior_facet"):
        strata = ("Face Sets", tag), (f"{kind}s", 1)
        tagged, own = (
            plex.getStratumIS(*s).indices if plex.getStratumSize(*s) else [] for s in strata
        )
        facets = np.arange(*plex.getHeightStratum(1))
        if mesh.comm.allreduce(np.intersect1d(np.intersect1d(tagged, own), facets).size):
            kinds.append(kind)
    return kinds


def region_size(mesh: fd.MeshGeometry, integral_type: str, tag: int) -> int:
    """The number of cells or facets over which Firedrake sums for this measure."""
    return int(mesh.comm.allreduce(mesh.measure_set(integral_type, tag).size))


# Elements and Functions


def is_discontinuous(space: Space) -> bool:
    """Whether all nodes of an unmixed space belong to cells."""
    return bool(space.finat_element.is_dg())


def has_mapped_basis(element: FiniteElementBase) -> bool:
    """Whether the basis depends on each cell's geometry beyond a Piola map, as Argyris's does."""

    def mapped(built: finat.finiteelementbase.FiniteElementBase) -> bool:
        parts = [getattr(built, name, None) for name in ("base_element", "element")]
        parts = [*filter(None, parts), *getattr(built, "elements", ())]
        return isinstance(built, PhysicallyMappedElement) or any(map(mapped, parts))

    return mapped(create_element(element))


def nodes_per_cell(space: Space) -> int:
    return int(space.finat_element.space_dimension())


def reference_cell(mesh: fd.MeshGeometry) -> FIAT.reference_element.Cell:
    return as_fiat_cell(mesh.ufl_cell())


def _reference_factors(element: FiniteElementBase) -> list[FIAT.FiniteElement]:
    """FIAT has no elements on hexahedra, so those of boxes are products of intervals'."""

    def split(built: finat.finiteelementbase.FiniteElementBase) -> list[FIAT.FiniteElement]:
        if isinstance(built, FlattenedDimensions):
            return split(built.product)
        if isinstance(built, finat.TensorProductElement):
            return [fiat for factor in built.factors for fiat in split(factor)]
        return [built.fiat_equivalent]

    return split(create_element(element))


def tabulated(element: FiniteElementBase, points: NDArray[Any]) -> NDArray[Any]:
    """One row of a scalar element's basis function values for each reference point."""
    values = np.ones((len(points), 1))
    start = 0
    for factor in _reference_factors(element):
        end = start + factor.get_reference_element().get_spatial_dimension()
        (own,) = factor.tabulate(0, points[:, start:end]).values()
        values = (values[:, :, None] * own.T[:, None]).reshape(len(points), -1)
        start = end
    return values


def node_points(element: FiniteElementBase) -> NDArray[np.float64]:
    """Where the nodes of a Lagrange element lie on the reference cell, of whatever shape."""
    return np.asarray(create_element(element).dual_basis[1].points)


def unbroken(element: BrokenElement) -> FiniteElementBase:
    return element._element


def storage_of(function: fd.Function | fd.Cofunction) -> set[int]:
    """Numbers that two Functions have in common exactly if they share values in memory."""
    return {id(dat._parent if isinstance(dat, op2.DatView) else dat) for dat in function.dat}


def summed_over_ranks(space: Space, counts: NDArray[Any]) -> NDArray[Any]:
    """For each owned node, the sum of the ranks' ``counts``, which cover their halos too."""
    shared = op2.Dat(space.node_set, counts, PETSc.IntType)
    shared.local_to_global_begin(op2.INC)
    shared.local_to_global_end(op2.INC)
    return np.array(shared.data_ro)


# Boundary conditions and null spaces


def boundary_path(bc: fd.DirichletBC) -> tuple[int, ...]:
    """The indices ``i, j`` of a condition on ``V.sub(i).sub(j)``."""
    return bc._indices


def boundary_value(bc: fd.DirichletBC) -> ufl.classes.Expr:
    """The value that ``bc`` now applies, however it was given or has since been changed."""
    update = getattr(bc, "_function_arg_update", None)
    if update is None:
        return bc._function_arg
    return update.__self__.source if is_projected(bc) else update.func.__self__.operand


def is_projected(bc: fd.DirichletBC) -> bool:
    """Whether Firedrake projects the value, because it cannot interpolate it."""
    return not isinstance(getattr(bc, "_function_arg_update", None), partial | None)


def basis_vectors(basis: fd.VectorSpaceBasis) -> tuple[Sequence[fd.Function], bool]:
    """The vectors of a basis, and whether it holds the constants too."""
    return basis._vecs, bool(basis._constant)


# Forms


def measures_in(measure: ufl.Measure | MeasureSum) -> list[ufl.Measure]:
    """The terms of a sum of measures."""
    if isinstance(measure, MeasureSum):
        return [term for part in measure._measures for term in measures_in(part)]
    return [measure]


def blocks_of(form: ufl.Form) -> Iterator[tuple[int, ufl.Form]]:
    """The forms that Firedrake compiles for a functional or a linear form: one for each field."""
    for indices, block in split_form(form):
        if isinstance(block, ufl.Form):
            yield (indices[0] if indices else 0), block


class Quadrature(NamedTuple):
    """The rule that the form compiler gives to the integrals with this measure."""

    mesh: fd.MeshGeometry
    integral_type: str
    tags: tuple[int | str, ...]  # "otherwise" stands for what no tag of the form covers
    metadata: dict[str, Any]  # as the user gave it
    degree: int | tuple[int, ...]
    scheme: str | AbstractQuadratureRule  # the rule itself where no name describes it
    estimated: bool  # whether the degree is the integrand's own


def quadratures(form: ufl.Form) -> Iterator[Quadrature]:
    """The rules for one of ``blocks_of``, under the present global parameters."""
    defaults = preprocess_parameters(dict(fd.parameters["form_compiler"]))
    data = compute_form_data(form)
    for kernel in data.integral_data:
        used = zip(data.reduced_coefficients, kernel.enabled_coefficients, strict=True)
        functions = [*form.arguments(), kernel.domain.coordinates, *(f for f, on in used if on)]
        elements = [
            part.ufl_element()
            for function in functions
            for part in function.function_space()
            if part.ufl_element().family() != "Real"
        ]
        at_points = [e for e in elements if "Quadrature" in e.family()]
        composite = any(create_element(e).complex.is_macrocell() for e in elements)
        for integral in kernel.integrals:
            metadata = dict(integral.metadata())
            given = defaults | integral.metadata()
            estimate = metadata.pop("estimated_polynomial_degree")
            degree = given.get("quadrature_degree")
            scheme = given.get("quadrature_rule", "default")
            if degree is None and at_points:
                degree = at_points[0].degree()
                scheme = at_points[0].quadrature_scheme()
            elif degree is None:
                most = given.get("max_quadrature_degree")
                degree = most if most is not None and np.max(estimate) > most else estimate
            set_quad_rule(given, kernel.domain.ufl_cell(), kernel.integral_type, functions)
            yield Quadrature(
                kernel.domain,
                kernel.integral_type,
                kernel.subdomain_id,
                metadata,
                degree,
                _signed(given["quadrature_rule"]) if composite else scheme or "default",
                degree == estimate,
            )


def _signed(rule: AbstractQuadratureRule) -> AbstractQuadratureRule:
    """UFL warns about metadata that has no signature, and FInAT's rules have none."""
    rule.ufl_signature = repr(rule)
    return rule


def assembler(form: ufl.Form, **options: Any) -> Callable[..., Any]:
    """``assemble`` for one form, without the symbolic work that it repeats at each call."""
    own = get_assembler(form, **_with_global_parameters(options))
    own._check_tensor = lambda tensor: None  # it builds a dual space, as slow as a small assembly
    return own.assemble


def assemble(form: ufl.Form, **options: Any) -> Any:
    """Firedrake's ``assemble``, sure to obey the global form compiler parameters."""
    return fd.assemble(form, **_with_global_parameters(options))


def _with_global_parameters(options: dict[str, Any]) -> dict[str, Any]:
    """Firedrake's kernel caches, also that on disk, tell only explicit parameters apart."""
    name = "form_compiler_parameters"
    return options | {name: {**fd.parameters["form_compiler"], **options.get(name, {})}}


def keep_submesh_maps(mesh: fd.MeshGeometry) -> None:
    """Have a Submesh and its ancestors compute each map between them only once.

    That is collective, but Firedrake asks for it on just the ranks that miss a cache of kernels.
    """
    family = mesh.topology.submesh_ancestors
    for topology in family if len(family) > 1 else ():
        if "trans_mesh_entity_map" not in vars(topology):
            topology.trans_mesh_entity_map = _once(topology.trans_mesh_entity_map)


def _once(compute: Callable[..., Any]) -> Callable[..., Any]:
    known: dict[tuple[Any, str], Any] = {}

    def entity_map(base: Any, *where: Any) -> Any:
        if (key := (base, repr(where))) not in known:
            known[key] = compute(base, *where)
        return known[key]

    return entity_map


def adopted(form: ufl.Form, mat: PETSc.Mat) -> fd.matrix.Matrix:
    """``mat`` as a matrix into which Firedrake assembles ``form``."""
    # PyOP2 cannot adopt a PETSc matrix, but its loops ask one of its own only for the handle.
    node = op2.Set(1, comm=MPI.COMM_SELF) ** 1
    holder = op2.Mat(op2.Sparsity((node, node), []))
    holder.handle = mat
    return fd.matrix.Matrix(form, holder)


def used_options(solver: fd.NonlinearVariationalSolver) -> set[str]:
    """The solver's options, without their prefix, that PETSc has read so far."""
    return set(solver._used_options)


def compiled(source: str, flags: Sequence[str], libraries: Sequence[str], comm: MPI.Comm) -> CDLL:
    """C source, compiled and cached as Firedrake's own kernels are. The call is collective."""
    return compilation.load(source, "c", tuple(flags), tuple(libraries), comm=comm)
