"""Fixing each integral's quadrature rule before it is differentiated.

UFL would estimate another degree for a derivative, which is then not the derivative of the
discrete problem.
"""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor

from fe_opt.symbolic.structure import degrees, find
from fe_opt.symbolic.time_markers import IMPLICIT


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
    integrand, domain = integral.integrand(), integral.ufl_domain()
    metadata = {k: v for k, v in integral.metadata().items() if k != IMPLICIT}
    fields = find(integrand, (classes.FormArgument, classes.GeometricQuantity))
    is_affine = domain.is_piecewise_linear_simplex_domain()
    is_unmapped = not find(integrand, (classes.Grad, classes.GeometricFacetQuantity)) and all(
        isinstance(e.pullback, ufl.pullback.IdentityPullback) for e in extract_elements(integral)
    )
    is_flat = (
        integral.integral_type() == "cell"
        and domain.topological_dimension == domain.geometric_dimension
    )
    is_polynomial = (is_affine or (is_unmapped and is_flat)) and degrees(integrand, fields)[
        1
    ] < math.inf
    if is_polynomial and metadata.get("quadrature_rule", "default") == "default":
        # One-point rules need kernels of their own.
        metadata["quadrature_degree"] = min(
            metadata["quadrature_degree"], max(_estimate(integral), 2)
        )
    return integral.reconstruct(metadata=metadata)


def rule_to_keep_apart(integral: ufl.Integral, form: ufl.Form) -> str | None:
    """The integral's rule, if it has one point and the form has other rules of the same kind.

    FFCx 0.11 takes values at such a point to be constant on the cell, and silently uses them for
    the other rules in the same kernel.
    """
    metadata = integral.metadata()
    weights = metadata.get("quadrature_weights")
    has_one_point = metadata["quadrature_degree"] <= 1 if weights is None else len(weights) == 1
    rules = {str(each.metadata()) for each in form.integrals_by_type(integral.integral_type())}
    return str(metadata) if has_one_point and len(rules) > 1 else None


def _region(integral: ufl.Integral) -> Any:
    return integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()


def _has_degree(integral: ufl.Integral) -> bool:
    return integral.metadata().get("quadrature_degree", -1) >= 0


def _capped_estimate(integral: ufl.Integral) -> int:
    """UFL adds two degrees for each function call or division, and soon reaches dozens."""
    element_degrees = [e.embedded_superdegree or 0 for e in extract_elements(integral)]
    margin = 6 if integral.ufl_domain().topological_dimension == 3 else 8
    return min(_estimate(integral), 2 * max([1, *element_degrees]) + margin)


def _estimate(integral: ufl.Integral) -> int:
    _, geometry = compute_integrand_scaling_factor(integral)
    return int(np.max(estimate_total_polynomial_degree(integral.integrand())) + np.max(geometry))


def _with_rule(integral: ufl.Integral, degree: int) -> ufl.Integral:
    metadata = dict(integral.metadata())
    if not _has_degree(integral):
        metadata["quadrature_degree"] = 1 if metadata.get("quadrature_rule") == "vertex" else degree
    for element in extract_elements(integral):
        # A derivative may lose the quadrature element that dictates the rule.
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            metadata |= {
                "quadrature_rule": "custom",
                "quadrature_points": points,
                "quadrature_weights": weights,
            }
    return integral.reconstruct(metadata=metadata)
