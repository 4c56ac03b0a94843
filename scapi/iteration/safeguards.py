"""How the current policy's paths move, and how much of the horizon can be fitted on them."""

from dataclasses import replace

import numpy as np

from scapi.adjoints.blend import Blend
from scapi.adjoints.feedback import Feedback
from scapi.adjoints.model import Model
from scapi.fields.field import Field
from scapi.iteration.budget import Budget
from scapi.problem.recipe import Recipe
from scapi.shards.anchors import anchor_normals, on_policy
from scapi.shards.streams import Purpose, stream


def measure_feedback(model: Model, field: Field, budget: Budget, seed: int, policy: Blend | None = None) -> Feedback:
    times = np.r_[budget.knot_times(model.horizon, model.horizon), model.horizon]
    near, broad = anchor_normals(64 + 8 * model.factors, model.factors, stream(seed, Purpose.FEEDBACK))
    states = [np.vstack([on_policy(model, time, near), broad]) for time in times]
    return replace(Feedback.measure(model, field, times, np.array(states), policy), pace=budget.pace)


def next_reach(model: Model, feedback: Feedback, reach: float, recipe: Recipe) -> float:
    """Where the policy's paths fly apart, solve a shorter horizon first. The reach at least doubles each time."""
    steady = feedback.time_to_spread(model) if recipe.is_self_guided else model.horizon
    return min(max(steady, 2 * reach), model.horizon)
