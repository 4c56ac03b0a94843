"""How far to step toward the fitted field: all the way, unless the certainty equivalent falls."""

import math
from collections.abc import Callable
from typing import NamedTuple

from scapi.fields.field import Field
from scapi.iteration.rates import Rate

GAINS = (1.0, 0.5, 0.25, 0.125)


class Step(NamedTuple):
    gain: float
    field: Field
    rate: Rate  # of the policy that is greedy for the field


def choose_step(
    damped: Callable[[float], Field], value: Callable[[Field], Rate], before: Rate | None, fixed: float | None
) -> Step:
    """The longest step that loses nothing beyond the noise; the best of them if all lose."""
    tried = []
    for gain in (fixed,) if fixed else GAINS:
        field = damped(gain)
        rate = value(field)
        if math.isfinite(rate.value):
            tried.append(Step(gain, field, rate))
            if before is None or not _falls(before, rate):
                return tried[-1]
    if not tried:
        raise FloatingPointError("the paths overflowed at every gain")
    return max(tried, key=lambda step: step.rate.value)


def _falls(before: Rate, after: Rate) -> bool:
    # The errors of `after` do not count: a bad step makes them large, and would excuse itself.
    return after.value < before.value - 3 * before.standard_error - before.grid_change / 3 - 1e-6
