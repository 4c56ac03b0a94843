"""The market after a committee's assumptions.

A table's figures are yearly and compounded once a year, and the model's are continuous. Cash r is the rate log(1 + r).
An arithmetic return m is the mean total return log(1 + m), and a compound return g is log(1 + g) + σ²/2. Inflation i is
L's expected growth log(1 + i). Each holds at the factors' average state, so only intercepts move.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from scapi.arrays import Array
from scapi.problem import covariances
from scapi.problem.assumptions.block import KEY, Assumptions
from scapi.problem.assumptions.correlations import valid_matrix
from scapi.problem.market import Market, last_observed_at
from scapi.problem.messages import BadKeyError, joined, shown
from scapi.problem.nearest import nearest_cross_correlation
from scapi.problem.risk_model import RiskModel, rescaled, solve
from scapi.problem.values import Axis

# L counts as a portfolio of the assets if they explain this share of its variance.
_SPANNED = 0.99
_ROUNDING = 1e-5  # of L's variance: what an exact portfolio leaves of it
_VISIBLE, _FAR = 5e-5, 0.01  # changes of a yearly rate: one that shows in print, and one that calls for advice
_USUAL_YEARS = 10  # of a consultant's outlook
NO_FACTORS = "no factors"  # a topic of the notes


@dataclass(frozen=True)
class Assumed:
    """A market after its assumptions, and what the user should hear of them."""

    market: Market
    notes: dict[str, str]  # by topic, so that a caller that applies them many times can say each once


def assume(assumptions: Assumptions, market: Market | None, start: Array) -> Assumed:
    """Apply assumptions to a market with all or some of their assets, or to none. start: today's factors."""
    notes = dict(assumptions.notes)
    if market is None:  # every figure is stated, so any market of these assets will do
        count = len(assumptions.assets)
        market = Market(0, np.zeros(count), np.eye(count), assets=assumptions.assets.names)
    at = [assumptions.assets.position(name, KEY) for name in market.assets]
    benchmark = _replicating_weights(market)
    try:
        changes = _risks(market, assumptions, at, benchmark, notes)
        changes |= _scaled_loadings(market, assumptions.predictability)
        changes |= _intercepts(market, changes, assumptions, at, start, notes)
        changes |= _inflation(market, changes, assumptions, start, benchmark)
        assumed = _changed(market, changes, benchmark)
    except BadKeyError as error:
        if error.key.startswith(KEY):
            raise
        raise BadKeyError(KEY, f"they give a market that cannot be used. {error}") from None
    if market.relative_to and assumed.relative_to and benchmark.any():
        before, after = market.relative_to.stated(), assumed.relative_to.stated()
        if moved := [key for key in before if not np.array_equal(before[key], after[key])]:
            notes["benchmark"] = (
                f"{KEY}: {shown(market.relative_to.name)} moves as a portfolio of the assets, and stays that "
                f"portfolio. Its {joined(moved)} followed theirs."
            )
    elif note := _real_rate_note(market, assumed, assumptions, start):
        notes["real rate"] = note
    idle = {"over": assumptions.over is not None, "predictability": assumptions.predictability != 1}
    if not market.factors and (keys := [f"{KEY}.{key}" for key, is_set in idle.items() if is_set]):
        notes[NO_FACTORS] = (
            f"{joined(keys)}: no effect, as the market has no factors and its expected returns are constant."
        )
    return Assumed(assumed, notes)


def with_predictability(market: Market, scale: float) -> Market:
    """The market with its assets' loadings scaled, and their long-run means kept. A benchmark of them follows."""
    return _changed(market, _scaled_loadings(market, scale), _replicating_weights(market))


def average_state(market: Market, start: Array, years: float | None) -> Array:
    """The factors' expected average over some years from `start`, or with None in the long run. (factors,)."""
    count = len(market.factors)
    if years is None or not count:
        return market.factor_mean
    # The last column of this exponential is ∫₀¹ exp(−K·years·s) ds (start − z̄), however slow a factor is.
    units = np.sqrt(np.diag(market.stationary_covariance))
    generator = np.zeros((count + 1, count + 1))
    generator[:count, :count] = -years * market.mean_reversion * units / units[:, None]
    generator[:count, count] = (start - market.factor_mean) / units
    offset: Array = units * scipy.linalg.expm(generator)[:count, count]
    return market.factor_mean + offset


def _scaled_loadings(market: Market, scale: float) -> dict[str, Any]:
    return {
        "loadings": scale * market.loadings + 0.0,  # the sum turns −0 into 0
        "excess_return": market.excess_return + (1 - scale) * market.loadings @ market.factor_mean,
    }


