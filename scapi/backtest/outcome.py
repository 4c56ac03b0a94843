"""Trade on the refits, and judge the strategies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array
from scapi.backtest.account import Account
from scapi.backtest.realized import Interval, Realized, Spans, rate_by_period
from scapi.backtest.refit import Refit
from scapi.backtest.rules import Rules
from scapi.backtest.schedule import date_labels
from scapi.backtest.targets import periods_in, target_weights
from scapi.data.history import History


@dataclass(frozen=True)
class Performance:
    weights: Array  # (periods, assets), as traded to at the start of each period
    account: Account
    certainty_equivalent: Interval  # unknown after ruin
    policy_advantage: Interval  # the policy's certainty equivalent less this one
    statistics: dict[str, float]


@dataclass(frozen=True)
class Outcome:
    history: History
    rules: Rules
    refits: Sequence[Refit]
    first: int  # the first period traded in
    dates: list[str]  # of the periods from then on
    span_years: float  # over which the certainty equivalent judges wealth
    strategies: dict[str, Performance]

    @classmethod
    def of(cls, history: History, refits: Sequence[Refit], rules: Rules) -> "Outcome":
        """At least one refit must be sound."""
        first, model = next((refit.start, refit.fitted.policy.model) for refit in refits if refit.fitted)
        weights, per_year = target_weights(history, refits, rules), history.periods_per_year
        spans = Spans.of(len(history.periods) - first, periods_in(model.horizon, history), rules.horizon == "fixed")
        strategies, rates = {}, {}
        for name, held in weights.items():  # the policy is first
            account = Account.of(held, history.returns[first:], history.risk_free[first:], rules.cost)
            own, advantage, by_period = Interval(), Interval(), math.nan
            if not account.is_ruined:
                log_returns = np.log1p(account.returns)
                rates[name] = Realized.of(log_returns, spans, model.risk_aversion, per_year)
                own, by_period = rates[name].interval(), rate_by_period(log_returns, model.risk_aversion, per_year)
                if name != "policy" and "policy" in rates:
                    advantage = (rates["policy"] - rates[name]).interval()
            statistics = {"certainty_equivalent_by_period": by_period, **account.statistics(per_year)}
            strategies[name] = Performance(held, account, own, advantage, statistics)
        dates = date_labels(history.periods[first:])
        return cls(history, rules, refits, first, dates, spans.length / per_year, strategies)

    def count(self, status: str) -> int:
        return sum(refit.record.status == status for refit in self.refits)

    @property
    def is_converged(self) -> bool:
        return self.count("converged") == len(self.refits)

    def ruin(self, strategy: str) -> str | None:
        """Its date."""
        account = self.strategies[strategy].account
        return self.dates[len(account.returns) - 1] if account.is_ruined else None
