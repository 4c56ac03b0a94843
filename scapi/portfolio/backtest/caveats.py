"""What a reader must know beside a backtest's figures, as sentences. A user's names are in them as they were given."""

import math

import numpy as np

from scapi.portfolio.backtest.outcome import HELD, Outcome
from scapi.problem.messages import counted, joined, shown

MOST_NAMED = 3  # limits or assets in one sentence


def caveats(outcome: Outcome) -> list[str]:
    """Those of the trading, of the measure, of each strategy, and of the refits."""
    of_strategies = [caveat for name in outcome.strategies for caveat in strategy_caveats(outcome, name)]
    return [*_of_trading(outcome), *_of_measure(outcome), *of_strategies, *_of_refits(outcome)]


def strategy_caveats(outcome: Outcome, name: str) -> list[str]:
    """A strategy's ruin, its breach of the mandate, and the returns that it lacked."""
    each, label, found = outcome.strategies[name], outcome.label(name), []
    subject = f"The {label}" if name in outcome.built_in else f"The policy {name!r}"  # whole, to tell it apart
    if date := outcome.ruin(name):
        found.append(f"RUINED in {date}: {label}. Its figures end there, and it has no certainty equivalent.")
    if each.breach.periods:
        limits, more = each.breach.limits[:MOST_NAMED], len(each.breach.limits[MOST_NAMED:])
        is_date = outcome.is_trading_date[: len(each.account.returns)]
        chances = counted(int(is_date.sum()), "period" if is_date.all() else "trading period")
        found.append(
            f"{subject} breaks the mandate in {each.breach.periods:,} of {chances}"
            f", and was traded as stated: {'; '.join(limits)}{f'; and {more:,} more' * bool(more)}."
        )
    if each.account.missing:
        missing = counted(each.account.missing, "missing return")
        gaps = joined(_gaps(outcome, name), MOST_NAMED)
        found.append(f"{subject} met {missing} of held assets, and earned the risk-free rate on each: {gaps}.")
    return found


def _gaps(outcome: Outcome, name: str) -> list[str]:
    """Each asset that a strategy held without a return, with the first and last date of that."""
    each = outcome.strategies[name]
    is_lacking = np.isnan(outcome.history.returns[outcome.first :]) & (np.abs(each.weights) > HELD)
    phrases = []
    for asset, column in zip(outcome.history.assets, is_lacking[: len(each.account.returns)].T, strict=True):
        if dates := [outcome.dates[period] for period in np.flatnonzero(column)]:
            when = f"in {dates[0]}" if len(dates) == 1 else f"between {dates[0]} and {dates[-1]}"
            phrases.append(f"{shown(asset)} {when}")
    return phrases


def _of_trading(outcome: Outcome) -> list[str]:
    if not (terms := outcome.trading):
        return []
    found = ["The trading rule follows the dynamic policy as far as a trade is worth its cost."]
    found.append("Every other strategy trades all the way to its target.")
    if math.isfinite(terms.max_turnover):
        found.append(f"Only the rule keeps to max_turnover of {100 * terms.max_turnover:g}%, once it has left cash.")
    if not (is_date := outcome.is_trading_date).all():
        periods = counted(len(is_date), "period")
        found.append(f"All trade in {is_date.sum():,} of {periods}. In the others, holdings drift, even past a limit.")
    records = (refit.rule_record for refit in outcome.refits)
    if blind := sum(bool(record and record.trials and record.loss is None) for record in records):
        found.append(
            f"In {counted(blind, 'refit')} the rule is not tuned, as every trial ruined a simulated path. "
            "Limit the weights, or trade more often."
        )
    return found


def _of_measure(outcome: Outcome) -> list[str]:
    if outcome.lacks_prices:
        unjudged = " The target is real, and is not judged." * (outcome.evaluation is not None)
        return [
            f"These figures are nominal: assumptions.inflation has no history.{unjudged} Give one as data.relative_to."
        ]
    if (index := outcome.history.relative_to) is None:
        return []
    found = [f"The Sharpe ratio alone is over cash, and not relative to {index}."]
    if gaps := outcome.missing_relative_returns:
        found.append(f"{index} is missing in {counted(gaps, 'period')}: the portfolio that hedges it stands in.")
    return found


def _of_refits(outcome: Outcome) -> list[str]:
    found = []
    if not outcome.is_converged:
        counts = f"{outcome.count('failed')} failed and {outcome.count('not_converged')} did not converge"
        found.append(f"Of {counted(len(outcome.refits), 'refit')}, {counts}.")
    if doubted := sum(bool(refit.fitted and refit.record.note) for refit in outcome.refits):
        found.append(f"The calibration gave warnings in {counted(doubted, 'refit')}: see the refits' `note` column.")
    return found