def _intercepts(
    market: Market, changes: dict[str, Any], stated: Assumptions, at: list[int], start: Array, notes: dict[str, str]
) -> dict[str, Any]:
    """The intercepts that give the stated averages. An asset with none keeps its return in excess of cash."""
    state = average_state(market, start, stated.over)
    cash, risk_free = float(market.cash_rate(state)), market.risk_free
    if stated.cash is not None:
        slopes = 0 * state if market.risk_free_loadings is None else market.risk_free_loadings
        cash = float(np.log1p(stated.cash))
        risk_free = cash - float(slopes @ state)
        today = float(market.cash_rate(start))
        if slopes.any() and abs(shift := risk_free - market.risk_free) >= _VISIBLE:
            notes["cash"] = (
                f"{KEY}.cash: the rate of cash moves, so its whole path was shifted to average {stated.cash:.2%}. "
                f"Today's is then {np.expm1(today + shift):.2%}, and not {np.expm1(today):.2%}."
            )
            if today + shift < 0 or abs(shift) > _FAR:
                notes["cash"] += _advice_on_years(market, stated.over, start, cash)
    variances = changes.get("covariance", market.covariance).diagonal()
    total = np.fmax(np.log1p(stated.expected_return[at]), np.log1p(stated.compound_return[at]) + variances / 2)
    excess = np.where(np.isnan(total), changes["excess_return"], total - cash - changes["loadings"] @ state)
    return {"risk_free": risk_free, "excess_return": excess}


def _advice_on_years(market: Market, over: float | None, start: Array, cash: float) -> str:
    if over is not None:
        return f" If the figure is not an average over {over:g} years, change `over`. Without `cash`, today's stays."
    today = cash + market.cash_rate(start) - market.cash_rate(average_state(market, start, _USUAL_YEARS))
    return (
        f" The figures are taken as the long run's. If they are for the next {_USUAL_YEARS} years, add "
        f"`over: {_USUAL_YEARS}`, which makes today's {np.expm1(today):.2%}."
    )


def _inflation(
    market: Market, changes: dict[str, Any], stated: Assumptions, start: Array, benchmark: Array
) -> dict[str, Any]:
    """L with the stated average growth. A market that has no L gets a riskless one."""
    if stated.inflation is None:
        return {}
    growth, index = float(np.log1p(stated.inflation)), market.relative_to
    if index is None:
        return {"relative_to": {"name": "inflation", "growth": growth}}
    if benchmark.any():
        raise BadKeyError(
            f"{KEY}.inflation",
            f"wealth is measured against {shown(index.name)}, a benchmark made of the assets, whose growth follows "
            "their returns. Remove this key, or remove `relative_to` to measure against inflation instead.",
        )
    growth -= float(index.loadings @ average_state(market, start, stated.over))
    return {"relative_to": changes.get("relative_to", index.stated()) | {"growth": growth}}


def _real_rate_note(market: Market, assumed: Market, stated: Assumptions, start: Array) -> str | None:
    """What cash earns relative to L, if that changed because only one of the two was stated."""
    if not (market.relative_to and assumed.relative_to) or (stated.cash is None) == (stated.inflation is None):
        return None
    state, name = average_state(market, start, stated.over), shown(market.relative_to.name)
    cash = np.array([market.cash_rate(state), assumed.cash_rate(state)])
    growth = np.array([index.growth + index.loadings @ state for index in (market.relative_to, assumed.relative_to)])
    before, after = np.expm1(cash - growth)
    if abs(after - before) < _VISIBLE:
        return None
    given, other, kept = "cash", "inflation", f"{name} still grows {np.expm1(growth[1]):.2%}"
    if stated.cash is None:
        given, other, kept = "inflation", "cash", f"cash still earns {np.expm1(cash[1]):.2%}"
    return (
        f"{KEY}.{given}: {kept} a year on average, so the real rate, of cash relative to {name}, becomes "
        f"{after:+.2%}, and not {before:+.2%}. Set {KEY}.{other} too, unless you mean that."
    )


def _replicating_weights(market: Market) -> Array:
    """The weights of the portfolio that L moves as, or zeros if there is none. (assets,)."""
    if (index := market.relative_to) and index.variance > 0:
        weights = solve(market.covariance, index.asset_covariance)
        if weights @ index.asset_covariance >= _SPANNED * index.variance:
            return weights
    return np.zeros(len(market.assets))


def _changed(market: Market, changes: dict[str, Any], benchmark: Array) -> Market:
    """The market with some keys changed. If L is the portfolio `benchmark`, its growth moves as that one's return."""
    keys = market.stated() | changes
    if benchmark.any():
        index = keys["relative_to"] = dict(keys["relative_to"])
        index["growth"] += (
            keys["risk_free"] - market.risk_free + benchmark @ (keys["excess_return"] - market.excess_return)
        )
        if market.factors:
            index["loadings"] = index["loadings"] + benchmark @ (keys["loadings"] - market.loadings)
    changed = Market(**keys)
    return changed if market.last_observed is None else last_observed_at(changed, market.last_observed)


