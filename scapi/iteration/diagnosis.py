"""How wrong the weights still are, and why. Every error is a root mean square over assets, in shares of wealth."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from scapi.adjoints.model import Model
from scapi.arrays import Array
from scapi.fields.field import Field
from scapi.iteration.fitting import Fit
from scapi.iteration.probes import Probes
from scapi.shards.continuations import Estimates

LEFT_BY_RICHARDSON = 1 / 6  # of the change between the grids: about what the policy's kinks leave, at order 3/2
LEFT_BY_ALL_KNOTS = 1 / 8  # of the error with every other knot: a cubic spline's 1/16, and some caution
MOST_UNDERESTIMATE = 8  # a movement beyond this multiple of the sampling error is an overshoot, and no noise


@dataclass(frozen=True)
class Errors:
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
        """At a held-out anchor, less that anchor's own noise."""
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
    model: Model, fit: Fit, kept: Sequence[Estimates], probes: Probes, last_step: Field | None, pool: Executor
) -> Errors:
    """last_step: the full step of the iterate before, if it had the same budget."""

    def squared(values: Array) -> Array:
        return np.sum((values @ probes.metric) ** 2, axis=1)

    def variances(estimates: Estimates) -> Array:
        """Leave-one-out, by each anchor's leverage."""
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
