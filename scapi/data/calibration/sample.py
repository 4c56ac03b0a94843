"""The periods and assets of a history that can be estimated from."""

from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array, Indices
from scapi.data.history import History
from scapi.problem import limits
from scapi.problem.covariances import correlation_of, degenerate_subset
from scapi.problem.messages import BadKeyError, counted, named
from scapi.problem.values import Axis

COLLINEAR = 1e-6  # an eigenvalue of the predictors' correlations
_FLAT = 1e-9  # a spread this small, against the size of the values, is rounding


@dataclass(frozen=True, eq=False)
class Sample:
    """The usable part of a history. Its predictors are standardized, so nothing later depends on their units."""

    rows: Indices  # the history's periods with every predictor known at both ends
    columns: Indices  # the history's assets that are kept
    assets: Axis
    factors: Axis
    excess: Array  # (rows, assets), with NaN where there is no return
    before: Array  # the predictors when each period begins (rows, factors)
    after: Array  # and when it ends
    centre: Array  # their mean in their own units (factors,)
    spread: Array  # and their standard deviation
    warnings: tuple[str, ...]
    risk_factors: int | None = None  # the history's, or as many as this sample can bear

    @property
    def design(self) -> Array:
        """The regressors, a constant and the predictors: (rows, 1 + factors)."""
        return np.column_stack([np.ones(len(self.rows)), self.before])


def fewest_periods(factors: int) -> int:
    return max(24, 4 * (factors + 2))


def sample_of(history: History) -> Sample:
    factors, fewest = Axis("factor", history.factors), fewest_periods(len(history.factors))
    if len(factors) > limits.MAX_FACTORS:
        raise BadKeyError(
            "data.factors", f"there are {len(factors):,}, and the limit is {limits.MAX_FACTORS}. Keep fewer."
        )
    known = np.asarray(np.isfinite(history.states).all(axis=1))
    rows = np.flatnonzero(known[:-1] & known[1:] & np.isfinite(history.returns).any(axis=1))
    if len(rows) < fewest:
        raise BadKeyError(
            "data",
            f"too little data: {counted(len(rows), 'period')} with returns and every predictor, and an estimate with "
            f"{counted(len(factors), 'predictor')} needs {fewest}. Widen `from` and `to`, or give a longer history.",
        )
    before, after = history.states[rows], history.states[rows + 1]
    _require_distinct(before, factors)
    centre, spread = before.mean(axis=0), before.std(axis=0)
    excess = history.returns[rows] - history.risk_free[rows, None]
    columns, warnings = _usable_assets(history, rows, excess, fewest)
    assets = Axis("asset", tuple(history.assets[column] for column in columns))
    before, after = (before - centre) / spread, (after - centre) / spread
    wanted = history.risk_factors
    borne = wanted and min(wanted, max(len(assets) - 1, 1), len(rows) // 2)
    if borne != wanted:
        size = f"{counted(len(assets), 'asset')} over {counted(len(rows), 'period')}"
        warnings += (f"data.risk_factors is {wanted}, but with {size} only {borne} can be estimated.",)
    return Sample(rows, columns, assets, factors, excess[:, columns], before, after, centre, spread, warnings, borne)


def _require_distinct(states: Array, factors: Axis) -> None:
    if (flat := np.flatnonzero(states.std(axis=0) <= _FLAT * np.abs(states).max(axis=0))).size:
        raise BadKeyError(
            "data.factors",
            f"{factors.describe(flat)} {'is' if len(flat) == 1 else 'are'} constant over these periods, "
            "and a constant predicts nothing. Remove it, or check its column.",
        )
    centred = states - states.mean(axis=0)
    if len(factors) and (collinear := degenerate_subset(correlation_of(centred.T @ centred), COLLINEAR)):
        raise BadKeyError(
            "data.factors",
            f"{factors.describe(collinear)} are collinear: one is a combination of the others. Remove one of them.",
        )


def _usable_assets(history: History, rows: Indices, excess: Array, fewest: int) -> tuple[Indices, tuple[str, ...]]:
    def moves(values: Array) -> np.ndarray:
        return np.fmax.reduce(values) - np.fmin.reduce(values) > _FLAT

    def who(mask: np.ndarray) -> str:
        return named("asset", (history.assets[column] for column in np.flatnonzero(mask)))

    seen = np.isfinite(excess)
    short = seen.sum(axis=0) < fewest
    riskless = ~short & ~(moves(excess) & moves(history.returns[rows]))
    kept = ~short & ~riskless
    faults = [
        f"{who(mask)}, {reason}"
        for mask, reason in ((short, f"with fewer than {fewest} returns"), (riskless, "whose return has no risk"))
        if mask.any()
    ]
    if not kept.any():
        reason = f"no asset can be estimated: {'; '.join(faults)}. Give a longer history of risky returns."
        raise BadKeyError("data.returns", reason)
    if kept.sum() > (most := limits.MAX_RISK_MODEL_ASSETS if history.risk_factors else limits.MAX_ASSETS):
        reason = f"there are {kept.sum():,} assets, and the limit is {most:,}. Pick some with `columns`."
        if not history.risk_factors:
            reason += f" A risk model takes {limits.MAX_RISK_MODEL_ASSETS:,}: add `risk_factors: 10` to `data:`."
        raise BadKeyError("data.returns", reason)
    warnings = [f"Left out, and held at 0: {fault}." for fault in faults]
    if (partial := kept & ~seen.all(axis=0)).any():
        warnings.append(f"Returns are missing for {who(partial)}: estimated by regression on the longer histories.")
    if (ended := kept & ~seen[-max(round(history.periods_per_year), 1) :].any(axis=0)).any():
        warnings.append(
            f"The last year has no return for {who(ended)}. Leave what can no longer be traded out of `columns`."
        )
    return np.flatnonzero(kept), tuple(warnings)
