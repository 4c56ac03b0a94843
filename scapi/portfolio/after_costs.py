"""What a policy earns when it is traded at dates and at a cost, and the text in which that is shown."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from scapi.charts.notebook import percentage
from scapi.portfolio.assessment import ENDS, Interval, Rows, points_text, rate_text
from scapi.portfolio.trading_rule import Tuning
from scapi.problem.trading import TradingTerms

RULE, TO_TARGET = "the trading rule", "all the way to the target"
ESTIMATES = (
    "Figures after costs are estimates, not bounds, and start from today's target weights. Intervals are at 99.9%.\n"
    "The loss is against free trading, which alone is certified. Turnover counts purchases and sales."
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

    def figures(self) -> dict[str, float]:
        """The numbers, by their names in MLflow and in a comparison."""
        rates = {"certainty_equivalent": self.certainty_equivalent, "loss": self.loss}
        ends = {
            name if end == "estimate" else f"{name}_{end}": getattr(rates[name], end) for name in rates for end in ENDS
        }
        return ends | {"cost": self.cost, "turnover": self.turnover}


@dataclass(frozen=True)
class TradingOutcome:
    """The fitted rule, beside trading all the way to the target at every date."""

    rule: AfterCosts
    to_target: AfterCosts  # which ignores `max_turnover`
    trials: tuple[Trial, ...] = ()

    @property
    def by_name(self) -> dict[str, AfterCosts]:
        """The ways of trading to show. Where trading is free there was no fit, and the two are one."""
        return ({RULE: self.rule} if self.trials else {}) | {TO_TARGET: self.to_target}


def after_costs_rows(outcome: TradingOutcome) -> Rows:
    return [["trading", "certainty equivalent", "loss", "costs paid", "turnover"]] + [
        [
            name,
            estimate_text(each.certainty_equivalent),
            points_text(each.loss.estimate),
            points_text(each.cost),
            percentage(each.turnover, 0),
        ]
        for name, each in outcome.by_name.items()
    ]


def after_costs_notes(outcome: TradingOutcome, terms: TradingTerms) -> list[str]:
    """The lines that must follow the table."""
    notes = ESTIMATES.splitlines()
    if not all(math.isfinite(each.loss.upper) for each in outcome.by_name.values()):
        notes.append("There is no interval where the run did not converge, or where a few paths carry all the weight.")
    if math.isfinite(terms.max_turnover):
        notes.append("Trading all the way to the target ignores the limit on turnover.")
    return notes


def estimate_text(rate: Interval) -> str:
    """A rate after costs, with its interval. That is never called a bound."""
    if math.isfinite(rate.estimate) and not rate.upper - rate.lower < 1:
        return f"{percentage(rate.estimate)} (no interval)"
    return rate_text(rate)


def terms_text(terms: TradingTerms) -> str:
    """The terms in a few words, such as "12 dates a year, at a cost of 0.2%"."""
    low, high = (f"{100 * each:.3g}%" for each in (terms.cost.min(), terms.cost.max()))
    cost = "no cost" if not terms.cost.any() else f"a cost of {low}" if low == high else f"costs of {low} to {high}"
    limit = f", with at most {100 * terms.max_turnover:.3g}% traded at each" * math.isfinite(terms.max_turnover)
    return f"{terms.per_year:g} date{'s' * (terms.per_year != 1)} a year, at {cost}{limit}"
