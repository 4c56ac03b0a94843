"""How the current policy's paths move, and how much of the horizon can be fitted on them."""

from dataclasses import replace

import numpy as np

from scapi.adjoints.blend import Blend
from scapi.adjoints.feedback import Feedback
from scapi.adjoints.model import Model
from scapi.fields.field import Field
from scapi.iteration.budget import Budget, first_budget, stable_steps
from scapi.problem.recipe import Recipe
from scapi.problem.settings import Settings
from scapi.shards.anchors import anchor_normals, on_policy
from scapi.shards.streams import Purpose, stream
from scapi.shards.valuation import Valued

FAR_OUT = 8.0  # stationary standard deviations


def measure_feedback(model: Model, field: Field, budget: Budget, seed: int, policy: Blend | None = None) -> Feedback:
    times = np.r_[budget.knot_times(model.horizon, model.horizon), model.horizon]
    near, broad = anchor_normals(64 + 8 * model.factors, model.factors, stream(seed, Purpose.FEEDBACK))
    states = [np.vstack([on_policy(model, time, near), broad]) for time in times]
    return replace(Feedback.measure(model, field, times, np.array(states), policy), pace=budget.pace)


def fewest_steps(model: Model, valued: Valued, seed: int) -> int:
    """Over the horizon, that can follow a policy's paths under its guide."""
    budget = first_budget(model, Recipe.of(Settings()))
    return stable_steps(model, measure_feedback(model, valued.guide, budget, seed, valued.policy))


def next_reach(model: Model, field: Field, feedback: Feedback, reach: float, recipe: Recipe) -> float:
    """Where the policy's paths fly apart, solve a shorter horizon first. The reach at least doubles each time."""
    if not recipe.is_self_guided or reach == model.horizon:
        return model.horizon
    steady = feedback.time_to_spread(model)
    if not model.limits.equalities_only and (reach or not field.coefficients.any()):
        # A one-sided limit calms the paths on its own side alone, which the mean slope hides.
        random = stream(recipe.settings.seed, Purpose.FEEDBACK)
        axes, cloud = np.eye(model.factors), random.standard_normal((4 * model.factors + 4, model.factors))
        for centre in FAR_OUT * np.vstack([axes, -axes]):
            states = np.broadcast_to(centre + cloud, (len(feedback.times), *cloud.shape))
            steady = min(steady, Feedback.measure(model, field, feedback.times, states).time_to_spread(model))
    return min(max(steady, 2 * reach), model.horizon)
