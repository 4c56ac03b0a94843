"""The times, states and holdings at which a user evaluates a policy, checked and broadcast together."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scapi.arrays import Array
from scapi.errors import InputError
from scapi.problem.messages import joined, shown

LARGEST_HOLDING = 1000.0  # times wealth; a larger number is an amount of money


def read_times_and_states(
    t: ArrayLike,
    z: Any,
    names: tuple[str, ...],
    start: Array,
    horizon: float,
    argument: str = "z",
    noun: str = "factors",
) -> tuple[Array, Array]:
    """Times (points,) and states (points, names). z=None means `start`. Messages use `argument` and `noun`."""
    times, states = np.atleast_1d(_numbers("t", t)), start[None] if z is None else _states(z, names, argument, noun)
    if times.ndim > 1 or (len(times) != len(states) and 1 not in (len(times), len(states))):
        raise InputError(f"t has shape {times.shape} for {len(states)} states. Give one time, or one for each.")
    outside = times[(times < 0) | (times > horizon * (1 + 1e-12))]
    if len(outside):
        raise InputError(f"the time {outside[0]:g} is outside the plan. Give a time from now, 0 to {horizon:g}.")
    points = len(states) if len(times) == 1 else len(times)
    return np.broadcast_to(times, points), np.broadcast_to(states, (points, len(names)))


def read_holdings(holdings: Any, assets: tuple[str, ...], points: int) -> Array:
    """Shares of wealth, (points, assets), where one state goes with any number of portfolios."""
    if hasattr(holdings, "keys") and (unknown := sorted({*map(str, holdings.keys())} - {*assets})):
        raise InputError(
            f"holdings names {joined(map(shown, unknown))}, but the assets are {joined(map(shown, assets))}. "
            "Cash is the rest of the wealth, and is left out."
        )
    held = _states(holdings, assets, "holdings", "assets")
    if len(held) != points and 1 not in (len(held), points):
        raise InputError(f"holdings has {len(held)} rows for {points} states. Give one portfolio, or one for each.")
    if (largest := np.abs(held).max(initial=0)) > LARGEST_HOLDING:
        raise InputError(f"holdings has {largest:g} in one asset. Give shares of wealth: 30% is 0.3.")
    return held.repeat(points, axis=0) if len(held) == 1 else held


def _states(z: Any, names: tuple[str, ...], argument: str, noun: str) -> Array:
    if hasattr(z, "keys"):
        labels = {str(label): label for label in z.keys()}  # noqa: SIM118 (a Series iterates over its values)
        if missing := [name for name in names if name not in labels]:
            raise InputError(f"{argument} has no value for {missing}. The {noun} are {list(names)}.")
        z = _numbers(argument, [z[labels[name]] for name in names]).T
    states = _numbers(argument, z)
    if states.ndim < 2:
        states = states.reshape(-1, 1) if len(names) == 1 else states.reshape(1, -1)
    if states.shape[1:] != (len(names),):
        raise InputError(f"{argument} has shape {np.shape(z)}. Give (points, {len(names)}): {list(names)}.")
    return states


def _numbers(name: str, values: Any) -> Array:
    try:
        numbers = np.asarray(values.detach().numpy() if hasattr(values, "detach") else values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} holds NaN or infinity. Give a number for every point.")
    return numbers
