"""What a strategy holds from period to period: its trades at the dates, and the drift of the returns in between."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from scapi.arrays import Array
from scapi.portfolio.policy import Policy
from scapi.problem.limits import MAX_POSITION

Trade = Callable[[int, Array], Array]  # from a period's number and the holdings, to the weights


def grown(weights: Array, returns: Array, risk_free: Array) -> tuple[Array, Array]:
    """Each period's gross return before costs, and the weights at its end. A missing return is that of cash."""
    returns = np.where(np.isnan(returns), risk_free[:, None], returns)
    growth = 1 + risk_free + np.sum(weights * (returns - risk_free[:, None]), axis=1)
    return growth, weights * (1 + returns) / np.where(growth > 0, growth, 1)[:, None]


def held_weights(
    targets: Array, is_date: NDArray[np.bool_], returns: Array, risk_free: Array, trade: Trade | None = None
) -> Array:
    """The weights during each period, (periods, assets). At a date they are what `trade` gives, or else the target.

    With nothing to trade from, in the first period and after ruin, they are the target.
    Costs and spending are taken from all holdings alike, so they move no weight.
    """
    weights = targets.copy()
    for period in range(1, len(weights)):
        if is_date[period] and not trade:
            continue
        before = slice(period - 1, period)
        (growth,), (holdings,) = grown(weights[before], returns[before], risk_free[before])
        if growth <= 0:
            continue
        if not is_date[period]:
            weights[period] = holdings
        elif trade and np.abs(holdings).max() <= MAX_POSITION:  # a hair from ruin, a policy refuses the holdings
            weights[period] = trade(period, holdings)
    return weights


def traded_by_rule(policy: Policy, columns: list[int], time: float, state: Array, holdings: Array) -> Array:
    """One trade of the policy's rule among all the history's assets, of which the policy has `columns`.

    Any other asset is sold in full, and that sale uses up the limit on turnover first.
    """
    if (rule := policy.trading) and (sold := float(np.abs(np.delete(holdings, columns)).sum())):
        terms = replace(rule.terms, max_turnover=max(rule.terms.max_turnover - sold, 0.0))
        policy = replace(policy, trading=replace(rule, terms=terms))
    weights = np.zeros_like(holdings)
    weights[columns] = policy.trade(time, state[None], holdings[None, columns])[0]
    return weights
