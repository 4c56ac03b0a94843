"""The features that each family of fields fits with, and a guide for the fields that cannot be their own."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from scapi.adjoints.model import Model
from scapi.arrays import Array
from scapi.fields import training
from scapi.fields.features import Features, View
from scapi.fields.field import Field
from scapi.fields.ridge import Moments, fit_ridge
from scapi.iteration.probes import Probes
from scapi.iteration.units import UnitChoice
from scapi.problem.recipe import Recipe
from scapi.problem.settings import Family
from scapi.shards.anchors import place_anchors
from scapi.shards.continuations import Continuations, Estimates
from scapi.shards.streams import Purpose, stream

TABLE_REACH = 4.0  # stationary standard deviations to either side
FARTHEST_WARPED = 20.0  # likewise; a sinh soon overflows
GUIDE_UNITS_PER_FACTOR, GUIDE_POINTS_PER_FEATURE = 12, 16


def family_of(recipe: Recipe, model: Model) -> Family:
    """Never `auto`. With equalities alone, and factors seen as they are, the exact field is affine."""
    if recipe.settings.field != "auto":
        return recipe.settings.field
    return "affine" if model.limits.equalities_only and not recipe.is_warped else recipe.opening.curved_family


def next_features(
    model: Model,
    recipe: Recipe,
    job: Continuations,
    kept: Sequence[Estimates],
    probes: Probes,
    units: int,
    pool: Executor,
) -> Features:
    """From those of the job's field, for a budget of this many units."""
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


def guide_for(model: Model, field: Field) -> Field:
    """The field itself if the path loop can differentiate it, or else a fit to it. No guide moves the target."""
    if field.features.can_guide:
        return field
    random = stream(0, Purpose.FEATURES)
    units = 0 if model.limits.equalities_only else GUIDE_UNITS_PER_FACTOR * model.factors
    count = GUIDE_POINTS_PER_FEATURE * (1 + model.factors + units)
    states = [place_anchors(model, time, count, random)[0] for time in field.knots]
    features = training.add_units(Features.affine(model.factors), units, np.vstack(states), random)
    moments = (
        Moments.of(features(x), field.at_time(time, x), np.ones(count))
        for time, x in zip(field.knots, states, strict=True)
    )
    coefficients = [fit_ridge(each, features, np.eye(model.factors)).coefficients for each in moments]
    return replace(field, features=features, coefficients=np.array(coefficients))


def _view(recipe: Recipe, anchors: Array) -> View | None:
    """A clamp holds the factors to the box that the first iterate's anchors span."""
    settings = recipe.settings
    if settings.outside == "clamp":
        box = np.clip([anchors.min(axis=0), anchors.max(axis=0)], -FARTHEST_WARPED, FARTHEST_WARPED)
        return View(box[0], box[1], settings.warp, settings.warp_coupling)
    widest = np.full(anchors.shape[1], FARTHEST_WARPED)
    return View(-widest, widest, settings.warp, settings.warp_coupling) if recipe.is_warped else None
