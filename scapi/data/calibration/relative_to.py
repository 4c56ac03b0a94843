"""The regression of L, as a portfolio of the assets plus a rest that is its own.

L's return over cash is regressed, in its own periods, on the predictors, their shocks and the assets. The portfolio
inherits the assets' estimates, shrunk as they are, and the rest is estimated as one more asset would be. So the joint
covariance is valid whatever L's gaps, a benchmark made of the assets stays one, and L changes no asset's estimate.
"""

from dataclasses import dataclass, replace

import numpy as np

from scapi.arrays import Array
from scapi.data.calibration.autoregression import Autoregression
from scapi.data.calibration.regression import Regression, fit_regression
from scapi.data.calibration.sample import Sample, fewest_periods
from scapi.data.history import History
from scapi.problem.messages import BadKeyError, counted, shown

_EXACT = 1e-10  # a period's standard deviation that is only rounding
_PENALTIES = np.geomspace(1e-14, 1e4, 181)  # of the ridge, on assets of unit size
_REPLICATED = 1e-4  # of L's variance: what a portfolio may leave, for a file's rounding, and still be L
_MOST_PICKED = 30


@dataclass(frozen=True, eq=False)
class RelativeFit:
    """L's return over cash = mean + slopes · z + betas · shocks + weights · (the assets' remainders) + noise."""

    excess: Array  # (rows,), with NaN where L has no return
    weights: Array  # (assets,)
    mean: float
    slopes: Array  # (factors,)
    betas: Array  # (factors,)
    own_variance: float
    unshrunk_slopes: Array  # corrected for bias alone
    least_squares: Array  # the mean and slopes before any correction (1 + factors,)
    errors: Array  # their standard errors
    warnings: tuple[str, ...]


def fit_relative(
    history: History, sample: Sample, factors: Autoregression, assets: Regression, shrink: bool
) -> RelativeFit | None:
    """The fit of the history's L, if it has one."""
    if history.relative_returns is None:
        return None
    excess = (history.relative_returns - history.risk_free)[sample.rows]
    seen, design, size = np.isfinite(excess), sample.design, len(sample.factors)
    warnings = _check_periods(history, seen)
    base = np.column_stack([design, factors.residuals])[seen]
    target, returns = _unexplained(excess[seen], base), _unexplained(assets.filled[seen], base)
    weights = _weights(target, returns, base, shrink)
    rest = excess - assets.filled @ weights
    if _unexplained(rest[seen], design[seen]).std() > _EXACT:
        own = fit_regression(replace(sample, excess=rest[:, None]), factors, history.periods_per_year, shrink)
        mean, slopes, betas, unshrunk = own.mean[0], own.slopes[0], own.betas[0], own.unshrunk_slopes[0]
        fitted, variance = own.least_squares[0], float(np.sum(own.remainder**2))
    else:
        fitted, betas, variance = np.linalg.lstsq(design[seen], rest[seen])[0], np.zeros(size), 0.0
        mean, slopes, unshrunk = fitted[0], fitted[1:], fitted[1:]
    # A ridge leaves the rest correlated with the portfolio. That part of L's variance is counted as its own.
    followed = returns @ weights
    variance += 2 * float(followed @ (target - followed)) / (len(base) - size - 1)
    # Where an asset is missing and L is not, the risk that the asset's fit lacks is in the rest too.
    missing = np.isnan(sample.excess)
    overlap = missing[seen].mean(axis=0) / np.maximum(missing.mean(axis=0), 1 / len(seen))
    twice = float(np.sum((assets.unseen @ (np.sqrt(overlap) * weights)) ** 2)) / len(seen)
    least_squares = fitted + weights @ assets.least_squares
    risk = (excess - design @ least_squares)[seen].std(ddof=1 + size)
    return RelativeFit(
        excess=excess,
        weights=weights,
        mean=float(mean + weights @ assets.mean),
        slopes=slopes + weights @ assets.slopes,
        betas=betas + weights @ assets.betas,
        own_variance=max(variance - twice, 0.0),
        unshrunk_slopes=unshrunk + weights @ assets.unshrunk_slopes,
        least_squares=least_squares,
        errors=risk * np.sqrt(np.diag(np.linalg.pinv(design[seen].T @ design[seen]))),
        warnings=warnings,
    )


def _check_periods(history: History, seen: np.ndarray) -> tuple[str, ...]:
    """Refuse too short an L, and return the warnings about its gaps."""
    name, fewest = shown(history.relative_to), fewest_periods(len(history.factors))
    if seen.sum() < fewest:
        raise BadKeyError(
            "data.relative_to",
            f"too little data: {name} has {counted(int(seen.sum()), 'return')} in the periods of the assets, and an "
            f"estimate needs {fewest}. Give a longer history of it, or check its dates.",
        )
    if seen.all():
        return ()
    ended = not seen[-max(round(history.periods_per_year), 1) :].any()
    lacking = f"{int((~seen).sum()):,} of {counted(len(seen), 'period')}{', the last year among them' * ended}"
    return (f"{name} is missing in {lacking}: estimated by regression on the assets and the predictors.",)


def _unexplained(values: Array, regressors: Array) -> Array:
    return np.asarray(values - regressors @ np.linalg.lstsq(regressors, values)[0])


def _weights(target: Array, returns: Array, base: Array, shrink: bool) -> Array:
    """The portfolio that follows L best, once `base` is taken out of both. Returns (assets,).

    A ridge, whose penalty the marginal likelihood picks, keeps many assets from fitting noise. It vanishes where the
    fit is exact.
    """
    freedom, sizes = len(base) - base.shape[1], np.linalg.norm(returns, axis=0)
    if target.std() <= _EXACT:
        return np.zeros(len(sizes))
    sizes = np.where(sizes > _EXACT, sizes, np.inf)  # an asset that L never overlaps has nothing left
    scaled, crowded = returns / sizes, 2 * len(sizes) > freedom
    if crowded and (few := _replicating(target, scaled, min(_MOST_PICKED, freedom // 3))) is not None:
        return few / sizes
    if not shrink and not crowded:
        return np.asarray(np.linalg.lstsq(scaled, target)[0] / sizes)
    left, values, right = np.linalg.svd(scaled, full_matrices=False)
    kept = values > 1e-7
    along, values = left[:, kept].T @ target, values[kept]
    outside = np.sum((target - left[:, kept] @ along) ** 2)
    inflation = 1 + values**2 / _PENALTIES[:, None]
    misfit = freedom * np.log(np.sum(along**2 / inflation, axis=1) + outside) + np.log(inflation).sum(axis=1)
    return np.asarray(along * values / (values**2 + _PENALTIES[misfit.argmin()]) @ right[kept] / sizes)


def _replicating(target: Array, returns: Array, most: int) -> Array | None:
    """The weights of a few assets that make up L, picked one by one, if there are such."""
    picked: list[int] = []
    left, others, weights = target, returns, np.zeros(returns.shape[1])
    for _ in range(most):
        sizes = np.maximum(np.linalg.norm(others, axis=0), 1e-6)
        picked.append(int(np.argmax(np.abs(left @ others) / sizes)))
        direction = others[:, picked[-1]] / sizes[picked[-1]]
        left, others = left - direction * (direction @ left), others - np.outer(direction, direction @ others)
        if left @ left <= _REPLICATED * (target @ target):
            weights[picked] = np.linalg.lstsq(returns[:, picked], target)[0]
            return weights
    return None
