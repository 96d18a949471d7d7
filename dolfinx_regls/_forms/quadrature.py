"""Fixes quadrature rules, so that derivatives are those of the discrete problem.

FFCx estimates a degree for each form on its own. A form and its derivative would then be
integrated differently, and the gradient would be wrong by the quadrature error.
"""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import basix
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor

from .._mpi.collective import Array
from . import symbolic


def with_fixed_rules(form: ufl.Form) -> ufl.Form:
    """`form`, with expanded derivatives, and the rules that FFCx would choose written into it."""
    integrals = symbolic.expanded(form).integrals()
    degrees: dict[Hashable, int] = defaultdict(int)
    for integral in integrals:
        degree = np.max(estimate_total_polynomial_degree(integral.integrand()))
        degree += np.max(compute_integrand_scaling_factor(integral)[1])
        degrees[_group(integral)] = max(degrees[_group(integral)], int(degree))
    return ufl.Form(
        [item.reconstruct(metadata=_fixed(item, degrees[_group(item)])) for item in integrals]
    )


def _group(integral: ufl.Integral) -> Hashable:
    return integral.integral_type(), integral.subdomain_id(), repr(integral.metadata())


def _fixed(integral: ufl.Integral, estimate: int) -> dict[str, Any]:
    metadata = dict(integral.metadata())
    for element in extract_elements(integral):
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            # As lists, since older UFL cannot hash arrays in metadata.
            custom = {"quadrature_points": points.tolist(), "quadrature_weights": weights.tolist()}
            return {"quadrature_rule": "custom", **custom}
    if metadata.get("quadrature_degree", -1) < 0:
        vertices = metadata.get("quadrature_rule") == "vertex"
        metadata["quadrature_degree"] = 1 if vertices else estimate
    return metadata


def rule(integral: ufl.Integral, cell: basix.CellType) -> tuple[Array, Array]:
    """The points and weights of a fixed rule, on the reference cell or facet `cell`."""
    metadata = integral.metadata()
    scheme = metadata.get("quadrature_rule", "default")
    if cell == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    if scheme == "custom":
        return np.array(metadata["quadrature_points"]), np.array(metadata["quadrature_weights"])
    if scheme == "vertex":
        points = basix.geometry(cell)
        return points, np.full(len(points), basix.cell.volume(cell) / len(points))
    polyset = basix.PolysetType.standard
    for element in extract_elements(integral):
        polyset = basix.polyset_superset(cell, polyset, element.polyset_type)
    kind = basix.quadrature.string_to_type(scheme)
    points, weights = basix.make_quadrature(cell, metadata["quadrature_degree"], kind, polyset)
    return points, weights
