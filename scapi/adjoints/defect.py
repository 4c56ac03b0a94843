"""What the open-loop adjoint leaves out: the defect δ = (R^u − R_OL)/χ, along recorded paths.

Differentiate the PDE of log F^u in x, and subtract that of R_OL. With ∂u the policy's slope in x, what is left is

    δ = E[W ∫ Jᵀ ∂uᵀ(μ + C·R_OL − γΣu) ds] / E[W],        dJ/ds = (χCᵀ∂u − K) J.

The paper's source has R^u in place of R_OL, and so has δ on both sides. Here that part has moved into the tangent J,
which then differs from path to path, and one pass suffices.
"""

import numpy as np

from scapi.adjoints.blend import Blend
from scapi.adjoints.model import Model
from scapi.arrays import Array
from scapi.fields.along import PathReader
from scapi.fields.field import Field

NUDGE = 1e-5  # of a factor, in stationary standard deviations; the QP is solved in float64


def defect_along(model: Model, policy: Blend, adjoint: Field, times: Array, states: Array) -> Array:
    """The integral above for each path, (paths, factors). adjoint: R_OL/χ. states: (paths, nodes, factors)."""
    _, nodes, factors = states.shape
    reader, width = PathReader(times), (1 + factors) * max(model.linear.shape[1], adjoint.features.size)
    parts = [_terms(model, policy, adjoint, reader, x) for x in reader.chunks(states, width)]
    slopes, sources = map(np.concatenate, zip(*parts, strict=True))
    total = np.zeros((len(states), factors))
    for node in reversed(range(nodes - 1)):
        step = times[node + 1] - times[node]
        flow = step * ((slopes[:, node] + slopes[:, node + 1]) / 2 - model.mean_reversion.T)
        total = _exponential(flow, total + step / 2 * sources[:, node + 1]) + step / 2 * sources[:, node]
    return total


def _terms(model: Model, policy: Blend, adjoint: Field, reader: PathReader, x: Array) -> tuple[Array, Array]:
    """χ∂uᵀC, (paths, nodes, factors, factors), and the source, (paths, nodes, factors)."""
    factors = model.factors
    # A point's nudges are consecutive, and so are a path's points: each QP starts next to its solution.
    nudged = x[:, :, None] + NUDGE * np.eye(1 + factors, factors, -1)
    values = reader.on(nudged)
    weights = policy.weights(model, nudged.reshape(-1, factors), values)[0].reshape(*nudged.shape[:3], -1)
    held, slopes = weights[:, :, 0], (weights[:, :, 1:] - weights[:, :, :1]) / NUDGE
    hedge = model.chi * values(adjoint).reshape(nudged.shape)[:, :, 0]
    pull = model.gradient(x.reshape(-1, factors), hedge.reshape(-1, factors), held.reshape(-1, held.shape[2]))
    by_cross = (slopes.reshape(-1, held.shape[2]) @ model.linear[1 + factors :].T).reshape(*x.shape, factors)
    return model.chi * by_cross, np.einsum("pnfa,pna->pnf", slopes, pull.reshape(held.shape))


def _exponential(matrices: Array, vectors: Array) -> Array:
    """exp(matrix) @ vector, to fourth order. The steps are short beside the fastest motion."""
    total = vectors
    for order in (4, 3, 2, 1):
        total = vectors + np.einsum("pij,pj->pi", matrices, total) / order
    return total