def _risks(
    market: Market, stated: Assumptions, at: list[int], benchmark: Array, notes: dict[str, str]
) -> dict[str, Any]:
    """The covariances with the stated volatilities and correlations. Those with other shocks keep their correlation."""
    if isinstance(market.covariance, RiskModel):
        return _risks_in_form(market, market.covariance, stated.volatility[at], benchmark)
    count, assets = len(at), Axis("asset", market.assets)
    volatility, pairs = stated.volatility[at], stated.correlation[np.ix_(at, at)]
    if np.isnan(volatility).all() and np.isnan(pairs).sum() == count * (count - 1):
        return {}
    joint = _shocks(market, benchmark)
    deviations, correlation = np.sqrt(np.diag(joint)), covariances.correlation_of(joint)
    deviations[:count] = np.where(np.isnan(volatility), deviations[:count], volatility)
    own, note = valid_matrix(pairs, correlation[:count, :count], assets, stated.rounding, stated.correlation_key)
    if note:
        notes["correlation"] = note
    is_changed = not np.array_equal(own, correlation[:count, :count])
    correlation[:count, :count] = own
    if benchmark.any():  # The rest of L keeps its share of the variance, so that a near portfolio stays as near.
        risks = benchmark * deviations[:count]
        deviations[-1] *= np.sqrt(risks @ own @ risks / (benchmark @ market.covariance @ benchmark))
    if is_changed and len(joint) > count and not covariances.is_positive_definite(correlation):
        before = correlation[:count, count:].copy()
        after = nearest_cross_correlation(before, own, correlation[count:, count:]) * (deviations[count:] > 0)
        correlation[:count, count:], correlation[count:, :count] = after, after.T
        if np.abs(after - before).max() > 1e-6:
            notes["factors"] = _moved_note(market, before, after)
    joint = correlation * np.outer(deviations, deviations)
    factors = slice(count, count + len(market.factors))
    changes: dict[str, Any] = {"covariance": joint[:count, :count], "cross_covariance": joint[:count, factors]}
    if index := market.relative_to:
        exposure: Array = np.r_[benchmark, np.zeros(len(market.factors)), 1]
        shared = joint @ exposure
        changes["relative_to"] = index.stated() | {"asset_covariance": shared[:count]}
        if benchmark.any():
            changes["relative_to"] |= {"factor_covariance": shared[factors], "variance": exposure @ shared}
    return changes


def _risks_in_form(market: Market, model: RiskModel, volatility: Array, benchmark: Array) -> dict[str, Any]:
    """`_risks` for a risk model, in which an asset's exposures and its specific risk are scaled alike."""
    if np.isnan(volatility).all():
        return {}
    scales = np.where(np.isnan(volatility), 1, volatility / np.sqrt(model.diagonal()))
    covariance, cross = rescaled(model, scales), market.cross_covariance * scales[:, None]
    changes: dict[str, Any] = {"covariance": covariance, "cross_covariance": cross}
    if not (index := market.relative_to):
        return changes
    keys: dict[str, Any] = {"asset_covariance": index.asset_covariance * scales}
    if benchmark.any():
        shared, carried = covariance @ benchmark, benchmark @ index.asset_covariance
        rest = benchmark @ shared / carried if index.variance - carried > _ROUNDING * index.variance else 0.0
        with_factors = benchmark @ cross + rest**0.5 * (index.factor_covariance - benchmark @ market.cross_covariance)
        variance = benchmark @ shared + rest * (index.variance - carried)
        keys = {"asset_covariance": shared, "factor_covariance": with_factors, "variance": variance}
    return changes | {"relative_to": index.stated() | keys}


def _shocks(market: Market, benchmark: Array) -> Array:
    """The covariance of the returns, the factors' shocks, and the part of L's that `benchmark` does not carry."""
    joint, index = market.joint_covariance(), market.relative_to
    if index is None:
        return joint
    carried = np.r_[benchmark, np.zeros(len(market.factors))]
    shared = np.r_[index.asset_covariance, index.factor_covariance] - joint @ carried
    variance = index.variance - benchmark @ index.asset_covariance
    if variance <= _ROUNDING * index.variance:
        shared, variance = 0 * shared, 0 * variance
    return np.block([[joint, shared[:, None]], [shared, variance]])


def _moved_note(market: Market, before: Array, after: Array) -> str:
    others = [f"factor {shown(name)}" for name in market.factors]
    whole = ["the factors"] if others else []
    if market.relative_to:
        others.append(shown(market.relative_to.name))
        whole.append(others[-1])
    asset, other = divmod(int(np.abs(after - before).argmax()), len(others))
    return (
        f"{KEY}: the stated correlations do not fit the assets' correlations with {joined(whole)}, so those were "
        f"adjusted as little as possible. The largest change is for asset {shown(market.assets[asset])} and "
        f"{others[other]}, from {before[asset, other]:.3f} to {after[asset, other]:.3f}."
    )
