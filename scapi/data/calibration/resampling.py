"""Other histories that the same market could have produced: a residual bootstrap."""

from dataclasses import replace

import numpy as np

from scapi.data.calibration.autoregression import Autoregression
from scapi.data.calibration.regression import Regression
from scapi.data.calibration.sample import Sample
from scapi.data.history import History


def resampled(
    history: History, sample: Sample, factors: Autoregression, returns: Regression, random: np.random.Generator
) -> History:
    """Each period takes all the residuals of one drawn period, missing values too, and the factors are rebuilt.

    The draws come from the fit before shrinkage. From the shrunk fit they would be shrunk twice, and agree too well.
    """
    fitted, count = returns.least_squares, len(sample.rows)
    rows = random.integers(count, size=count)
    shocks, states = factors.shocks[rows], np.empty((count + 1, len(sample.factors)))
    states[0] = sample.before[0]
    for period, shock in enumerate(shocks):
        states[period + 1] = factors.mean + factors.persistence @ (states[period] - factors.mean) + shock
    residuals = sample.excess - sample.design @ fitted.T
    excess = fitted[:, 0] + states[:-1] @ returns.unshrunk_slopes.T + residuals[rows]
    risk_free = history.risk_free[sample.rows]
    return replace(
        history,
        periods=history.periods[:count],
        assets=sample.assets.names,
        returns=excess + risk_free[:, None],
        risk_free=risk_free,
        states=sample.centre + sample.spread * states,
    )
