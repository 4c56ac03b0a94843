"""From the shards' estimates to the next field."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from scapi.adjoints.model import Model
from scapi.arrays import Array
from scapi.fields import training
from scapi.fields.field import Features, Field
from scapi.fields.ridge import Moments, Ridge, fit_ridge
from scapi.iteration.probes import Probes, anchor_weights
from scapi.shards.continuations import Continuations, Estimates
from scapi.shards.sizes import ceil_divide
from scapi.shards.streams import Purpose, stream

KEPT_ANCHORS = 2048  # at each knot; the rest only add to the regression's sums, so memory does not follow the budget
LARGEST_TARGET = 1e15  # its square must still fit in float32


@dataclass(frozen=True)
class Fit:
    """Three responses regressed alike, so that they share their knots and features."""

    target: Field
    simulated: Field
    grid_change: Field
    ridges: Sequence[Ridge]

    def damped(self, gain: float) -> Field:
        mix = gain * self.target.coefficients + (1 - gain) * self.simulated.coefficients
        return replace(self.target, coefficients=mix)


def keep_first(job: Continuations, shards: Iterator[Estimates]) -> list[Estimates]:
    """Take up to KEPT_ANCHORS for each knot off the front of the shards."""
    knots = len(job.knots)
    first = list(islice(shards, knots * ceil_divide(KEPT_ANCHORS, job.shard_anchors)))
    return [_finite(Estimates.joined(first[knot::knots])) for knot in range(knots)]


def adapt_features(
    model: Model, job: Continuations, kept: Sequence[Estimates], probes: Probes, units: int, pool: Executor
) -> Features:
    """Grow the simulated field's features to this many units, and train them on the kept anchors."""
    features = job.field.features
    if not units:
        return features
    # A unit that one step's noise can cross would put more noise into the control variate than it takes out.
    blur = model.factor_covariance * model.horizon / job.steps
    random = stream(job.seed, Purpose.FEATURES, job.iterate)
    grown = training.soften(
        training.add_units(features, units - features.units, np.vstack(list(probes.x)), random), blur
    )
    if not features.units:
        return grown  # the first estimates have no control variate, and training would chase their noise

    def sample(estimates: Estimates, share: float) -> training.Sample:
        penalty = fit_ridge(_moments(grown, estimates), grown, _score(probes)).penalty
        return training.Sample(
            estimates.x, estimates.target @ probes.metric, share * anchor_weights(estimates), penalty
        )

    return training.train(grown, list(pool.map(sample, kept, probes.knot_shares)), blur, pool)


def regress(
    model: Model,
    features: Features,
    kept: Sequence[Estimates],
    rest: Iterator[Estimates],
    probes: Probes,
    pool: Executor,
) -> Fit:
    moments = list(pool.map(partial(_moments, features), kept))
    for estimates in rest:
        moments[estimates.knot] += _moments(features, _finite(estimates))
    ridges = list(pool.map(partial(fit_ridge, features=features, score=_score(probes)), moments))
    responses = np.split(np.array([ridge.coefficients for ridge in ridges]), 3, axis=2)
    target, simulated, grid_change = (Field(probes.knots, model.horizon, features, part.copy()) for part in responses)
    return Fit(target, simulated, grid_change, ridges)


def _moments(features: Features, estimates: Estimates) -> Moments:
    responses = np.hstack([estimates.target, estimates.current, estimates.grid_change])
    return Moments.of(features(estimates.x), responses, anchor_weights(estimates))


def _score(probes: Probes) -> Array:
    """The penalty is chosen for the target alone, by its effect on the weights."""
    return np.pad(probes.metric, ((0, 2 * len(probes.metric)), (0, 0)))


def _finite(estimates: Estimates) -> Estimates:
    if not np.all(np.abs(estimates.target) < LARGEST_TARGET):
        raise FloatingPointError("the paths overflowed")
    return estimates
