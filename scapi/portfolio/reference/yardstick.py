"""A policy's true error, on fixed points.

The best that a run's features can do, which tells a poor basis from poor estimates.
"""

from dataclasses import replace

import numpy as np

from scapi.errors import InputError
from scapi.loop.streams import Purpose, stream
from scapi.numerics.fields.ridge import Moments, fit_ridge
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.paths.continuations import place_anchors
from scapi.portfolio.policy import Policy
from scapi.portfolio.reference.refinement import draw_points, require_count, rmse_by_law
from scapi.portfolio.reference.solution import (
    AnyPolicy,
    Reference,
    require_problem,
    require_reference,
    states_of,
    weights_of,
)
from scapi.portfolio.result import Result
from scapi.problem import Problem
from scapi.problem.settings import Recipe

FEWEST_ANCHORS, ANCHORS_PER_FEATURE = 512, 4


class Yardstick:
    """Seeded points `t` and `z` on the on_policy, broad and tail laws in turn, and the reference's `weights` there."""

    def __init__(self, problem: Problem, reference: Reference, points: int = 400, seed: int = 0) -> None:
        """points: on each law."""
        require_count("points", points, 1)
        require_count("seed", seed, 0)
        model = Dynamics.of(require_problem(problem))
        require_reference(reference, problem)
        self.t, x = draw_points(model, points, seed, reference.phi.covers)
        self.z = states_of(model, x)
        self.weights = reference(self.t, self.z)

    def errors(self, policy: AnyPolicy) -> dict[str, float]:
        """By law, the root mean square over points and assets, in shares of wealth. It calls the policy once."""
        return rmse_by_law(weights_of(policy, self.t, self.z, self.weights.shape[1]) - self.weights)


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
