"""Forms with Firedrake's choice of quadrature written in.

Left to itself, a derivative gets a rule of its own, and is then the derivative of another form.
Firedrake chooses one rule for all integrals that share a field of the test function, a tag and
metadata; an integral with no tag joins those of every tag. The choice depends on the metadata, on
the global parameters, on quadrature and macro elements, and else on the sum's degree.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.checks import is_cellwise_constant
from ufl.classes import BesselFunction, Conditional, Division, IntValue, MathFunction, Power

from .. import upstream
from .expressions import KINKS, nodes


class Rule(NamedTuple):
    degree: int | tuple[int, ...]
    scheme: Any  # a name, or FInAT's rule


class Choice(NamedTuple):
    rule: Rule
    exact: bool  # for a polynomial integrand


Key = tuple[int, str, str]  # the number of the mesh in its form, the integral type, the metadata
Term = tuple[int, Any, Rule]  # a sign, a tag and a rule
_CHOICES: dict[tuple[str, str], dict[Key, dict[Any, Choice]]] = {}


def compiler_parameters() -> str:
    """The global parameters that bear on every assembly."""
    return repr(sorted(fd.parameters["form_compiler"].items()))


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """A functional or linear form of the same value, in which each integral names its rule."""
    kernels: dict[object, list[ufl.Integral]] = {}  # integrals that meet other meshes stand apart
    for integral in form.integrals():
        others = frozenset(integral.extra_domain_integral_type_map().items())
        kernels.setdefault((integral.ufl_domain(), others), []).append(integral)
    parts = [form] if len(kernels) == 1 else map(ufl.Form, kernels.values())
    return ufl.Form([integral for part in parts for integral in _with_rules(part)])


def _with_rules(form: ufl.Form) -> list[ufl.Integral]:
    blocks = {field: (block, _choices(block)) for field, block in upstream.blocks_of(form)}
    fixed: list[ufl.Integral] = []
    for integral in form.integrals():
        chosen = {field: _chosen(integral, *block) for field, block in blocks.items()}
        fixed += _fixed(integral, {field: own for field, own in chosen.items() if own})
    return fixed


def _key(form: ufl.Form, mesh: fd.MeshGeometry, kind: str, metadata: dict[str, Any]) -> Key:
    return form.ufl_domains().index(mesh), kind, repr(sorted(metadata.items()))


def _choices(block: ufl.Form) -> dict[Key, dict[Any, Choice]]:
    """The form compiler's choice for each tag. Finding it takes long, so it is kept."""
    if (name := (block.signature(), compiler_parameters())) not in _CHOICES:
        found: dict[Key, dict[Any, Choice]] = {}
        for q in upstream.quadratures(block):
            choice = Choice(Rule(q.degree, q.scheme), q.estimated and q.scheme == "default")
            key = _key(block, q.mesh, q.integral_type, q.metadata)
            found.setdefault(key, {}).update(dict.fromkeys(q.tags, choice))
        _CHOICES[name] = found
    return _CHOICES[name]


def _chosen(
    integral: ufl.Integral, block: ufl.Form, choices: dict[Key, dict[Any, Choice]]
) -> dict[Any, Choice]:
    """The choices for the tags that the integral covers; none if it is not in the block."""
    key = _key(block, integral.ufl_domain(), integral.integral_type(), integral.metadata())
    own = choices.get(key, {})
    tags = integral.subdomain_id()
    if tags == "everywhere":
        return own if "otherwise" in own else {}
    return {tag: own[tag] for tag in (tags if isinstance(tags, tuple) else [tags]) if tag in own}


def _fixed(integral: ufl.Integral, fields: dict[int, dict[Any, Choice]]) -> Iterator[ufl.Integral]:
    """One integral if one rule does for all its fields and tags, and else one for each."""
    choices = [choice for own in fields.values() for choice in own.values()]
    rules = {choice.rule for choice in choices}
    integrand = integral.integrand()
    if len(rules) > 1 and all(choice.exact for choice in choices) and _is_polynomial(integral):
        rules = {max(min(choice.rule for choice in own.values()) for own in fields.values())}
    if len(rules) == 1:
        yield _with_rule(integral, integrand, (1, integral.subdomain_id(), *rules))
        return
    for field, own in fields.items():
        part = _in_field(integrand, field)
        if not isinstance(expand_derivatives(part), ufl.classes.Zero):
            yield from (_with_rule(integral, part, term) for term in _terms(own))


def _terms(choices: dict[Any, Choice]) -> Iterator[Term]:
    """UFL has no measure for untagged cells, so a tag with another rule is taken out again."""
    rest = choices["otherwise"].rule if "otherwise" in choices else None
    if rest:
        yield 1, "everywhere", rest
    for tag, (rule, _) in choices.items():
        if rule != rest:
            yield 1, tag, rule
            if rest:
                yield -1, tag, rest


def _with_rule(integral: ufl.Integral, integrand: ufl.classes.Expr, term: Term) -> ufl.Integral:
    sign, tag, rule = term
    named = {"quadrature_degree": rule.degree, "quadrature_rule": rule.scheme}
    return integral.reconstruct(
        sign * integrand, subdomain_id=tag, metadata=integral.metadata() | named
    )


def _in_field(integrand: ufl.classes.Expr, field: int) -> ufl.classes.Expr:
    """The integrand with the test function's other fields at zero."""
    for test in ufl.algorithms.extract_arguments(integrand):
        if len(space := test.function_space()) > 1:
            owners = np.repeat(np.arange(len(space)), [part.value_size for part in space])
            masked = [test[i] if owner == field else 0 for i, owner in enumerate(owners)]
            return ufl.replace(integrand, {test: ufl.as_vector(masked)})
    return integrand


def _is_polynomial(integral: ufl.Integral) -> bool:
    """Whether the integrand is a polynomial on the reference cell."""

    def varying_operands(node: ufl.classes.Expr) -> tuple[ufl.classes.Expr, ...]:
        """Those in which the node is no polynomial."""
        if isinstance(node, Division):
            return node.ufl_operands[1:]
        if isinstance(node, Power):
            power = node.ufl_operands[1]
            return () if isinstance(power, IntValue) and int(power) >= 0 else node.ufl_operands
        others = MathFunction, BesselFunction, Conditional, ufl.classes.Atan2, ufl.classes.Inverse
        return node.ufl_operands if isinstance(node, (*others, *KINKS)) else ()

    return integral.ufl_domain().is_piecewise_linear_simplex_domain() and all(
        is_cellwise_constant(operand)
        for node in nodes(integral.integrand())
        for operand in varying_operands(node)
    )
