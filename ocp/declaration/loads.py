"""The Cofunctions in an equation, such as point sources."""

from __future__ import annotations

from typing import NamedTuple

import firedrake as fd
import ufl

from ..errors import ProblemError


class Load(NamedTuple):
    """The term ``weight * cofunction``. The weight is constant in space, and may hold controls."""

    weight: ufl.classes.Expr
    cofunction: fd.Cofunction


def split_loads(pde: ufl.BaseForm) -> tuple[ufl.Form, list[Load]]:
    """The integrals of an equation, and its Cofunction terms."""
    if not isinstance(pde, ufl.FormSum):
        return pde, []
    form = ufl.Form([])
    loads = []
    for weight, term in zip(pde.weights(), pde.components(), strict=True):
        if isinstance(term, fd.Cofunction):
            loads.append(Load(ufl.as_ufl(weight), term))
        elif isinstance(term, ufl.Form):
            form += weight * term
        else:
            raise ProblemError(
                f"pde: a term of the type {type(term).__name__} is not supported; write it as "
                "an integral or, if it is data, assemble it into a Cofunction first"
            )
    return form, loads


def with_loads(form: ufl.Form, loads: list[Load]) -> ufl.BaseForm:
    """``split_loads`` undone. Firedrake assembles only weights that are numbers or terminals."""
    terms = [(load.cofunction, load.weight) for load in loads]
    return ufl.FormSum((form, 1), *terms) if terms else form
