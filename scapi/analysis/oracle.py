"""The best that a run's features can do, which tells a poor basis from poor estimates."""

from dataclasses import replace

import numpy as np

from scapi.errors import InputError
from scapi.fields.ridge import Moments, fit_ridge
from scapi.iteration.policy import Policy
from scapi.iteration.records import Result
from scapi.problem.recipe import Recipe
from scapi.reference.solution import Reference, require_reference
from scapi.shards.anchors import place_anchors
from scapi.shards.streams import Purpose, stream

FEWEST_ANCHORS, ANCHORS_PER_FEATURE = 512, 4


def oracle_fit(result: Result, reference: Reference) -> Policy:
    """The policy that is greedy for the reference's own field, fitted without noise as the run fitted its own.

    It has the run's features, knots, mix of anchors and ridge regression.
    """
    if not isinstance(result, Result):
        raise InputError(f"result is a {type(result).__name__}. Pass what scapi.solve returns for a portfolio.")
    require_reference(reference, result.problem)
    model, field, settings = result.policy.model, result.policy.field, result.problem.solver
    if not model.factors:
        return result.policy
    mix, random = Recipe.of(settings).mix, stream(settings.seed, Purpose.ERROR_SPLIT)
    count, coefficients = max(FEWEST_ANCHORS, ANCHORS_PER_FEATURE * field.features.size), []
    for time in field.knots:
        x, broad = place_anchors(model, time, count, random, mix)
        covered = reference.phi.covers(x)
        x, weights = x[covered], np.where(broad, mix.weight, 1.0)[covered]
        exact = reference.phi.gradient(np.full(len(x), model.horizon - time), x)
        moments = Moments.of(field.features(x), exact, weights)
        coefficients.append(fit_ridge(moments, field.features, np.eye(model.factors)).coefficients)
    return replace(result.policy, field=replace(field, coefficients=np.array(coefficients)), blend=None)
