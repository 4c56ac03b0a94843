"""Where a diffusion's knots go: close together where the policy changes quickly in time."""

import numpy as np

from scapi.arrays import Array

ORDER = 4  # a cubic spline's error is the spacing to this power
EVEN_SHARE = 0.5  # of the new knots, which follow the old spacing


def clock(t: float | Array, horizon: float, layer: float) -> tuple[Array, Array]:
    """The variable in which a field is cubic, and its derivative in time.

    A heavy terminal penalty makes the adjoints move as 1/(T − t + layer), which is smooth in the logarithm of that
    sum and far from any cubic in t. A layer of 0 stands for none, and leaves time as it is.
    """
    t = np.asarray(t, float)
    if not layer:
        return t, np.ones_like(t)
    left = horizon - t + layer
    return -np.log(left), 1 / left


def layered(horizon: float, layer: float, count: int) -> Array:
    """Knots from 0 to the horizon that are evenly spaced on the `clock`."""
    inner = horizon + layer - np.geomspace(horizon + layer, layer, count + 1)[1:-1]
    return np.r_[0, inner, horizon]


def refined(knots: Array, errors: Array, count: int) -> Array:
    """Knots for `count` intervals that even out the errors of interpolation, which are given for each old interval."""
    need = np.maximum(np.nan_to_num(errors), np.finfo(float).tiny) ** (1 / ORDER)
    shares = EVEN_SHARE / len(need) + (1 - EVEN_SHARE) * need / need.sum()
    inner = np.interp(np.arange(1, count) / count, np.r_[0, np.cumsum(shares)], knots)
    return np.r_[0, inner, knots[-1]]
