"""How far to step toward the fit. `value` gives the rate of the policy after a step of that gain."""

import math
from collections.abc import Callable
from typing import NamedTuple

from scapi.iteration.monitor import CLEARLY_WORSE
from scapi.iteration.rates import Rate

GAINS = (1.0, 0.5, 0.25, 0.125)
SLOPE_STEP, SUFFICIENT_SHARE, ARMIJO_HALVINGS = 0.1, 1e-4, 12

Value = Callable[[float], Rate]
Worsening = Callable[[float], float]  # the factor by which a step of that gain multiplies the certified loss


class Step(NamedTuple):
    gain: float
    rate: Rate


def halving_step(
    value: Value, before: Rate | None, gains: tuple[float, ...] = GAINS, worsening: Worsening | None = None
) -> Step:
    """The longest step that loses nothing beyond the noise; the best of them if all lose.

    A small sample flatters a far-off policy's rate, so a clear change in the certified loss overrules it.
    """
    tried = []
    for gain in gains:
        rate = value(gain)
        if math.isfinite(rate.value):
            tried.append(Step(gain, rate))
            factor = worsening(gain) if worsening else 1.0
            if factor < 1 or (factor < CLEARLY_WORSE and (before is None or not _falls(before, rate))):
                return tried[-1]
    if not tried:
        raise FloatingPointError("the paths overflowed at every gain")
    return min(tried, key=lambda step: worsening(step.gain) if worsening else -step.rate.value)


def armijo_step(value: Value) -> Step:
    """Halve until the rise is a fair share of what the slope promises. `value` must use common random numbers.

    If no step is enough, the best that rises at all is taken. If the slope is negative, none is.
    """
    tried = [still := halving_step(value, None, (0.0,))]
    slope = (value(SLOPE_STEP).value - value(-SLOPE_STEP).value) / (2 * SLOPE_STEP)
    for halvings in range(ARMIJO_HALVINGS + 1 if slope > 0 else 0):
        step = Step(gain := 0.5**halvings, value(gain))
        if math.isfinite(step.rate.value):
            if step.rate.value >= still.rate.value + SUFFICIENT_SHARE * gain * slope:
                return step
            tried.append(step)
    return max(tried, key=lambda step: step.rate.value)


def certified_gain(movement: float, gradient_error: float, kkt_gap: float) -> float:
    """It maximizes the paper's lower bound on the improvement, β[(1 − β/2)D² − ED − gap].

    D = movement, in the norm of γΣ; E = gradient_error, of the Hamiltonian, in the norm of its inverse.
    """
    return min(max(1 - gradient_error / movement - kkt_gap / movement**2, 0.0), 1.0) if movement else 1.0


def _falls(before: Rate, after: Rate) -> bool:
    # The errors of `after` do not count: a bad step makes them large, and would excuse itself.
    return after.value < before.value - 3 * before.standard_error - before.grid_change / 3 - 1e-6
