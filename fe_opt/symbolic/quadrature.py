"""Fixing each integral's quadrature rule before it is differentiated.

UFL would estimate another degree for a derivative, which is then not the derivative of the
discrete problem.
"""

import math
from collections import defaultdict
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor

from fe_opt.symbolic.structure import arguments, cell_of, degrees, find, is_affine
from fe_opt.symbolic.time_markers import IMPLICIT
from fe_opt.upstream import Element

_ON_MACRO_CELLS = "fe_opt_on_macro_cells"
_LOWEST = 2  # One-point rules need kernels of their own.
_FIELDS = (classes.FormArgument, classes.GeometricQuantity)


def fix_quadrature(form: ufl.Form) -> ufl.Form:
    """Give every integral of an expanded form the rule that FFCx would pick, within a cap."""
    estimates: dict[Any, int] = defaultdict(int)
    for integral in form.integrals():
        if not _has_degree(integral):
            region = _region(integral)
            estimates[region] = max(estimates[region], _capped_estimate(integral))
    return ufl.Form([_with_rule(each, estimates[_region(each)]) for each in form.integrals()])


def lowest_exact_rules(form: ufl.Form) -> ufl.Form:
    """The same numbers from fewer points, where an integrand is a polynomial below its degree.

    A derivative is often of lower degree than the form whose rule it has kept.
    """
    return ufl.Form([_lowest_exact_rule(integral) for integral in form.integrals()])


def _lowest_exact_rule(integral: ufl.Integral) -> ufl.Integral:
    metadata = {k: v for k, v in integral.metadata().items() if k != IMPLICIT}
    is_default = metadata.get("quadrature_rule", "default") == "default"
    if is_default and metadata["quadrature_degree"] > _LOWEST and _may_move_points(integral):
        # UFL's estimate is a bound only if it knows the exponents to be whole.
        powers = find(integral.integrand(), classes.Power)
        exponents = [
            e for _, e in (p.ufl_operands for p in powers) if type(e) is classes.FloatValue
        ]
        whole = {e: int(e) for e in exponents if float(e).is_integer()}
        exact = _estimate(ufl.replace(integral, whole) if whole else integral)
        metadata["quadrature_degree"] = min(metadata["quadrature_degree"], max(exact, _LOWEST))
    return integral.reconstruct(metadata=metadata)


def _may_move_points(integral: ufl.Integral) -> bool:
    """Whether all exact rules give the same number, round-off included.

    Far from the origin, a difference such as x − c, or the Jacobian of a cell that is not affine,
    has an error that varies from point to point. It cancels between a matrix and its load only if
    they share their points.
    """
    sums = find(integral.integrand(), classes.Sum)
    return (
        is_affine(integral.ufl_domain())
        and not any(map(is_macro, extract_elements(integral)))
        and _is_polynomial(integral)
        and not any(find(each, _FIELDS) for each in sums if not arguments(each))
    )


def _is_polynomial(integral: ufl.Integral) -> bool:
    """Whether it is one in its functions and geometric quantities."""
    return degrees(integral.integrand(), find(integral.integrand(), _FIELDS))[1] < math.inf


def pinned_rule(integral: ufl.Integral) -> dict[str, Any]:
    """Its metadata; with points and weights, if FFCx would now pick others than when it was fixed.

    It divides the cell only for a test or trial function of a macro element, and derivatives gain
    and lose those.
    """
    metadata = integral.metadata()
    was_divided = metadata.get(_ON_MACRO_CELLS, False)
    rule, cell = metadata.get("quadrature_rule", "default"), cell_of(integral.ufl_domain())
    codimension = {"cell": 0, "ridge": 2, "vertex": 3}.get(integral.integral_type(), 1)
    dim = cell.topological_dimension - codimension
    if was_divided == _has_macro_argument(integral) or rule in ("custom", "vertex") or dim < 1:
        return metadata
    points, weights = basix.make_quadrature(
        basix.CellType[cell.sub_entity_types(dim)[0].cellname],
        metadata["quadrature_degree"],
        basix.quadrature.string_to_type(rule),
        basix.PolysetType.macroedge if was_divided else basix.PolysetType.standard,
    )
    return metadata | _custom(points, weights)


def rule_to_keep_apart(integral: ufl.Integral, form: ufl.Form) -> str | None:
    """The integral's rule, if it must not share a kernel with the form's other rules.

    FFCx 0.11 takes values at a single point to be constant on the cell, and silently uses them for
    the other rules in the same kernel. Given points on a facet go into a second kernel, which
    DOLFINx mistakes for the first.
    """
    rules = {str(each.metadata()) for each in form.integrals_by_type(integral.integral_type())}
    if len(rules) < 2:
        return None
    metadata = pinned_rule(integral)
    weights = metadata.get("quadrature_weights")
    has_one_point = metadata["quadrature_degree"] <= 1 if weights is None else len(weights) == 1
    is_given_on_facets = weights is not None and integral.integral_type() != "cell"
    return str(metadata) if has_one_point or is_given_on_facets else None


def is_macro(element: Element) -> bool:
    """Whether an element is a polynomial only on parts of the cell."""
    if element.sub_elements:
        return any(map(is_macro, element.sub_elements))
    return not element.is_quadrature and element.polyset_type != basix.PolysetType.standard


def _has_macro_argument(integral: ufl.Integral) -> bool:
    return any(is_macro(each.ufl_element()) for each in arguments(integral.integrand()))


def _custom(points: Any, weights: Any) -> dict[str, Any]:
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}


def _region(integral: ufl.Integral) -> Any:
    return integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()


def _has_degree(integral: ufl.Integral) -> bool:
    return integral.metadata().get("quadrature_degree", -1) >= 0


def _capped_estimate(integral: ufl.Integral) -> int:
    """UFL adds two degrees for each function call or division, and soon reaches dozens."""
    element_degrees = [e.embedded_superdegree or 0 for e in extract_elements(integral)]
    margin = 6 if integral.ufl_domain().topological_dimension == 3 else 8
    estimate, cap = _estimate(integral), 2 * max([1, *element_degrees]) + margin
    if estimate <= cap:
        return estimate
    is_rational = not is_affine(integral.ufl_domain()) and find(integral.integrand(), classes.Grad)
    return estimate if not is_rational and _is_polynomial(integral) else cap


def _estimate(integral: ufl.Integral) -> int:
    is_constant = is_affine(integral.ufl_domain())
    geometry = 0 if is_constant else compute_integrand_scaling_factor(integral)[1]
    return int(np.max(estimate_total_polynomial_degree(integral.integrand())) + np.max(geometry))


def _with_rule(integral: ufl.Integral, degree: int) -> ufl.Integral:
    metadata = dict(integral.metadata())
    if not _has_degree(integral):
        metadata["quadrature_degree"] = 1 if metadata.get("quadrature_rule") == "vertex" else degree
    if _has_macro_argument(integral):
        metadata[_ON_MACRO_CELLS] = True
    for element in extract_elements(integral):
        # A derivative may lose the quadrature element that dictates the rule.
        if element.has_custom_quadrature:
            metadata |= _custom(*element.custom_quadrature())
    return integral.reconstruct(metadata=metadata)
