"""The expected returns that a market implies, today and in the long run, and the slips that they give away.

A market states intercepts and loadings, whose sizes depend on the factors' units. Only their sum can be judged.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scapi.arrays import Array
from scapi.problem.messages import counted

if TYPE_CHECKING:
    from scapi.problem import Problem

# Ranges that estimates from ordinary histories stay well within. Over 49 US industries, the long-run Sharpe ratios run
# from −0.05 to 0.53, and today's from −0.62 to 0.66.
LONG_RUN_SHARPE, TODAYS_SHARPE = (-0.5, 1.5), (-2.0, 2.0)
CASH_RATE, GROWTH_OF_L = (-0.03, 0.25), (-0.05, 0.3)
LARGEST_PREMIUM, LARGEST_VOLATILITY = 1.0, 2.0

# An intercept that could pass for a premium is held to less, and to less again if it is a round number.
PREMIUM_SHARPE, TYPED_SHARPE, LOSING_SHARPE = (0.0, 1.0), (-0.05, 0.7), -0.25
TYPED_DECIMALS, TYPED_PREMIUM = 4, 0.12
MATERIAL_SHARPE = 0.1  # of what the factors' means add to the intercept

# A market does not record which block stated it, so a doubt names the key in each.
_RETURN_KEYS = "It comes from market.excess_return, the returns in `assumptions:`, or data.returns."
_RISK_KEYS = "It comes from market.covariance, assumptions.volatility or data.returns."
_CASH_KEYS = "It comes from market.risk_free, assumptions.cash or data.risk_free."
_GROWTH_KEYS = "It comes from market.relative_to.growth, assumptions.inflation or data.relative_to."


class Expectation(NamedTuple):
    """Expected total returns, compounded once a year, and the volatility of the model."""

    name: str
    today: float
    long_run: float  # with the factors at their means
    volatility: float

    @property
    def compound(self) -> float:
        """The long run's compound return: exp(rate − σ²/2) − 1."""
        return (1 + self.long_run) * math.exp(-(self.volatility**2) / 2) - 1


@dataclass(frozen=True)
class ImpliedReturns:
    """What a problem's market expects of each asset, of cash and of L, and what is hard to believe in that."""

    assets: tuple[Expectation, ...]
    cash: Expectation
    relative_to: Expectation | None
    doubts: dict[str, str]  # a warning for each kind of slip

    def abridged(self, most: int) -> tuple[list[Expectation], list[Expectation], int]:
        """All assets in their order, or else today's highest and lowest, with the number left out between them."""
        if len(self.assets) <= most:
            return list(self.assets), [], 0
        ranked, each = sorted(self.assets, key=lambda asset: -asset.today), most // 2 - 1
        return ranked[:each], ranked[-each:], len(ranked) - 2 * each


def implied_returns(problem: Problem) -> ImpliedReturns:
    market = problem.market
    states = np.array([problem.start, market.factor_mean])
    cash, excess = market.cash_rate(states), market.excess_return + states @ market.loadings.T
    volatilities = np.sqrt(market.covariance.diagonal())
    assets = tuple(map(_expectation, market.assets, cash + excess.T, volatilities))
    doubts = _asset_doubts(assets, market.excess_return, *excess)
    implied_cash, relative_to = _expectation("cash", cash, 0.0), None
    if _outside(cash, CASH_RATE).any():
        cause = _rate_advice(market.risk_free_loadings, "risk_free_loadings")
        doubts["cash"] = f"cash is expected to earn {_both(implied_cash)}. {_CASH_KEYS} {cause}"
    if index := market.relative_to:
        growth = index.growth + states @ index.loadings
        relative_to = _expectation(index.name, growth, index.variance**0.5)
        if _outside(growth[1:], GROWTH_OF_L).any():
            cause = _rate_advice(index.loadings, "its loadings")
            doubts["L"] = f"{index.name} is expected to grow {_both(relative_to)}. {_GROWTH_KEYS} {cause}"
    return ImpliedReturns(assets, implied_cash, relative_to, doubts)


