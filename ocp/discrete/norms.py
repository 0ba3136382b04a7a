"""The H¹ part of the controls' own norm, in which an indefinite Hessian is shifted."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from .. import upstream
from ..declaration.expressions import depends, integrals_of, is_real, mesh_of, nodes
from ..declaration.measures import Region, measures_on
from ..linalg.algebra.matrices import Matrix, Sparse, stack
from ..linalg.algebra.vectors import Ranks
from .fields import size, standalone
from .masses import OWN_RULE
from .model import Model


def _is_differentiated(control: fd.Function, forms: Sequence[ufl.Form]) -> bool:
    integrands = [i.integrand() for form in forms for i in form.integrals()]
    return any(
        isinstance(node, ufl.classes.CompoundDerivative) and depends(node, [control])
        for integrand in integrands
        for node in nodes(integrand)
    )


def _seminorm(control: fd.Function, regions: Sequence[Region]) -> Matrix:
    """``ℓ² ∫ |∇u|²``, with ℓ the size of the region, so that the norm has the units of L²."""
    mesh = mesh_of(control)
    space = standalone(control.function_space())
    trial, test = ufl.grad(fd.TrialFunction(space)), ufl.grad(fd.TestFunction(space))
    dimension = mesh.topological_dimension
    if regions[0][0] != "cell":
        normal = fd.FacetNormal(mesh)
        trial = trial - ufl.outer(ufl.dot(trial, normal), normal)
        dimension -= 1
    measures = measures_on(mesh, regions)
    volume = upstream.assemble(sum(1 * measure for measure in measures))
    form = sum(ufl.inner(trial, test) * measure for measure in measures)
    stiffness = upstream.assemble(form, mat_type="aij", form_compiler_parameters=OWN_RULE)
    length = volume ** (1 / max(dimension, 1))
    return Sparse(Ranks(mesh.comm), stiffness.petscmat).scaled(length**2)


def control_seminorm(model: Model) -> Matrix:
    """A block for each continuous control whose derivatives the forms hold, and else zeros.

    A design between two bounds forms interfaces, which this norm would freeze. So for such a
    control only derivatives in the equation count.
    """
    problem, ranks, box = model.problem, model.ranks, model.box
    sizes = [size(control.function_space()) for control in problem.controls]
    blocks = [[Matrix(ranks, (rows, columns)) for columns in sizes] for rows in sizes]
    for number, (control, regions) in enumerate(zip(problem.controls, box.regions, strict=True)):
        continuous = all(part.ufl_element() in ufl.H1 for part in control.function_space())
        on_interior_facets = any(kind.startswith("interior") for kind, _ in regions)
        if is_real(control) or not continuous or on_interior_facets:
            continue
        forms = [problem.equation]
        if ranks.any((box.used & np.isinf(box.upper - box.lower))[box.spans[number]]):
            forms += [ufl.Form(integrals_of(problem.objective))]
        if _is_differentiated(control, forms):
            blocks[number][number] = _seminorm(control, regions)
    return model.over_steps(stack(blocks))
