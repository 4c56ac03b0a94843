"""From the shards' estimates to the next field."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from scapi.arrays import Array
from scapi.fields.features import Features
from scapi.fields.field import Field
from scapi.fields.ridge import Ridge, fit_ridge
from scapi.iteration.probes import Probes
from scapi.shards.continuations import Continuations, Estimates
from scapi.shards.reduction import Reduction
from scapi.shards.runner import Runner
from scapi.shards.sizes import ceil_divide

KEPT_ANCHORS = 2048  # at each knot; of the rest, the driver sees only the regression's sums
LARGEST_TARGET = 1e15  # its square must still fit in float32


@dataclass(frozen=True)
class Fit:
    """Three responses regressed alike, so that they share their knots and features."""

    target: Field
    simulated: Field
    grid_change: Field
    ridges: Sequence[Ridge]
    kkt_gap: float  # along the paths of the anchors that were not kept

    @property
    def full_step(self) -> Field:
        return replace(self.target, coefficients=self.target.coefficients - self.simulated.coefficients)

    def damped(self, gain: float) -> Field:
        mix = gain * self.target.coefficients + (1 - gain) * self.simulated.coefficients
        return replace(self.target, coefficients=mix)


def first_anchors(job: Continuations, runner: Runner) -> list[Estimates]:
    """Run the anchors that the driver keeps, and return them by knot."""
    first = replace(job, anchors=min(job.anchors, _kept_blocks(job) * job.shard_anchors))
    shards, knots = list(runner.map(first)), len(job.knots)
    for shard in shards:
        _require_finite(shard.target, LARGEST_TARGET)
    return [Estimates.joined(shards[knot::knots]) for knot in range(knots)]


def regress(
    job: Continuations, features: Features, kept: Sequence[Estimates], probes: Probes, runner: Runner, pool: Executor
) -> Fit:
    """Run the rest of the job's anchors, now that the features are known, and fit on all."""
    moments, kkt_gap = list(pool.map(lambda estimates: estimates.moments(features), kept)), 0.0
    if rest := Reduction(job, _kept_blocks(job), features):
        for sums in runner.map(rest):
            moments[sums.knot] += sums.moments
            kkt_gap = max(kkt_gap, sums.kkt_gap)
    for each in moments:
        _require_finite(each.products, each.points * LARGEST_TARGET**2)
    ridges = list(pool.map(partial(fit_ridge, features=features, score=target_score(probes)), moments))
    responses = np.split(np.array([ridge.coefficients for ridge in ridges]), 3, axis=2)
    target, simulated, grid_change = (job.field_of(features, part.copy()) for part in responses)
    return Fit(target, simulated, grid_change, ridges, kkt_gap)


def target_score(probes: Probes) -> Array:
    """The penalty is chosen for the target alone, by its effect on the weights."""
    return np.pad(probes.metric, ((0, 2 * len(probes.metric)), (0, 0)))


def _kept_blocks(job: Continuations) -> int:
    return ceil_divide(KEPT_ANCHORS, job.shard_anchors)


def _require_finite(values: Array, limit: float) -> None:
    if not np.all(np.abs(values) < limit):
        raise FloatingPointError("the paths overflowed")
