"""Exact solvers of small concave QPs over a polyhedron, for many points at once.

The portfolio QP maximizes uᵀq − uᵀHu/2, where q = [1, p] @ linear and only the parameters p vary. `separable` solves
it in closed form where there is one, and `dense` by the method of `active_set`, around which `tracking` searches under
a limit on tracking error. Where H is a risk model, `low_rank` solves it by Newton's method on its `multipliers`.
`blocks` serves all three to the CPU kernel, and `tensors` to PyTorch. `varying` is a diffusion's
QP, whose H differs from point to point, and `trades` is that of one trade at a cost.

A solver also returns its KKT gap: the largest error in the optimality conditions.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from scapi.arrays import Array
from scapi.numerics.qp.separable import SeparableQP
from scapi.problem.polyhedron import Polyhedron
from scapi.problem.risk_model import Covariance, RiskModel

if TYPE_CHECKING:
    from scapi.numerics.qp.dense import DenseQP
    from scapi.numerics.qp.low_rank import LowRankQP

FAILED_GAP = 1e-6  # past this KKT gap the weights cannot be trusted, even to be feasible


def build_qp(curvature: Covariance, linear: Array, limits: Polyhedron) -> DenseQP | LowRankQP | SeparableQP:
    """Pick the cheapest exact solver. curvature is H, (assets, assets); linear is (1 + parameters, assets).

    Under a limit on tracking error, H must be a multiple of that limit's covariance.
    """
    if isinstance(curvature, RiskModel):
        if limits.equalities_only and np.isinf(limits.lower).all():
            return SeparableQP.from_risk_model(curvature, linear, limits)
        from scapi.numerics.qp.low_rank import LowRankQP

        return LowRankQP(curvature, linear, limits)
    if limits.equalities_only:
        return SeparableQP.from_equalities(curvature, linear, limits)
    if not len(limits.rows) and not limits.norms and np.count_nonzero(curvature) == len(curvature):
        return SeparableQP.from_box(np.diag(curvature), linear, limits)
    from scapi.numerics.qp.dense import DenseQP  # Numba is slow to load, and a saved policy may not need it

    return DenseQP(curvature, linear, limits)