def _asset_doubts(assets: tuple[Expectation, ...], intercept: Array, today: Array, long_run: Array) -> dict[str, str]:
    """Each asset counts toward the first slip that explains it. The arrays are excess returns, (assets,)."""
    volatility = np.array([asset.volatility for asset in assets])
    stated, now, usual = intercept / volatility, today / volatility, long_run / volatility
    is_shifted = np.abs(usual - stated) > MATERIAL_SHARPE
    is_typed = (intercept != 0) & (np.abs(intercept - intercept.round(TYPED_DECIMALS)) < 1e-12)
    is_odd = (usual < LOSING_SHARPE) | (usual > LONG_RUN_SHARPE[1]) | (is_typed & _outside(usual, TYPED_SHARPE))
    is_odd |= is_typed & np.where(usual < stated, now < LONG_RUN_SHARPE[0], long_run > TYPED_PREMIUM)
    is_pasted = is_shifted & ~_outside(stated, PREMIUM_SHARPE) & is_odd

    doubts, unexplained = {}, np.ones(len(assets), bool)

    def worst(suspects: NDArray[np.bool_], sizes: Array) -> tuple[int, str] | None:
        """The suspect to name, and a sentence on the others."""
        found = np.flatnonzero(suspects & unexplained)
        unexplained[found] = False
        if not len(found):
            return None
        others = f" The same doubt applies to {counted(len(found) - 1, 'other asset')}." if len(found) > 1 else ""
        return int(found[np.abs(sizes[found]).argmax()]), others

    intercept_advice = (
        "In a `market:` block, excess_return is the excess return where every factor is 0, and not the average one: "
        "the loadings times the factors' means add {:+.1%} to it. Expected returns belong in `assumptions:`."
    )
    if found := worst(is_pasted, usual - stated):
        at, others = found
        doubts["intercept"] = (
            f"{assets[at].name} is expected to return {_both(assets[at])}, though its intercept of "
            f"{intercept[at]:.2%} looks like a premium. {_RETURN_KEYS} "
            f"{intercept_advice.format(long_run[at] - intercept[at])}{others}"
        )
    if found := worst(np.abs(long_run) > LARGEST_PREMIUM, long_run):
        at, others = found
        also = f" {intercept_advice.format(long_run[at] - intercept[at])}" if is_shifted[at] else ""
        doubts["percentages"] = (
            f"{assets[at].name} is expected to earn {long_run[at]:.0%} a year over cash. {_RETURN_KEYS} If the "
            f"numbers are percentages, write 5% or 0.05, not 5.{also}{others}"
        )
    if found := worst(volatility > LARGEST_VOLATILITY, volatility):
        at, others = found
        doubts["volatility"] = (
            f"{assets[at].name} has a volatility of {volatility[at]:.0%} a year. {_RISK_KEYS} A covariance's diagonal "
            f"holds variances in decimals: for a volatility of 20%, write 0.04.{others}"
        )
    if found := worst(_outside(usual, LONG_RUN_SHARPE) | bool((long_run < 0).all()), usual):
        at, others = found
        advice = f"{_RETURN_KEYS} Check its sign and its unit, and that it and the risk are both yearly."
        if is_shifted[at]:
            advice += f" {intercept_advice.format(long_run[at] - intercept[at])}"
        doubts["long run"] = (
            f"{assets[at].name} is expected to return {_both(assets[at])}, which is a long-run "
            f"Sharpe ratio of {usual[at]:.2f}, where 0 to 0.6 is usual. {advice}{others}"
        )
    if found := worst(_outside(now, TODAYS_SHARPE), now):
        at, others = found
        doubts["today"] = (
            f"investor.start: {assets[at].name} is expected to return {_both(assets[at])}, which is a Sharpe ratio of "
            f"{now[at]:.2f} today. Check that the start and the loadings are in the units of the factors. If they "
            f"are, scale the loadings down with `predictability` in an `assumptions:` block.{others}"
        )
    return doubts


def _expectation(name: str, rates: Array, volatility: float) -> Expectation:
    """rates: today's and the long run's, compounded continuously."""
    with np.errstate(over="ignore"):
        today, long_run = np.expm1(rates).tolist()
    return Expectation(name, today, long_run, float(volatility))


def _both(expected: Expectation) -> str:
    today, long_run = (f"{rate:.1%}" if rate < 100 else "over 10,000%" for rate in (expected.today, expected.long_run))
    return f"{today} a year" if today == long_run else f"{today} a year today and {long_run} in the long run"


def _rate_advice(loadings: Array | None, loadings_name: str) -> str:
    if loadings is None or not loadings.any():
        return "If the number is a percentage, write 0.5% or 0.005, not 0.5."
    return (
        f"In a `market:` block it is the rate where every factor is 0, and not the average: check {loadings_name} too."
    )


def _outside(values: Array, limits: tuple[float, float]) -> NDArray[np.bool_]:
    return (values < limits[0]) | (values > limits[1])
