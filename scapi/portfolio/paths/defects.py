"""The defect δ = (R^u − R_OL)/χ: what the open-loop adjoint leaves out, estimated along recorded paths.

Differentiate the PDE of log F^u in x, and subtract that of R_OL. With ∂u the policy's slope in x, what is left is

    δ = E[W ∫ Jᵀ ∂uᵀ(μ + C·R_OL − γΣu) ds] / E[W],        dJ/ds = (χCᵀ∂u − K) J.

The paper's source has R^u in place of R_OL, and so has δ on both sides. Here that part has moved into the tangent J,
which then differs from path to path, and one pass suffices.
"""

from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array
from scapi.loop.streams import Purpose, path_normals
from scapi.numerics.fields.field import Field, PathReader
from scapi.portfolio.blend import Blend
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.paths import estimator
from scapi.portfolio.paths.continuations import Continuations
from scapi.portfolio.paths.schedule import Backend, PathSums, tabulate
from scapi.problem.settings import Sampling

PATHS = 4  # from each anchor

NUDGE = 1e-5  # of a factor, in stationary standard deviations; the QP is solved in float64


@dataclass(frozen=True)
class Defects(Continuations):
    """The job that estimates the defect at the anchors of every knot. `field` is the policy's open-loop adjoint."""

    @classmethod
    def following(cls, job: Continuations, adjoint: Field, guide: Field) -> "Defects":
        """The job for the policy that `job` simulated, with steps enough for a single grid."""
        sampling, policy = Sampling(richardson=False), job.policy or Blend.of(job.field)
        grid = job.steps * (2 if job.sampling.scheme == "trapezoid" else 1)
        budget = job.knots, job.anchors, PATHS, grid, job.seed, job.iterate
        return cls(adjoint, *budget, None, policy, guide, sampling, job.mix, Purpose.DEFECT, job.pace)

    def _simulate(
        self, backend: Backend, times: Array, starts: Array, random: np.random.Generator
    ) -> tuple[PathSums, PathSums]:
        model, policy = backend.model, self.policy or Blend.of(self.field)
        noise = path_normals(random, len(starts), len(times) - 1, model.factors)
        sums = backend.simulate(tabulate(model, self.guide or self.field, times, policy=policy), starts, noise, True)
        states = sums.states.reshape(-1, len(times), model.factors).astype(float)
        defect = np.full_like(sums.adjoint, np.nan)
        if np.all(np.abs(states) < estimator.FARTHEST_PATH):
            defect = defect_along(model, policy, self.field, times, states).reshape(defect.shape)
        return (single := sums._replace(adjoint=defect, control=np.zeros_like(defect))), single


def defect_along(model: Dynamics, policy: Blend, adjoint: Field, times: Array, states: Array) -> Array:
    """The integral above for each path, (paths, factors). adjoint: R_OL/χ. states: (paths, nodes, factors)."""
    _, nodes, factors = states.shape
    reader, width = PathReader(times), (1 + factors) * max(model.assets, adjoint.features.size)
    parts = [_terms(model, policy, adjoint, reader, x) for x in reader.chunks(states, width)]
    slopes, sources = map(np.concatenate, zip(*parts, strict=True))
    total = np.zeros((len(states), factors))
    for node in reversed(range(nodes - 1)):
        step = times[node + 1] - times[node]
        flow = step * ((slopes[:, node] + slopes[:, node + 1]) / 2 - model.mean_reversion.T)
        total = _exponential(flow, total + step / 2 * sources[:, node + 1]) + step / 2 * sources[:, node]
    return total


def _terms(model: Dynamics, policy: Blend, adjoint: Field, reader: PathReader, x: Array) -> tuple[Array, Array]:
    """χ∂uᵀC, (paths, nodes, factors, factors), and the source, (paths, nodes, factors)."""
    factors = model.factors
    # A point's nudges are consecutive, and so are a path's points: each QP starts next to its solution.
    nudged = x[:, :, None] + NUDGE * np.eye(1 + factors, factors, -1)
    values = reader.on(nudged)
    weights = policy.weights(model, nudged.reshape(-1, factors), values)[0].reshape(*nudged.shape[:3], -1)
    held, slopes = weights[:, :, 0], (weights[:, :, 1:] - weights[:, :, :1]) / NUDGE
    field = values(adjoint).reshape(nudged.shape)[:, :, 0]
    pull = model.marginal_value(x.reshape(-1, factors), field.reshape(-1, factors), held.reshape(-1, held.shape[2]))
    by_cross = (slopes.reshape(-1, held.shape[2]) @ model.cross.T).reshape(*x.shape, factors)
    return model.chi * by_cross, np.einsum("pnfa,pna->pnf", slopes, pull.reshape(held.shape))


def _exponential(matrices: Array, vectors: Array) -> Array:
    """exp(matrix) @ vector, to fourth order. The steps are short beside the fastest motion."""
    total = vectors
    for order in (4, 3, 2, 1):
        total = vectors + np.einsum("pij,pj->pi", matrices, total) / order
    return total
