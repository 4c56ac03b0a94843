"""The features of an iterate's fit: their family, where the tanh units go, and how many are worth having.

Each unit lets a little more of the paths' noise into the field. The ridge penalty cannot keep it out, because training
spreads the signal over all the units that it is given. So units are added in stages, while they lower the fit's risk.
"""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from scapi.arrays import Array
from scapi.loop.streams import Purpose, stream
from scapi.numerics.fields import training
from scapi.numerics.fields.features import Features, View
from scapi.numerics.fields.field import Field
from scapi.numerics.fields.ridge import Ridge, fit_ridge
from scapi.numerics.fields.training import KnotSample
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.iteration.fitting import Probes, fit_known, target_score
from scapi.portfolio.paths.continuations import Continuations, Estimates, place_anchors
from scapi.problem.settings import Family, Recipe

TABLE_REACH = 4.0  # stationary standard deviations to either side
FARTHEST_WARPED = 20.0  # likewise; a sinh soon overflows
GUIDE_UNITS_PER_FACTOR, GUIDE_POINTS_PER_FEATURE = 12, 16

STAGE = 1.5  # times as many units
# Of the fit's own penalty. Under the whole of it, training sharpens the units just to make their coefficients small.
TRAINING_PENALTY = 0.01
TRAINED_FREEDOM = 1.5  # the degrees of freedom of a trained unit, where a fixed one has 1


def family_of(recipe: Recipe, model: Dynamics) -> Family:
    """The family of features, never `auto`. With equalities alone and unwarped factors, the exact field is affine."""
    if recipe.settings.field != "auto":
        return recipe.settings.field
    return "affine" if model.has_affine_field and not recipe.is_warped else recipe.opening.curved_family


def next_features(
    model: Dynamics,
    recipe: Recipe,
    job: Continuations,
    kept: Sequence[Estimates],
    probes: Probes,
    units: int,
    pool: Executor,
) -> Features:
    """The features to fit with, made from those of the job's field, for a budget of this many units."""
    earlier, family = job.field.features, family_of(recipe, model)
    view = earlier.view or _view(recipe, np.vstack([estimates.x for estimates in kept]))
    features = replace(earlier, view=view)
    if family == "quadratic":
        return replace(Features.quadratic(model.factors), view=view)
    if family == "table":
        nodes = TABLE_REACH * (2 * np.arange(units) + 1 - units)[:, None] / units
        return replace(Features.table(features.seen(nodes)[:, 0]), view=view)
    if not units:
        return features
    choice = UnitChoice(model, job, kept, probes, pool)
    if family != "tanh":
        return choice.placed(features, units) if units > features.units else features
    if not features.units:  # the first estimates have no control variate, and training would chase their noise
        return choice.placed(features, min(units, recipe.opening.units_per_factor * model.factors))
    return choice.trained(features, units)


def guide_for(model: Dynamics, field: Field) -> Field:
    """The field itself if the path loop can differentiate it, or else a fit to it. No guide moves the target."""
    if field.features.can_guide:
        return field
    random = stream(0, Purpose.FEATURES)
    units = 0 if model.has_affine_field else GUIDE_UNITS_PER_FACTOR * model.factors
    count = GUIDE_POINTS_PER_FEATURE * (1 + model.factors + units)
    states = [place_anchors(model, time, count, random)[0] for time in field.knots]
    features = training.add_units(Features.affine(model.factors), units, np.vstack(states), random)
    known = ((x, field.at_time(time, x), np.ones(count)) for time, x in zip(field.knots, states, strict=True))
    return fit_known(field, features, known)


def _view(recipe: Recipe, anchors: Array) -> View | None:
    """How the field observes the factors. A clamp holds them to the box that the first iterate's anchors span."""
    settings = recipe.settings
    if settings.outside == "clamp":
        box = np.clip([anchors.min(axis=0), anchors.max(axis=0)], -FARTHEST_WARPED, FARTHEST_WARPED)
        return View(box[0], box[1], settings.warp, settings.warp_coupling)
    widest = np.full(anchors.shape[1], FARTHEST_WARPED)
    return View(-widest, widest, settings.warp, settings.warp_coupling) if recipe.is_warped else None


@dataclass(frozen=True)
class UnitChoice:
    """Places, trains and counts units, on the anchors that the driver kept of one job."""

    model: Dynamics
    job: Continuations
    kept: Sequence[Estimates]
    probes: Probes
    pool: Executor

    def placed(self, features: Features, units: int) -> Features:
        """The features with new units at random, up to this many."""
        centres = np.vstack(list(self.probes.x))
        return training.soften(training.add_units(features, units - features.units, centres, self._random), self._blur)

    def trained(self, features: Features, most: int) -> Features:
        """The features trained, with as many more units as pay, up to `most`."""
        best, least_risk = self._train(self.placed(features, features.units)), None
        while best.units < most:
            wider = self._train(self.placed(best, min(math.ceil(STAGE * best.units), most)))
            if (risk := self._risk(wider)) >= (least_risk or self._risk(best)):
                break
            best, least_risk = wider, risk
        return best

    @cached_property
    def _random(self) -> np.random.Generator:
        return stream(self.job.seed, Purpose.FEATURES, self.job.iterate)

    @property
    def _blur(self) -> Array:
        """The covariance of one step's noise. A unit that it can cross would add noise to the control variate."""
        return self.model.factor_covariance * self.model.horizon / self.job.steps

    def _train(self, features: Features) -> Features:
        def sample(estimates: Estimates, share: float) -> KnotSample:
            penalty = max(TRAINING_PENALTY * self._ridge(features, estimates).penalty, 1e-10)
            return KnotSample(estimates.x, estimates.target @ self.probes.metric, share * estimates.weights, penalty)

        samples = list(self.pool.map(sample, self.kept, self.probes.knot_shares))
        return training.train(features, samples, self._blur, self.pool, np.vstack(list(self.probes.x)))

    def _risk(self, features: Features) -> float:
        """The mean squared error of the weights that a fit on all the job's anchors would have, plus a constant."""
        return float(self.probes.knot_shares @ list(self.pool.map(partial(self._risk_at_knot, features), self.kept)))

    def _risk_at_knot(self, features: Features, estimates: Estimates) -> float:
        ridge, design = self._ridge(features, estimates), features.roughly(estimates.x)
        residual = (estimates.target - design @ ridge.coefficients[:, : self.model.columns]) @ self.probes.metric
        leverage = np.minimum(ridge.leverage(design, estimates.weights), 0.99)
        # A residual is too small by what the fit took of its noise, and the fit on all anchors takes a share of that.
        optimism = TRAINED_FREEDOM * (1 + len(design) / self.job.anchors) * leverage / (1 - leverage)
        return float(np.average((1 + optimism) * np.sum(residual**2, axis=1), weights=estimates.weights))

    def _ridge(self, features: Features, estimates: Estimates) -> Ridge:
        return fit_ridge(estimates.moments(features), features, target_score(self.probes.metric))
