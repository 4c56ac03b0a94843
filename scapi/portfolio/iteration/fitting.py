"""From the shards' estimates to the next field, and to how wrong the weights still are.

Every error is a root mean square over assets, in shares of wealth.
"""

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from scapi.arrays import Array
from scapi.loop.jobs import Runner
from scapi.numerics.arithmetic import ceil_divide, symmetric_root
from scapi.numerics.fields.features import Features
from scapi.numerics.fields.field import Field
from scapi.numerics.fields.ridge import Moments, Ridge, fit_ridge
from scapi.portfolio.aims import default_tolerance, has_many_assets, wanted_gap
from scapi.portfolio.blend import Blend
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.paths.continuations import Continuations, Estimates, Reduction

FEWEST_PER_KNOT, FEWEST_WITH_MANY_ASSETS = 96, 32  # or a quarter of the kept anchors
AT_ONCE = 128  # probes; each takes factors × assets numbers
LOOSEST_TOLERANCE = 0.01  # that is pursued, since no run is called converged at twice this
FLOAT32_FLOOR = 3e-6  # as a share of the size of the weights

SPENDING_SHARE = 0.1  # spending that is off by 1% of itself counts as weights that are off by 0.1% of wealth
KEPT_ANCHORS = 2048  # at each knot; of the rest, the driver sees only the regression's sums
LARGEST_TARGET = 1e15  # its square must still fit in float32

LEFT_BY_RICHARDSON = 1 / 6  # of the change between the grids: about what the policy's kinks leave, at order 3/2
LEFT_BY_ALL_KNOTS = 1 / 8  # of the error with every other knot: a cubic spline's 1/16, and some caution
MOST_UNDERESTIMATE = 8  # a movement beyond this multiple of the sampling error is an overshoot, and no noise


