"""What a policy earns when it is traded at dates and at a cost, and the text in which that is shown."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from scapi.charts.notebook import percentage
from scapi.portfolio.assessment import Interval, Rows, points_text, rate_text
from scapi.portfolio.trading_rule import Tuning
from scapi.problem.trading import TradingTerms

RULE, TO_TARGET = "the trading rule", "all the way to the target"
ESTIMATES = (
    "These are estimates, with intervals at 99.9%. The certificate is for free trading: "
    "there is no bound on how much a better rule could gain, other than about the whole loss."
)


class Trial(NamedTuple):
    """One tuning that the fit tried, and what it lost against free trading on the fit's own paths."""

    number: int  # from 1
    tuning: Tuning
    loss: float  # a yearly rate; infinite if a path was ruined


@dataclass(frozen=True)
class AfterCosts:
    """One way of trading, from today's target. Rates are yearly, and the first two are continuous."""

    certainty_equivalent: Interval
    loss: Interval  # against free trading at every instant
    cost: float  # the mean share of wealth that is paid
    turnover: float  # the mean share of wealth that is bought, plus that sold


@dataclass(frozen=True)
class TradingOutcome:
    """The fitted rule, beside trading all the way to the target at every date."""

    rule: AfterCosts
    to_target: AfterCosts  # which ignores `max_turnover`
    trials: tuple[Trial, ...] = ()

    @property
    def by_name(self) -> dict[str, AfterCosts]:
        return {RULE: self.rule, TO_TARGET: self.to_target}


def after_costs_rows(outcome: TradingOutcome) -> Rows:
    return [["trading", "certainty equivalent", "loss", "costs paid", "turnover"]] + [
        [
            name,
            rate_text(each.certainty_equivalent),
            points_text(each.loss.estimate),
            points_text(each.cost),
            percentage(each.turnover, 0),
        ]
        for name, each in outcome.by_name.items()
    ]


def terms_text(terms: TradingTerms) -> str:
    """The terms in a few words, such as "12 dates a year, at a cost of 0.2%"."""
    low, high = (f"{100 * each:.3g}%" for each in (terms.cost.min(), terms.cost.max()))
    cost = "no cost" if not terms.cost.any() else f"a cost of {low}" if low == high else f"costs of {low} to {high}"
    limit = f", with at most {100 * terms.max_turnover:.3g}% traded at each" * math.isfinite(terms.max_turnover)
    return f"{terms.per_year:g} date{'s' * (terms.per_year != 1)} a year, at {cost}{limit}"
