"""The exact portfolio QP, for many linear terms at once.

Every solver maximizes uᵀq − uᵀHu/2 over a polyhedron, where q = [1, p] @ linear and only the parameters p vary.
"""

import numpy as np

from scapi.arrays import Array
from scapi.problem.polyhedron import Polyhedron
from scapi.qp.dense import DenseQP
from scapi.qp.separable import SeparableQP

QP = DenseQP | SeparableQP


def build_qp(curvature: Array, linear: Array, limits: Polyhedron) -> QP:
    """Pick the cheapest exact solver. curvature is H, (assets, assets); linear is (1 + parameters, assets)."""
    lower, upper = np.r_[limits.lower, limits.row_lower], np.r_[limits.upper, limits.row_upper]
    if np.all((lower == upper) | (np.isinf(lower) & np.isinf(upper))):
        return SeparableQP.from_equalities(curvature, linear, limits)
    if not len(limits.rows) and np.count_nonzero(curvature) == len(curvature):
        return SeparableQP.from_box(np.diag(curvature), linear, limits)
    return DenseQP(curvature, linear, limits)
