"""How many states an analysis may ask the policy about. It goes by size, not by the clock, so a report replays."""

import numpy as np

from scapi.adjoints.model import Model
from scapi.arrays import Array
from scapi.errors import ScapiError
from scapi.iteration.policy import Policy
from scapi.qp import FAILED_GAP
from scapi.qp.dense import DenseQP

MOST_SECONDS = 10  # for the smallest sample that is worth showing; past this an analysis is left out


class TooCostlyError(ScapiError):
    def __init__(self) -> None:
        super().__init__("the problem is too large to simulate in the time that a report may take")


def solves_within(policy: Policy, seconds: float) -> int:
    """Roughly, on one core, for states that are far apart. The constants fit timings of 4 to 2,000 assets."""
    model = policy.model
    size = len(policy.assets) + len(model.limits.rows)
    qp = min(size**3 / 25_000, size**2 / 130) if isinstance(model.qp, DenseQP) else size**2 / 4000
    field = policy.field.features.size * (model.factors + 10) / 3000
    return int(1e6 * seconds / (1 + qp + field) / (len(policy.blend.fields) if policy.blend else 1))


def sample_size(policy: Policy, solves_each: int, seconds: float, fewest: int, most: int) -> int:
    """The size of a sample that takes about `seconds`, or longer if it would have under `fewest` members."""
    if solves_within(policy, MOST_SECONDS) < fewest * solves_each:
        raise TooCostlyError
    return min(max(solves_within(policy, seconds) // solves_each, fewest), most)


def greedy(model: Model, x: Array, field: Array) -> Array:
    """The weights of `Model.greedy`, or an error where they cannot be trusted."""
    weights, kkt_gap = model.greedy(x, field)
    if not kkt_gap < FAILED_GAP or not np.isfinite(weights).all():
        raise ScapiError("the portfolio QP could not be solved at one of the states")
    return weights
