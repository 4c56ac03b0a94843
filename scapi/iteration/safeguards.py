"""What keeps the iteration on course when hedging is strong and the horizon long.

The open-loop target is a ratio of weighted means over a few paths. Far from the optimum the weights are uneven, the
ratio is biased, and the iteration can crawl or settle in the wrong place. The closed-loop tangent needs no weights.
"""

from dataclasses import dataclass, replace

import numpy as np

from scapi.adjoints.feedback import Feedback
from scapi.adjoints.model import Model
from scapi.fields.field import Field
from scapi.iteration.budget import Budget
from scapi.iteration.diagnosis import Errors
from scapi.problem.recipe import Recipe
from scapi.shards.anchors import anchor_normals, on_policy
from scapi.shards.streams import Purpose, stream

EVEN_ENOUGH = 0.8  # effective sample share
SLOW = 0.55  # a full step that removes a smaller share of the movement crawls
CLEAR_OF_NOISE = 8  # times the fit error


@dataclass(frozen=True)
class Safeguards:
    closed_loop: bool
    reach: float = 0.0  # the years before the horizon that are fitted; earlier, the field is held
    brisk_movement: float = np.inf  # the most that the next movement may be, short of a crawl

    def before(self, model: Model, feedback: Feedback, recipe: Recipe) -> "Safeguards":
        """Where the policy's paths fly apart, solve a shorter horizon first. The reach at least doubles each time."""
        steady = feedback.time_to_spread(model) if recipe.is_self_guided else model.horizon
        reach = min(max(steady, 2 * self.reach), model.horizon)
        return replace(self._closed_if(reach < model.horizon, recipe), reach=reach)

    def after(self, errors: Errors, gain: float, recipe: Recipe) -> "Safeguards":
        crawls = errors.movement > max(self.brisk_movement, CLEAR_OF_NOISE * errors.fit, errors.tolerance)
        uneven = errors.effective_sample_share < EVEN_ENOUGH
        return replace(self._closed_if(crawls or uneven, recipe), brisk_movement=(1 - gain * SLOW) * errors.movement)

    def closes_loop(self, number: int, recipe: Recipe) -> bool:
        """In this iterate. The first has the farthest to go, and Newton's step saves it about one more."""
        return self._closed_if(number == 1, recipe).closed_loop

    def _closed_if(self, needed: bool, recipe: Recipe) -> "Safeguards":
        allowed = recipe.settings.tangent == "auto" and recipe.is_self_guided
        return replace(self, closed_loop=self.closed_loop or (needed and allowed))


def measure_feedback(model: Model, field: Field, budget: Budget, seed: int) -> Feedback:
    times = np.r_[budget.knot_times(model.horizon, model.horizon), model.horizon]
    near, broad = anchor_normals(64 + 8 * model.factors, model.factors, stream(seed, Purpose.FEEDBACK))
    states = [np.vstack([on_policy(model, time, near), broad]) for time in times]
    return Feedback.measure(model, field, times, np.array(states))