@dataclass(frozen=True)
class Probes:
    """A few anchors at which QPs turn changes of the field into changes of the weights."""

    knots: Array
    knot_shares: Array  # of time, adding to 1
    x: Array  # (knots, probes, factors)
    shares: Array  # (knots × probes,), adding to 1
    weights: Array  # (knots × probes, assets), of the policy that was simulated
    tolerance: float
    metric: Array  # (columns, columns): |δ @ metric| is the mean effect on the weights of an error δ in the field
    field: Array  # (knots × probes, columns), which was simulated

    @classmethod
    def among(
        cls,
        model: Dynamics,
        knots: Array,
        by_knot: Sequence[Estimates],
        tolerance: float | None,
        blend: Blend | None = None,
    ) -> "Probes":
        """Pick probes among these anchors. blend: the policy to measure from, unless it is greedy for `current`."""
        spans = np.diff(np.r_[knots, model.horizon])
        knot_shares = (spans + np.r_[0, spans[:-1]]) / (2 * spans.sum() - spans[-1])
        anchors = len(by_knot[0].x)
        fewest = FEWEST_WITH_MANY_ASSETS if has_many_assets(model) else FEWEST_PER_KNOT
        picks = np.unique(np.linspace(0, anchors - 1, max(fewest, anchors // 4)).astype(int))
        x = np.array([estimates.x[picks] for estimates in by_knot])
        shares = np.outer(knot_shares, by_knot[0].weights[picks]).ravel()
        shares /= shares.sum()
        states, field = np.vstack(list(x)), np.vstack([estimates.current[picks] for estimates in by_knot])
        weights, _ = blend.weights(model, states, partial(_values, knots, x)) if blend else model.greedy(states, field)
        size = float(np.sqrt(shares @ np.mean(weights**2, axis=1)))
        gap_aim = wanted_gap(model, tolerance)  # which an error the size of the tolerance may cause
        tolerance = tolerance or default_tolerance(model)
        tolerance = max(min(tolerance, LOOSEST_TOLERANCE), FLOAT32_FLOOR * size)

        # A direction that moves no weight still guides the paths, so it counts by what it would add to the gap.
        # At γ = 1 there is no gap, but the field is still the control variate of the certainty equivalent.
        gap = max(model.chi**2, 0.1) * model.factor_covariance / (2 * model.risk_aversion)
        squares = _sensitivity(model, states, field[:, : model.factors], shares) + tolerance**2 / gap_aim * gap
        if model.annuity:  # the level is the last column plus x·G/2
            squares = np.pad(squares, (0, 1)) + _spending_weight(model) ** 2 * np.diag([0.25] * model.factors + [1])
        return cls(knots, knot_shares, x, shares, weights, tolerance, symmetric_root(squares), field)

    def values(self, field: Field) -> Array:
        """The field at the probes, (knots × probes, columns)."""
        return _values(self.knots, self.x, field)

    def opposed(self, first: Field, second: Field) -> bool:
        """Whether two changes of the field, on the whole, move the weights in opposite directions."""
        products = (self.values(first) @ self.metric) * (self.values(second) @ self.metric)
        return bool(self.shares @ products.sum(axis=1) < 0)

    def effect(self, field_error: Array) -> float:
        """What an error in `values` does to the weights, to first order."""
        return float(np.linalg.norm(self.effect_by_knot(field_error)))

    def effect_by_knot(self, field_error: Array) -> Array:
        """The parts of `effect`, which add in squares."""
        squares = self.shares * np.sum((field_error @ self.metric) ** 2, axis=1)
        return np.sqrt(squares.reshape(len(self.knots), -1).sum(axis=1))

    def movement(self, model: Dynamics, field: Field) -> tuple[float, float]:
        """How far the field's weights are from those simulated, and the KKT gap of their QPs."""
        x, values = np.vstack(list(self.x)), self.values(field)
        weights, kkt_gap = model.greedy(x, values)
        squares = np.mean((weights - self.weights) ** 2, axis=1)
        if model.annuity:
            squares += (_spending_weight(model) * model.level(x, values - self.field)) ** 2
        return float(np.sqrt(self.shares @ squares)), kkt_gap


def _spending_weight(model: Dynamics) -> float:
    """What an error of 1 in the level counts for among the errors of the weights."""
    return SPENDING_SHARE * max(abs(model.chi) / model.risk_aversion, 0.1)


def _values(knots: Array, x: Array, field: Field) -> Array:
    return np.vstack(list(field.roughly(knots, x)))


def _sensitivity(model: Dynamics, x: Array, field: Array, shares: Array) -> Array:
    """The mean over probes and assets of (∂u/∂G)ᵀ(∂u/∂G), by finite differences."""
    nudges = 1e-4 * max(float(np.abs(field).max()), 1e-3) * np.eye(1 + model.factors, model.factors, -1)
    total = np.zeros((model.factors, model.factors))
    for first in range(0, len(x), AT_ONCE):
        part = slice(first, first + AT_ONCE)
        # A probe's nudges are consecutive, so each QP starts next to its solution.
        fields = (field[part, None] + nudges).reshape(-1, model.factors)
        weights = model.greedy(np.repeat(x[part], len(nudges), axis=0), fields)[0].reshape(
            len(x[part]), len(nudges), -1
        )
        slopes = (weights[:, 1:] - weights[:, :1]) / nudges.max()
        total += np.tensordot(shares[part], slopes @ slopes.transpose(0, 2, 1), 1) / weights.shape[2]
    return total


@dataclass(frozen=True)
class Fit:
    """The regression of one iterate: three responses fitted alike, so that they share their knots and features."""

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
    ridges = list(pool.map(partial(fit_ridge, features=features, score=target_score(probes.metric)), moments))
    responses = np.split(np.array([ridge.coefficients for ridge in ridges]), 3, axis=2)
    target, simulated, grid_change = (job.field_of(features, part.copy()) for part in responses)
    return Fit(target, simulated, grid_change, ridges, kkt_gap)


def fit_targets(job: Continuations, features: Features, kept: Sequence[Estimates], metric: Array) -> Field:
    """The field that fits the targets of these anchors alone, with errors measured in this metric."""
    fits = [fit_ridge(estimates.moments(features), features, target_score(metric)) for estimates in kept]
    return job.field_of(features, np.array([fit.coefficients[:, : len(metric)] for fit in fits]))


def fit_known(like: Field, features: Features, by_knot: Iterable[tuple[Array, Array, Array]]) -> Field:
    """The field on the knots of `like` that fits a known function. by_knot: states, its values there, and weights."""
    moments = (Moments.of(features(x), values, weights) for x, values, weights in by_knot)
    coefficients = [fit_ridge(each, features, np.eye(like.columns)).coefficients for each in moments]
    return replace(like, features=features, coefficients=np.array(coefficients))


def target_score(metric: Array) -> Array:
    """What the ridge penalty is chosen by: of the three responses the target alone, in this metric."""
    return np.pad(metric, ((0, 2 * len(metric)), (0, 0)))


def _kept_blocks(job: Continuations) -> int:
    return ceil_divide(KEPT_ANCHORS, job.shard_anchors)


def _require_finite(values: Array, limit: float) -> None:
    if not np.all(np.abs(values) < limit):
        raise FloatingPointError("the paths overflowed")


@dataclass(frozen=True)
class Errors:
    """How wrong the weights still are, by cause."""

    tolerance: float
    movement: float  # from the simulated field to the fitted one
    sampling: float  # what more anchors would remove
    representation: float  # what more features would remove, as far as it stands out from the noise
    time_step: float
    by_knot: Array  # (knots,): the error of interpolation, which is measured at every other one
    grid_noise_share: float  # of the noise's variance, that the two grids do not have in common
    effective_sample_share: float
    kkt_gap: float

    @property
    def interpolation(self) -> float:
        return float(np.linalg.norm(self.by_knot))

    @property
    def fit(self) -> float:
        """The error at a held-out anchor, less that anchor's own noise."""
        return math.hypot(self.sampling, self.representation)

    @property
    def total(self) -> float:
        return math.hypot(self.fit, self.time_step, self.interpolation)

    def by_budget(self) -> dict[str, float]:
        """Each error, under the part of the budget that removes it."""
        return {
            "anchors": self.sampling,
            "features": self.representation,
            "knots": self.interpolation,
            "steps": self.time_step,
        }


def diagnose(
    model: Dynamics, fit: Fit, kept: Sequence[Estimates], probes: Probes, last_step: Field | None, pool: Executor
) -> Errors:
    """Split the fit's error by cause. last_step: the full step of the iterate before, if it had the same budget."""

    def squared(values: Array) -> Array:
        return np.sum((values @ probes.metric) ** 2, axis=1)

    def variances(estimates: Estimates) -> Array:
        """One knot's parts of the squared errors, left-one-out by each anchor's leverage."""
        knot, weights = estimates.knot, estimates.weights
        design = fit.target.features.roughly(estimates.x)
        leverage = np.minimum(fit.ridges[knot].leverage(design, weights), 0.99)
        misfit = squared(estimates.target - design @ fit.target.coefficients[knot]) / (1 - leverage)
        noise = squared(estimates.noise)
        grid_noise = squared(estimates.grid_change - design @ fit.grid_change.coefficients[knot])
        shares = probes.knot_shares[knot] * weights / weights.sum()
        return np.array([leverage * misfit, misfit - noise, shares * (misfit - noise) ** 2, noise, grid_noise]) @ shares

    sampling, unexplained, doubt, noise, grid_noise = np.sum(list(pool.map(variances, kept)), axis=0)
    thinned = replace(fit.target, knots=fit.target.knots[::2], coefficients=fit.target.coefficients[::2])
    movement, kkt_gap = probes.movement(model, fit.target)
    sampling_error = math.sqrt(sampling)
    if last_step and movement < MOST_UNDERESTIMATE * sampling_error and probes.opposed(last_step, fit.full_step):
        # A step that undoes the last one is noise, of which leverage can miss some: the penalty's own, for one.
        sampling_error = max(sampling_error, movement / math.sqrt(2))
    return Errors(
        tolerance=probes.tolerance,
        movement=movement,
        sampling=sampling_error,
        # One pair an anchor cannot tell noise from misfit, so then features and anchors grow together.
        representation=math.sqrt(max(unexplained - 2 * math.sqrt(doubt), 0) if noise else sampling),
        time_step=LEFT_BY_RICHARDSON * probes.effect(probes.values(fit.grid_change)),
        by_knot=LEFT_BY_ALL_KNOTS * probes.effect_by_knot(probes.values(thinned) - probes.values(fit.target)),
        grid_noise_share=float(grid_noise / noise) if noise > grid_noise else 1.0,
        effective_sample_share=float(np.mean([estimates.effective_sample_share for estimates in kept])),
        kkt_gap=max(kkt_gap, fit.kkt_gap, *(estimates.kkt_gap for estimates in kept)),
    )
